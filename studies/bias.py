"""The bias that `pmi.diagnose` estimates, against the true one, over faults of graded size.

Each fault is planted under pmi's normal model and under mice's default. The true bias is the shift
from the complete-data estimate in one sample of 100,000 rows, in the standard errors of 400.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import pmi
from studies._harness import in_parallel, runs, show
from studies._peers import by_mice

ROWS, LARGE, M = 400, 100_000, 20
GRADES = (0, 1, 2, 4)


@dataclass(frozen=True)
class Fault:
    """The response is `mean(x, z, size)` plus noise. About 40% of `lost` are missing, by z."""

    formula: str
    mean: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    lost: str
    step: float
    """The size that biases the worst estimate by a little over half a standard error."""

    left_out: tuple[str, ...] = ()
    steepness: float = 0.5


def _product(x: np.ndarray, z: np.ndarray, size: float) -> np.ndarray:
    return (x + z) / 2 + size * x * z


def _square(x: np.ndarray, z: np.ndarray, size: float) -> np.ndarray:
    return (x + z) / 2 + size * x**2


def _curve(x: np.ndarray, z: np.ndarray, size: float) -> np.ndarray:
    return (x + z) / 2 + size * np.abs(z)


def _slope(x: np.ndarray, z: np.ndarray, size: float) -> np.ndarray:
    return size * x + z / 2


FAULTS = {
    "interaction, y missing": Fault("y ~ x * z", _product, "y", 0.08),
    "interaction, x missing": Fault("y ~ x * z", _product, "x", 0.115),
    "square, x missing": Fault("y ~ x + z + I(x**2)", _square, "x", 0.072),
    "a curve that the analysis lacks too": Fault("y ~ x + z", _curve, "y", 0.1, steepness=1.5),
    "response left out, x missing": Fault("y ~ x + z", _slope, "x", 0.085, ("y",)),
}


def sample(fault: Fault, size: float, rows: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return a table, and the same with cells deleted."""
    x, z, noise = rng.normal(size=(3, rows))
    table = pd.DataFrame({"x": x, "z": z, "y": fault.mean(x, z, size) + noise})
    is_lost = rng.random(rows) < special.expit(fault.steepness * z - 0.45)
    return [table, table.assign(**{fault.lost: table[fault.lost].mask(is_lost)})]


def imputed(by: str, fault: Fault, tables: list[pd.DataFrame], m: int) -> list[pmi.Imputations]:
    if by == "pmi":
        options = {"model": pmi.imputers.Normal(), "exclude": fault.left_out, "m": m}
        return [pmi.impute(table, rng=k, **options) for k, table in enumerate(tables)]
    given = [table.drop(columns=list(fault.left_out)) for table in tables]
    return [
        pmi.Imputations.from_frames([table.fillna(frame) for frame in frames], table)
        for table, frames in zip(tables, by_mice(given, m, "default"), strict=True)
    ]


def cell(by: str, name: str, grade: int, count: int) -> pd.DataFrame:
    """Return a row for each run and term."""
    fault = FAULTS[name]
    rng = np.random.default_rng([list(FAULTS).index(name), grade])
    complete, holed = sample(fault, grade * fault.step, LARGE, rng)
    large = imputed(by, fault, [holed], 2)[0], pmi.Imputations.from_frames([complete] * 2)
    truth = np.subtract(*(pmi.pool(imp, fault.formula).estimate for imp in large))
    tables = [sample(fault, grade * fault.step, ROWS, rng)[1] for _ in range(count)]
    rows = {}
    for run, imp in enumerate(imputed(by, fault, tables, M)):
        # LOO cannot fail a diagnosis, and is left out to save time.
        found = pmi.diagnose(imp, fault.formula, skip=["loo", "loo-pit"], rng=run)
        statuses = found.summary().query("check == 'bias'").status.to_numpy()
        rows[run] = found.bias.assign(
            truth=truth, flagged=np.isin(statuses, ["warn", "fail"]), fails=found.status == "fail"
        )
    rows = pd.concat(rows, names=["run"])
    scale = rows.groupby("term").std_error.transform("mean")
    return rows.assign(true=rows.truth / scale, estimated=rows.bias / scale)


def summary(rows: pd.DataFrame) -> pd.Series:
    """A term counts as flagged by its own row, and a data set as failed by the verdict."""
    by_run = rows.assign(size=rows.true.abs()).groupby(["fault", "grade", "run"])
    worst, fails = by_run["size"].max(), by_run.fails.any()
    harmful, slight = rows[rows.true.abs() >= 0.5], rows[rows.true.abs().between(0.5, 0.75)]
    return pd.Series(
        {
            "slope": np.polyfit(rows.true, rows.estimated, 1)[0],
            "within 2 errors": ((rows.bias - rows.truth).abs() < 2 * rows.bias_error).mean(),
            "0.5 or more: flagged": harmful.flagged.mean(),
            "0.5 to 0.75: flagged": slight.flagged.mean(),
            "under 0.1: fails": fails[worst < 0.1].mean(),
            "under 0.1: flagged": by_run.flagged.any()[worst < 0.1].mean(),
            "data sets under 0.1": (worst < 0.1).sum(),
        }
    )


def main() -> None:
    keys = list(itertools.product(("pmi", "mice"), FAULTS, GRADES))
    found = in_parallel(cell, [(*key, runs(100)) for key in keys])
    rows = pd.concat(dict(zip(keys, found, strict=True)), names=["imputer", "fault", "grade"])
    parts = {key: summary(own) for key, own in rows.groupby(["imputer", "fault"], sort=False)}
    show("By fault", pd.DataFrame(parts).T.rename_axis(["imputer", "fault"]))
    parts = {by: summary(own) for by, own in rows.groupby("imputer", sort=False)}
    show("All faults", pd.DataFrame(parts).T)


if __name__ == "__main__":
    main()
