"""Coverage and test size under the default stopping rule, with no cap on the sweeps."""

import functools

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._harness import binomial_band, replicate, runs, show

FULL, NULL = "y ~ x + b + z + w", "y ~ x + b"
TRUTH = pd.Series({"Intercept": 0.0, "x": 0.4, "b": 0.5, "z": 0.0, "w": 0.0})
# The seed, the rows, and the share that each incomplete column lacks. With b incomplete, the model
# is latent. Exact draws need no chains, so they show what the test itself does with such data.
DESIGNS = {
    "normal, 90%": (0, 600, {"y": 0.9}),
    "normal, 90%, exact draws": (0, 600, {"y": 0.9}),
    "mixed, 30%": (1, 300, {"y": 0.3, "z": 0.3, "b": 0.3}),
    "mixed, 90%": (2, 600, {"y": 0.9, "z": 0.1, "b": 0.1}),
}


def exact_draws(table: pd.DataFrame, rng: np.random.Generator) -> pmi.Imputations:
    """Impute y from the closed-form posterior of its regression, under Jeffreys' prior."""
    design, seen = table.assign(y=1.0).to_numpy(), table.y.notna()
    estimate, squares = np.linalg.lstsq(design[seen], table.y[seen])[:2]
    root = np.linalg.cholesky(np.linalg.inv(design[seen].T @ design[seen]))
    frames = []
    for sd in np.sqrt(squares[0] / rng.chisquare(seen.sum() - len(estimate), 20)):
        mean = design @ (estimate + sd * root @ rng.normal(size=len(estimate)))
        frames.append(table.assign(y=table.y.where(seen, rng.normal(mean, sd))))
    return pmi.Imputations.from_frames(frames, table)


def one(name: str, rng: np.random.Generator) -> dict[str, float]:
    _, n, shares = DESIGNS[name]
    x, z, w, noise = rng.normal(size=(4, n))
    b = 1.0 * (0.5 * x + rng.normal(size=n) > 0)
    table = pd.DataFrame({"x": x, "b": b, "z": z + x / 2, "w": w, "y": 0.4 * x + 0.5 * b + noise})
    for column, share in shares.items():
        table.loc[rng.random(n) < special.expit(special.logit(share) + x / 2), column] = np.nan
    is_exact = name.endswith("exact draws")
    imp = exact_draws(table, rng) if is_exact else pmi.impute(table, rng=rng, progress=False)
    pooled = pmi.pool(imp, FULL).summary()
    run = {"converged": True, "sweeps": 0} if is_exact else imp.provenance["convergence"]
    covered = (pooled.ci_low <= TRUTH) & (TRUTH <= pooled.ci_high)  # noqa: SIM300
    return {
        **covered.astype(float),
        "size": pmi.nested_test(imp, FULL, NULL).pvalue < 0.05,
        "fmi": pooled.fmi.mean(),
        "converged": run["converged"],
        "sweeps": run["sweeps"],
    }


def main() -> None:
    count = runs(400)
    means = {
        name: replicate(functools.partial(one, name), count, seed).mean()
        for name, (seed, *_) in DESIGNS.items()
    }
    bands = f"coverage {binomial_band(0.95, count)}, size {binomial_band(0.05, count)}"
    show(f"{count} data sets each; binomial bands: {bands}", pd.DataFrame(means).T)


if __name__ == "__main__":
    main()
