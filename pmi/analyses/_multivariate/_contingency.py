"""The cross-classification of some columns, as a table of counts for each imputation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._typing import Array
from pmi.analyses._formulas._variables import Variables
from pmi.data._columns import describe_rows
from pmi.data._contents import Contents

MAX_CELLS = 50_000


class ContingencyTable:
    """`counts` is (imputations, cells), with the last column's level changing fastest.

    The levels are those that some unit has in some imputation.
    """

    def __init__(self, contents: Contents, columns: Sequence[str], counts: str | None) -> None:
        self.columns, self.counts_column = tuple(columns), counts
        self._contents = contents
        self._variables = Variables(contents, [*columns, *([counts] if counts else [])], columns)
        imputed = self._variables.imputed_rows()
        self.varies = bool(imputed.any())
        own_rows = np.flatnonzero(imputed)
        shared = self._units(np.flatnonzero(~imputed), [0])
        own = self._units(own_rows, range(contents.m))
        self.levels = [_levels(name, shared[0][name], own[0][name]) for name in columns]
        self.shape = tuple(map(len, self.levels))
        self.size = math.prod(self.shape)
        if self.size > MAX_CELLS:
            raise too_many_cells(columns, f"{' × '.join(map(str, self.shape))} = {self.size:,}")
        places = own[0].index.to_numpy() // max(len(own_rows), 1) * self.size + self._cells(own[0])
        self.counts = np.bincount(self._cells(shared[0]), shared[1], self.size) + np.bincount(
            places, own[1], contents.m * self.size
        ).reshape(contents.m, self.size)
        self.n = self._total()
        self._warn_of_imputed_groups(own_rows[own[0].index[own[1] > 1] % max(len(own_rows), 1)])

    def _units(self, rows: Array, imputations: Sequence[int]) -> tuple[pd.DataFrame, Array]:
        """The rows that hold any units, and how many."""
        frame, name = self._variables.frame(rows, imputations), self.counts_column
        if name is None:
            return frame, np.ones(len(frame))
        counts = frame[name].to_numpy()
        if frame[name].dtype != float:
            raise PmiError(f"counts={name!r} is not numeric. Name a column of numbers of units.")
        if len(bad := counts[~np.isfinite(counts) | (counts < 0) | (counts != counts.round())]):
            raise PmiError(
                f"counts={name!r} holds {bad[0]:g}, but a count is a whole number of units, zero "
                "or more. Correct it; survey weights are not counts."
            )
        return frame[counts > 0], counts[counts > 0]

    def _cells(self, frame: pd.DataFrame) -> Array:
        pairs = zip(self.columns, self.levels, strict=True)
        codes = [levels.get_indexer(frame[name]) for name, levels in pairs]
        return np.asarray(np.ravel_multi_index(codes, self.shape))

    def _total(self) -> int:
        totals = self.counts.sum(axis=1)
        if totals.min() != totals.max():
            raise PmiError(
                f"The counts add up to between {totals.min():,.0f} and {totals.max():,.0f} in "
                "different imputations, but the model takes the number of units as known. Impute "
                "the units' levels, or model the counts with family='poisson'."
            )
        return int(totals[0])

    def _warn_of_imputed_groups(self, several: Array) -> None:
        rows = np.unique(several[self._variables.imputed_rows(self.columns)[several]])
        if len(rows):
            warn(
                f"A level was imputed for several units at once in "
                f"{describe_rows(self._contents.table.index, rows)}, which overstates the variance "
                "between imputations. Expand the table to a row for each unit before imputing."
            )

    def cells_of_units(self, imputation: int) -> Array:
        """Each unit's cell, in row order."""
        frame, counts = self._units(np.arange(len(self._contents.table)), [imputation])
        return np.repeat(self._cells(frame), counts.astype(int))

    def describe(self, axes: Sequence[int], codes: Sequence[Any]) -> str:
        pairs = zip(axes, codes, strict=True)
        return ", ".join(f"{self.columns[a]} = {self.levels[a][code]}" for a, code in pairs)


def _levels(name: str, *parts: pd.Series) -> pd.Index:
    levels = pd.Index(pd.concat([part.drop_duplicates() for part in parts])).unique().sort_values()
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    if len(levels) < 2:
        raise PmiError(f"{name!r} has fewer than two levels with any units. Leave it out.")
    return levels


def too_many_cells(columns: Sequence[str], count: str) -> PmiError:
    return PmiError(
        f"The table of {listing(columns)} has {count} cells, above the limit of {MAX_CELLS:,}. "
        "Use fewer columns or merge levels; each value of a numeric column is a level."
    )
