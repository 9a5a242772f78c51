"""The means and covariances of some numeric columns, in any stack of imputations."""

from collections.abc import Sequence

import numpy as np

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._protocol import Stack
from pmi.data._columns import as_floats, check_columns, describe_rows, is_numeric
from pmi.data._contents import Contents

_CHUNK_CELLS = 2_000_000


class ColumnMoments:
    """Covariances have the divisor n. A constant column's variance is exactly zero."""

    def __init__(self, contents: Contents, names: Sequence[str]) -> None:
        known = column_labels(contents)
        check_columns(names, known, "The model")
        self.n, self.m = len(contents.table), contents.m
        self._observed = np.empty((len(names), self.n))
        self._imputed: dict[int, tuple[Array, Array]] = {}
        for j, name in enumerate(names):
            self._read(contents, j, name, known[name])
        own = contents.imputed_rows([known[name] for name in names])
        self.varies = bool(own.any())
        self.means, self.covariances = self._summarise(own)

    def _read(self, contents: Contents, j: int, name: str, label: object) -> None:
        column, cells = contents.table[label], contents.cells.get(label)
        if not is_numeric(column if cells is None else cells.values):
            raise PmiError(
                f"{name!r} is not numeric, so it has no place in a normal model. "
                "List the numeric columns in columns=, or derive a number with imp.assign."
            )
        self._observed[j] = as_floats(column)
        usable = np.isfinite(self._observed[j])
        if cells is not None:
            values = as_floats(cells.values).reshape(self.m, len(cells.rows))
            self._imputed[j], usable[cells.rows] = (cells.rows, values), np.isfinite(values).all(0)
        if not usable.all():
            rows = describe_rows(contents.table.index, np.flatnonzero(~usable))
            raise PmiError(
                f"{name!r} is still missing, or infinite, in {rows}, and no row is dropped "
                "silently. Impute it, or remove those rows before imputing."
            )

    def _completed(self, chosen: Array, imputations: range) -> Array:
        """(imputations, columns, rows), for a mask that holds every imputed row."""
        values = np.tile(self._observed[:, chosen], (len(imputations), 1, 1))
        slots = np.cumsum(chosen) - 1
        for j, (rows, imputed) in self._imputed.items():
            values[:, j, slots[rows]] = imputed[imputations.start : imputations.stop]
        return values

    def _summarise(self, own: Array) -> tuple[Array, Array]:
        count, everything = int(own.sum()), range(self.m)
        if count == 0:
            mean, covariance = _moments(self._observed)
            return np.tile(mean, (self.m, 1)), np.tile(covariance, (self.m, 1, 1))
        step = max(1, _CHUNK_CELLS // (count * len(self._observed)))
        parts = [
            _moments(self._completed(own, everything[i : i + step])) for i in everything[::step]
        ]
        means, covariances = map(np.concatenate, zip(*parts, strict=True))
        if count == self.n:
            return means, covariances
        mean, covariance = _moments(self._observed[:, ~own])
        share, gaps = count / self.n, means - mean
        between = share * gaps[:, :, None] * gaps[:, None, :]
        return mean + share * gaps, share * covariances + (1 - share) * (covariance + between)

    def of(self, stack: Stack) -> tuple[Array, Array]:
        if len(stack) == 1:
            return self.means[stack[0]], self.covariances[stack[0]]
        mean, between = _moments(self.means[list(stack)].T)
        return mean, self.covariances[list(stack)].mean(axis=0) + between

    def table(self, imputation: int) -> Array:
        return self._completed(np.ones(self.n, dtype=bool), range(imputation, imputation + 1))[0].T


def _moments(values: Array) -> tuple[Array, Array]:
    """Over the last axis."""
    centred = values - values[..., :1]
    shift = centred.mean(axis=-1)
    centred -= shift[..., None]
    return values[..., 0] + shift, centred @ centred.mT / values.shape[-1]
