"""Bias and coverage in tables with logic: a total, a skipped question and a detection limit."""

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._accuracy import against, show_accuracy
from studies._harness import replicate, runs

N, M = 300, 10


def lost(risk: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About 25% of the rows, more where the risk is high."""
    return rng.random(len(risk)) < special.expit(-1.2 + 0.7 * (risk - risk.mean()) / risk.std())


def judged(
    complete: pd.DataFrame, table: pd.DataFrame, formula: str, truth: dict, **options: object
) -> dict:
    """Least squares on the complete table is unbiased, so the shift from it measures the bias."""
    imp = pmi.impute(table, m=M, progress=False, **options)
    found = against(pd.Series(truth), pmi.pool(imp, formula))
    plain = pmi.pool(pmi.Imputations.from_frames([complete] * 2), formula)
    for (kind, term), value in against(pd.Series(truth), plain).items():
        found[kind, term] -= value if kind == "error" else 0
    return found


def total(rng: np.random.Generator) -> dict:
    """Four rating items and their total each lack 25%, by y. The relation is not declared."""
    trait = rng.normal(size=(N, 1))
    items = 1.0 + np.digitize(0.8 * trait + 0.6 * rng.normal(size=(N, 4)), [-1.5, -0.5, 0.5, 1.5])
    table = pd.DataFrame(items).add_prefix("q").assign(total=items.sum(axis=1))
    y = rng.normal(0.2 * table.total + 0.3 * table.q0)
    holed = table.mask(np.column_stack([lost(y, rng) for _ in table]))
    truth = {"Intercept": 0, "total": 0.2, "q0": 0.3}
    return judged(table.assign(y=y), holed.assign(y=y), "y ~ total + q0", truth, rng=rng)


def skip(rng: np.random.Generator) -> dict:
    """The gate and the answer each lack 25%, by y. Those who were not asked have a blank."""
    x = rng.normal(size=N)
    smokes = rng.random(N) < special.expit(x / 2 - 0.3)
    amount = np.where(smokes, rng.normal(10 + x, 2), np.nan)
    y = rng.normal(x / 2 - 1.5 * smokes + 0.2 * np.nan_to_num(amount))
    table = pd.DataFrame({"smokes": 1.0 * smokes, "amount": amount})
    complete = table.fillna(0).assign(x=x, y=y)
    table = table.mask(np.column_stack([lost(y, rng) for _ in table])).assign(x=x, y=y)
    truth = {"Intercept": 0, "smokes": -1.5, "amount": 0.2, "x": 0.5}
    applies = {"amount": ("smokes == 1", 0)}
    return judged(complete, table, "y ~ smokes + amount + x", truth, applies=applies, rng=rng)


def limit(rng: np.random.Generator) -> dict:
    """A third of a log-normal assay lies below its detection limit."""
    x = rng.normal(size=N)
    logged = rng.normal(x / 2)
    complete = pd.DataFrame({"x": x, "assay": np.exp(logged), "y": rng.normal((logged + x) / 2)})
    table = complete.assign(assay=complete.assay.mask(logged < -0.5))
    truth = {"Intercept": 0, "log(assay)": 0.5, "x": 0.5}
    censored = {"assay": (0, np.exp(-0.5))}
    return judged(complete, table, "y ~ log(assay) + x", truth, censored=censored, rng=rng)


def main() -> None:
    for seed, design in enumerate((skip, limit, total)):
        show_accuracy(design.__name__.capitalize(), replicate(design, runs(500), seed))


if __name__ == "__main__":
    main()
