"""Bias and coverage of one slope when the columns are many for the rows."""

import functools

import numpy as np
import pandas as pd

import pmi
from studies._harness import binomial_band, replicate, runs, show

type Case = tuple[pd.DataFrame, np.ndarray, str, float]
"""The complete table, the rows that lose v0, the analysis, and the true slope of v0."""


def wide(columns: int, rng: np.random.Generator) -> Case:
    """Fifty rows of one factor. A quarter of one column is missing."""
    values = rng.normal(size=(50, 1)) + 0.7 * rng.normal(size=(50, columns))
    return pd.DataFrame(values).add_prefix("v"), np.arange(50) < 12, "v1 ~ v0", 1 / 1.49


def modest(rng: np.random.Generator) -> Case:
    """Two hundred rows of 15 independent predictors. One of them lacks 40%."""
    table = pd.DataFrame(rng.normal(size=(200, 15))).add_prefix("v")
    formula = f"y ~ {' + '.join(table)}"
    table["y"] = 0.25 * table.sum(axis=1) + rng.normal(size=200)
    return table, rng.random(200) < 0.4, formula, 0.25


# Each design's seed, generator and imputer. Those with one seed have the same data sets.
DESIGNS = {
    "wide, 50 x 40": (0, functools.partial(wide, 40), "default"),
    "wide, 50 x 100": (1, functools.partial(wide, 100), "default"),
    "modest": (2, modest, "default"),
    "modest, Latent()": (2, modest, "latent"),
    "modest, analysis=": (2, modest, "analysis"),
}


def one(name: str, rng: np.random.Generator) -> dict[str, float]:
    _, generator, imputer = DESIGNS[name]
    table, lost, formula, truth = generator(rng)
    options = {"latent": {"model": pmi.imputers.Latent()}, "analysis": {"analysis": formula}}
    incomplete = table.assign(v0=table.v0.mask(lost))
    imp = pmi.impute(incomplete, rng=rng, progress=False, **options.get(imputer, {}))
    slope = pmi.pool(imp, formula).summary().loc["v0"]
    covered = slope.ci_low <= truth <= slope.ci_high
    return {"error": slope.estimate - truth, "std_error": slope.std_error, "coverage": covered}


def main() -> None:
    count, rows = runs(300), {}
    for name, (seed, *_) in DESIGNS.items():
        found = replicate(functools.partial(one, name), count, seed)
        scale = found["std_error"].mean()
        rows[name] = {
            "bias / SE": found["error"].mean() / scale,
            "its error": found["error"].sem() / scale,
            "coverage": found["coverage"].mean(),
        }
    title = f"{count} data sets each; binomial band {binomial_band(0.95, count)}"
    show(title, pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
