"""The imputed cells of one column: the only thing that is stored once per imputation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._typing import Array


@dataclass(frozen=True)
class Cells:
    """Sorted row positions, and their values imputation after imputation.

    `values` has the dtype of the completed column.
    """

    rows: Array
    values: pd.Series

    def complete(self, column: pd.Series, rows: Array, imputations: Sequence[int]) -> pd.Series:
        """The given rows of the completed column, in each of the imputations in turn."""
        slots = np.full(len(column), -1)
        slots[self.rows] = np.arange(len(self.rows))
        slots = slots[rows]
        imputed = slots >= 0
        positions = np.asarray(imputations)[:, None] * len(self.rows) + slots[imputed]
        dtype = self.values.dtype
        if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype == column.dtype:
            result = np.tile(column.to_numpy()[rows], (len(imputations), 1))
            result[:, imputed] = self.values.to_numpy()[positions]
            return pd.Series(result.ravel(), copy=False)
        observed = column.iloc[rows[~imputed]].astype(dtype)
        both = pd.concat([observed, self.values.iloc[positions.ravel()]], ignore_index=True)
        order = np.empty((len(imputations), len(rows)), dtype=int)
        order[:, ~imputed] = np.arange(len(observed))
        order[:, imputed] = len(observed) + np.arange(positions.size).reshape(positions.shape)
        return both.iloc[order.ravel()].reset_index(drop=True)
