"""How well deleted cells of a real table are predicted, beside R's mice with its defaults.

A tenth of the observed cells of 1,000 rows are deleted at random. Each column's fair CRPS is
divided by half the mean distance between its observed values. Their sum is divided by that of
draws from the observed values, so that 1 is no skill and less is better.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmi
from benchmarks import _rdatasets
from studies._harness import runs, show

TABLES = ("wooldridge/bwght2",)
ROWS, M = 1000, 10
MICE = """
paths <- commandArgs(TRUE)
table <- read.csv(paths[1], stringsAsFactors = TRUE, na.strings = "")
imp <- suppressWarnings(mice::mice(table, m = as.integer(paths[3]), seed = 1, printFlag = FALSE))
write.csv(mice::complete(imp, "long"), paths[2], row.names = FALSE)
"""


def by_mice(table: pd.DataFrame) -> list[pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.csv"), Path(folder, "found.csv")
        table.to_csv(given, index=False)
        subprocess.run(["Rscript", "-e", MICE, given, found, str(M)], check=True)
        long = pd.read_csv(found).drop(columns=".id")
    return [
        own.drop(columns=".imp").set_axis(table.columns, axis=1) for _, own in long.groupby(".imp")
    ]


def distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.abs(first - second) if first.dtype.kind in "if" else first != second))


def score(
    table: pd.DataFrame, deleted: pd.DataFrame, tables: list[pd.DataFrame], rng: np.random.Generator
) -> float:
    """A cell that an imputer leaves missing gets a draw from the observed values."""
    totals = np.zeros(2)
    for name, column in table.items():
        rows, observed = deleted[name].to_numpy(), column.mask(deleted[name]).dropna().to_numpy()
        if not rows.any() or not (unit := distance(*rng.choice(observed, (2, 20_000))) / 2):
            continue
        plain = rng.choice(observed, (M, rows.sum()))
        drawn = np.array([one[name].to_numpy()[rows] for one in tables])
        for k, draws in enumerate([np.where(pd.isna(drawn), plain, drawn), plain]):
            apart = np.mean([distance(draws, np.roll(draws, step, 0)) for step in range(1, M)])
            totals[k] += (distance(draws, column.to_numpy()[rows]) - apart / 2) / unit
    return float(totals[0] / totals[1])


def one(name: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    table = _rdatasets.load(name)
    table = table.iloc[np.sort(rng.permutation(len(table))[:ROWS])].reset_index(drop=True)
    table = table.loc[:, (table.isna().mean() < 0.6) & (table.nunique() > 1)]
    deleted = table.notna() & (rng.random(table.shape) < 0.1)
    given = table.mask(deleted)
    found = {"pmi": list(pmi.impute(given, m=M, rng=seed, progress=False)), "mice": by_mice(given)}
    return {by: score(table, deleted, own, np.random.default_rng(0)) for by, own in found.items()}


def main() -> None:
    warnings.simplefilter("ignore", pmi.PmiWarning)
    rows = {f"{name}, deletion {k + 1}": one(name, k) for name in TABLES for k in range(runs(3))}
    show("Held-out score", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
