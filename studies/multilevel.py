"""Bias and coverage under MAR of the multilevel imputer."""

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._accuracy import against, show_accuracy
from studies._harness import replicate, runs

CLUSTERS, M = 50, 10


def covariates(rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 4 to 12 rows; w describes a cluster, and a fifth of x's variance is shared."""
    g = np.repeat(np.arange(CLUSTERS), rng.integers(4, 13, CLUSTERS))
    w, z = rng.normal(size=CLUSTERS), rng.normal(size=len(g))
    x = (0.3 * w + 0.4 * rng.normal(size=CLUSTERS))[g] + 0.3 * z + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "w": w[g], "x": x, "z": z})


def lose(table: pd.DataFrame, name: str, risk: pd.Series, rng: np.random.Generator) -> None:
    """About 25% of a column, more where the risk is high. A cluster loses w as a whole."""
    chance = rng.random(CLUSTERS)[table.g] if name == "w" else rng.random(len(table))
    risk = risk.groupby(table.g).transform("mean") if name == "w" else risk
    table.loc[chance < special.expit(-1.2 + 0.7 * (risk - risk.mean()) / risk.std()), name] = np.nan


def judged(table: pd.DataFrame, formula: str, truth: dict[str, float], **options: object) -> dict:
    imp = pmi.impute(table, m=M, progress=False, **options)
    return against(pd.Series(truth), pmi.pool(imp, formula, dfcom=CLUSTERS - 2))


def intercepts(rng: np.random.Generator) -> dict:
    """x, a binary b and w are missing by y. Only `cluster=` is given."""
    t = covariates(rng)
    t["b"] = 1.0 * (rng.random(len(t)) < special.expit(t.x / 2 + rng.normal(0, 0.7, CLUSTERS)[t.g]))
    t["y"] = (t.x + t.w + t.b) / 2 + rng.normal(0, 0.7, CLUSTERS)[t.g] + rng.normal(size=len(t))
    for name in "xbw":
        lose(t, name, t.y, rng)
    truth = {"Intercept": 0, "x": 0.5, "w": 0.5, "b": 0.5}
    return judged(t, "y ~ x + w + b + (1 | g)", truth, cluster="g", rng=rng)


def slopes(rng: np.random.Generator) -> dict:
    """x and w are missing by y, and y has a random slope on x. The analysis is given."""
    t = covariates(rng)
    slope = 0.5 + 0.3 * t.w + rng.normal(0, 0.4, CLUSTERS)[t.g]
    t["y"] = slope * t.x + t.w / 2 + rng.normal(0, 0.7, CLUSTERS)[t.g] + rng.normal(size=len(t))
    for name in "xw":
        lose(t, name, t.y, rng)
    formula, truth = "y ~ x * w + (1 + x | g)", {"Intercept": 0, "x": 0.5, "w": 0.5, "x:w": 0.3}
    return judged(t, formula, truth, analysis=formula, rng=rng)


def main() -> None:
    for seed, design in enumerate((intercepts, slopes)):
        show_accuracy(f"Random {design.__name__}", replicate(design, runs(500), seed))


if __name__ == "__main__":
    main()
