"""What a set of imputations consists of, and how completed rows are built from it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._cells import Cells
from pmi.data._provenance import Provenance


@dataclass(frozen=True)
class Contents:
    """The incomplete table once, and the imputed cells of each column that has any."""

    table: pd.DataFrame
    cells: Mapping[Hashable, Cells]
    m: int
    provenance: Provenance = field(default_factory=Provenance)
    reference: "Contents | None" = None
    """Other imputations, whose levels, knots and centring an analysis of these must keep."""

    def column(self, name: Hashable, rows: Array, imputations: Sequence[int]) -> pd.Series:
        """Completed values of some rows, imputation after imputation."""
        if name in self.cells:
            return self.cells[name].complete(self.table[name], rows, imputations)
        return self.table[name].iloc[np.tile(rows, len(imputations))].reset_index(drop=True)

    def stack(self, imputations: Sequence[int]) -> pd.DataFrame:
        """Whole completed tables one below the other, with a fresh index."""
        rows = np.arange(len(self.table))
        return labelled([self.column(name, rows, imputations) for name in self.table], self.table)

    def imputed_rows(self, names: Sequence[Hashable]) -> Array:
        """A mask of the rows in which any of the columns was imputed."""
        mask = np.zeros(len(self.table), dtype=bool)
        for name in names:
            if name in self.cells:
                mask[self.cells[name].rows] = True
        return mask

    def holes(self, name: Hashable) -> Array:
        """Positions of the cells of a column that are still missing in some imputation."""
        mask = self.table[name].isna().to_numpy(copy=True)
        if name in self.cells:
            cells = self.cells[name]
            mask[cells.rows] = cells.values.isna().to_numpy().reshape(self.m, -1).any(axis=0)
        return np.flatnonzero(mask)


def labelled(columns: Sequence[pd.Series], like: pd.DataFrame) -> pd.DataFrame:
    """A table of `columns`, under the column labels of `like`."""
    return pd.concat(columns, axis=1, ignore_index=True).set_axis(like.columns, axis=1)
