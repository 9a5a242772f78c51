"""Coverage and size of the whole job under MAR: `impute`, `pool` and `nested_test`."""

import numpy as np
import pandas as pd
from scipy import special

import pmi
from pmi.inference import _methods
from pmi.inference._estimates import linearised
from pmi.inference._nested_test import gather
from studies._harness import binomial_band, replicate, runs, show

N, M = 300, 20
FULL, NULL = "y ~ x1 + x2 + g + z1 + z2", "y ~ x1 + x2 + g"
TRUTH = {"Intercept": 1.0, "g[T.b]": 0.5, "x1": 0.5, "x2": -0.4, "z1": 0.0, "z2": 0.0}
ROUTES = ("pmi", "maximum likelihood", "complete rows")
TESTS = {
    **{name: _methods.choose(name, {}) for name in ("auto", "d1", "d2", "d3", "smi")},
    **{f"d4 {riv}": _methods.choose("d4", {"riv": riv}) for riv in ("robust", "positive", "raw")},
}


def incomplete_table(rng: np.random.Generator) -> pd.DataFrame:
    """Four columns lose about 25% each, by the complete x1 and a complete proxy of y."""
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    x1, x2, z1, z2 = rng.multivariate_normal(np.zeros(4), 0.5**lags, N).T
    g = rng.choice(["a", "b"], N)
    y = 1 + 0.5 * x1 - 0.4 * x2 + 0.5 * (g == "b") + rng.normal(size=N)
    proxy = y - 1.25 + rng.normal(size=N)
    table = pd.DataFrame({"y": y, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "g": g, "proxy": proxy})
    for name, driver in {"y": proxy, "x2": proxy, "z1": x1, "z2": -x1}.items():
        table.loc[rng.random(N) < special.expit(-1.3 + 0.7 * driver), name] = np.nan
    return table


def likelihood_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """A benchmark with no imputation: the regression implied by EM's means and covariances."""
    table = table.assign(g=(table.g == "b") * 1.0)[["y", "g", "x1", "x2", "z1", "z2", "proxy"]]
    exact = pmi.exact_normal(table)
    structure = pmi.analyses.MultivariateNormal(list(table))._structure()

    def coefficients(parameters: np.ndarray) -> np.ndarray:
        mean, covariance = structure.moments(parameters)
        slopes = np.linalg.solve(covariance[1:6, 1:6], covariance[1:6, 0])
        return np.append(mean[0] - mean[1:6] @ slopes, slopes)

    variance = np.linalg.inv(exact.observed_information)
    values, root = linearised(coefficients, exact.summary().estimate.to_numpy(), variance)
    margin = 1.96 * np.linalg.norm(root, axis=1)
    return pd.DataFrame({"ci_low": values - margin, "ci_high": values + margin}, index=list(TRUTH))


def one(rng: np.random.Generator) -> dict[str, float]:
    table = incomplete_table(rng)
    imp = pmi.impute(table, m=M, rng=rng, progress=False)
    listwise = pmi.Imputations.from_frames([table.dropna()] * 2)
    row = {"converged": imp.provenance["convergence"]["converged"]}
    intervals = (
        pmi.pool(imp, FULL).summary(),
        likelihood_intervals(table),
        pmi.pool(listwise, FULL).summary(),
    )
    for name, pooled in zip(ROUTES, intervals, strict=True):
        for term, truth in TRUTH.items():
            row[f"{name}:{term}"] = pooled.ci_low[term] <= truth <= pooled.ci_high[term]
    # What `nested_test` does, with the fits shared between the methods.
    evidence = gather(imp, FULL, NULL)
    return row | {name: test(evidence).pvalue < 0.05 for name, test in TESTS.items()}


def main() -> None:
    count = runs(3000)
    rates = replicate(one, count, seed=1).mean()
    print(f"{count} data sets, n = {N}, m = {M}; chains converged in {rates['converged']:.1%}.")
    coverage = {name: {term: rates[f"{name}:{term}"] for term in TRUTH} for name in ROUTES}
    show(f"Coverage; binomial band {binomial_band(0.95, count)}", pd.DataFrame(coverage).T)
    show(f"Size; binomial band {binomial_band(0.05, count)}", rates[[*TESTS]].to_frame("size").T)


if __name__ == "__main__":
    main()
