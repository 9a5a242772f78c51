"""Imputers with closed-form posteriors: proper, and quick enough for large grids."""

import numpy as np
import pandas as pd

import pmi
from pmi.data._cells import Cells
from pmi.data._contents import Contents


def regression(table: pd.DataFrame, m: int, rng: np.random.Generator) -> pmi.Imputations:
    """The table's one incomplete column, by linear regression on all the others.

    This is the posterior that `pmi.imputers.Normal` samples for such a table.
    """
    (name,) = table.columns[table.isna().any()]
    missing = table[name].isna().to_numpy()
    x = np.column_stack([np.ones(len(table)), table.drop(columns=name)])
    seen, y = x[~missing], table[name].to_numpy()[~missing]
    inverse = np.linalg.inv(seen.T @ seen)
    estimate = inverse @ seen.T @ y
    squares = ((y - seen @ estimate) ** 2).sum()
    sd = np.sqrt(squares / rng.chisquare(len(y) - x.shape[1], (m, 1)))
    coef = estimate + sd * rng.standard_normal((m, x.shape[1])) @ np.linalg.cholesky(inverse).T
    values = coef @ x[missing].T + sd * rng.standard_normal((m, missing.sum()))
    cells = Cells(np.flatnonzero(missing), pd.Series(values.ravel()))
    return pmi.Imputations(Contents(table, {name: cells}, m))
