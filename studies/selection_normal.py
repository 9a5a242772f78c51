"""Table 1 of Waldman's paper: how often AIC selects the true covariance pattern."""

import functools

import numpy as np
import pandas as pd
from scipy import optimize, special

import pmi
from pmi.analyses import MultivariateNormal
from studies._harness import replicate, runs, show
from studies._selection import choices

N = 500
CANDIDATES = [
    MultivariateNormal(covariance="diagonal"),
    MultivariateNormal(blocks=[["x1", "x2"], ["x3", "x4"]]),
    MultivariateNormal(blocks=[["x1", "x3"], ["x2", "x4"]]),
    MultivariateNormal(),
]


def _excess_over_sixty_percent(shift: float, score: np.ndarray) -> float:
    return special.expit(score + shift).mean() - 0.6


def tables(rho: float, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    covariance = np.eye(4) + rho * (np.eye(4, k=2) + np.eye(4, k=-2))
    complete = rng.multivariate_normal(np.zeros(4), covariance, N)
    incomplete, group = complete.copy(), rng.integers(3, size=N)
    for g, lost in enumerate(([0], [1], [0, 1])):
        rows = np.flatnonzero(group == g)
        score = complete[rows][:, np.add(lost, 2)].sum(axis=1)
        score = (score - score.mean()) / score.std()
        shift = optimize.brentq(_excess_over_sixty_percent, -5, 5, args=(score,))
        incomplete[np.ix_(rows[rng.random(len(rows)) < special.expit(score + shift)], lost)] = (
            np.nan
        )
    columns = ["x1", "x2", "x3", "x4"]
    return pd.DataFrame(complete, columns=columns), pd.DataFrame(incomplete, columns=columns)


def _hits(source: object, rho: float, **options: object) -> dict[str, bool]:
    found = choices(source, CANDIDATES, **options)
    return {name: choice == (2 if rho else 0) for (_, name), choice in found.items()}


def exact(rho: float, rng: np.random.Generator) -> dict[str, bool]:
    complete, incomplete = map(pmi.exact_normal, tables(rho, rng))
    return {
        "complete": _hits(complete, rho, corrections=["none"])["none"],
        **_hits(incomplete, rho),
    }


def imputed(rng: np.random.Generator) -> dict[tuple[str, str], bool]:
    complete, incomplete = tables(0.4, rng)
    many = pmi.impute(incomplete, model=pmi.imputers.Normal(), m=200, rng=rng, progress=False)
    few = pmi.Imputations.from_frames([many[i] for i in range(0, 200, 10)], incomplete)
    benchmark = _hits(pmi.exact_normal(complete), 0.4, corrections=["none"])["none"]
    return {
        (f"m = {imp.m}", name): hit
        for imp in (few, many)
        for name, hit in {"complete": benchmark, **_hits(imp, 0.4)}.items()
    }


def main() -> None:
    count = runs(2000)
    rows = {
        f"ρ = {rho}": replicate(functools.partial(exact, rho), count, seed).mean()
        for seed, rho in enumerate((0.4, 0.1, 0))
    }
    show(f"Exact route, {count} runs", pd.DataFrame(rows).T)
    rates = replicate(imputed, count // 2, seed=3).mean()
    rates.index = pd.MultiIndex.from_tuples(rates.index)
    show(f"PyMC imputer, ρ = 0.4, {count // 2} runs", rates.unstack(sort=False))


if __name__ == "__main__":
    main()
