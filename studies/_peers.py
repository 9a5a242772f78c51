"""Imputations by R's mice and by miceforest, each with its defaults but for m."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

_MICE = """
given <- commandArgs(TRUE)
for (path in list.files(given[1], full.names = TRUE)) {
  table <- read.csv(path, stringsAsFactors = TRUE, na.strings = "")
  method <- if (given[3] == "cart") "cart"
  imp <- suppressWarnings(
    mice::mice(table, m = as.integer(given[2]), method = method, seed = 1, printFlag = FALSE)
  )
  write.csv(mice::complete(imp, "long"), path, row.names = FALSE, na = "")
}
"""


def by_mice(tables: Sequence[pd.DataFrame], m: int, method: str) -> list[list[pd.DataFrame]]:
    """Return m completions of each table. The `method` is "default" or "cart"."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            _coded(table).to_csv(path, index=False)
        subprocess.run(["Rscript", "-e", _MICE, folder, str(m), method], check=True)
        longs = [pd.read_csv(path).drop(columns=".id") for path in paths]
    return [
        [_decoded(own.drop(columns=".imp"), table) for _, own in long.groupby(".imp")]
        for long, table in zip(longs, tables, strict=True)
    ]


def by_miceforest(table: pd.DataFrame, m: int) -> list[pd.DataFrame]:
    """It makes five iterations, as mice does."""
    import miceforest

    coded = _coded(table).reset_index(drop=True)
    coded = coded.astype({name: "category" for name in coded if coded[name].dtype.kind != "f"})
    kernel = miceforest.ImputationKernel(coded, num_datasets=m, random_state=1)
    kernel.mice(5, num_threads=1)
    return [_decoded(kernel.complete_data(k), table) for k in range(m)]


def _labels(column: pd.Series) -> dict[object, str]:
    return {level: f"L{k}" for k, level in enumerate(column.dropna().unique())}


def _coded(table: pd.DataFrame) -> pd.DataFrame:
    """Give plain names to the columns and the levels. A column of two numbers has levels too."""
    columns = {}
    for j, (_, column) in enumerate(table.items()):
        is_number = column.dtype.kind in "iuf" and column.nunique() > 2
        columns[f"v{j}"] = column.astype(float) if is_number else column.map(_labels(column))
    return pd.DataFrame(columns)


def _decoded(coded: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    table = like.copy()
    for name, (_, column) in zip(like, coded.items(), strict=True):
        if column.dtype.kind not in "iuf":
            levels = {label: level for level, label in _labels(like[name]).items()}
            column = column.astype(object).map(levels)
        table[name] = like[name].where(like[name].notna(), column.to_numpy())
    return table
