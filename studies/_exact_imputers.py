"""Imputers with closed-form posteriors: proper, and quick enough for large grids."""

import numpy as np
import pandas as pd

import pmi
from pmi.data._cells import Cells
from pmi.data._contents import Contents


def monotone(table: pd.DataFrame, m: int, rng: np.random.Generator) -> pmi.Imputations:
    """Each incomplete column by linear regression on the more complete ones, with flat priors.

    For one incomplete column this is the posterior that `pmi.imputers.Normal` samples.
    """
    order = table.isna().sum().sort_values(kind="stable").index
    filled = np.tile(np.column_stack([np.ones(len(table)), table[order]]), (m, 1, 1))
    cells = {}
    for j, name in enumerate(order, 1):
        missing = table[name].isna().to_numpy()
        if not missing.any():
            continue
        x, y = filled[0, ~missing, :j], filled[0, ~missing, j]
        inverse = np.linalg.inv(x.T @ x)
        estimate = inverse @ x.T @ y
        sd = np.sqrt(((y - x @ estimate) ** 2).sum() / rng.chisquare(len(y) - j, (m, 1)))
        coef = estimate + sd * rng.standard_normal((m, j)) @ np.linalg.cholesky(inverse).T
        values = np.einsum("lij,lj->li", filled[:, missing, :j], coef)
        filled[:, missing, j] = values = values + sd * rng.standard_normal(values.shape)
        cells[name] = Cells(np.flatnonzero(missing), pd.Series(values.ravel()))
    return pmi.Imputations(Contents(table, cells, m))
