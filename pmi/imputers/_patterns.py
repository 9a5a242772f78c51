"""Rows of a multivariate regression, grouped so that all their missing cells are drawn at once.

Given a row's observed residuals e, its missing ones are normal with precision Ω_mm and mean
−Ω_mm⁻¹ Ω_mo e. Patterns that lack equally many columns form a batch, and are solved together.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmi._typing import Array


@dataclass(frozen=True)
class _Batch:
    """Rows that each lack k columns."""

    columns: Array  # (patterns, k): the columns that each pattern lacks
    pattern: Array  # (rows,): each row's pattern, as a position in `columns`
    cells: Array  # (rows, k): flat positions of the missing cells in y
    span: slice  # where those cells lie in the vector of noise


class PatternRows:
    """Predictors `x` and responses `y`, whose missing cells are NaN."""

    def __init__(self, x: Array, y: Array) -> None:
        self.x = x
        self.observed = ~np.isnan(y)
        self.y = np.ascontiguousarray(np.where(self.observed, y, 0.0))
        self.patterns, self.pattern = _unique_rows(self.observed)
        self._batches: list[_Batch] = []
        self.missing_cells = 0
        lacking = (~self.patterns).sum(axis=1)
        for k in np.unique(lacking[lacking > 0]):
            members = np.flatnonzero(lacking == k)
            columns = np.nonzero(~self.patterns[members])[1].reshape(-1, k)
            rows = np.flatnonzero(lacking[self.pattern] == k)
            pattern = np.searchsorted(members, self.pattern[rows])
            cells = rows[:, None] * y.shape[1] + columns[pattern]
            span = slice(self.missing_cells, self.missing_cells + cells.size)
            self._batches.append(_Batch(columns, pattern, cells, span))
            self.missing_cells = span.stop

    def noise_order(self) -> Array:
        """The flat position in y of the cell that each element of the noise vector belongs to."""
        return np.concatenate([batch.cells.ravel() for batch in self._batches])

    def complete(self, coef: Array, precision: Array, noise: Array) -> Array:
        """y with its missing cells filled in. Standard normal `noise` makes them a draw."""
        fitted = self.x @ coef
        pull = (((fitted - self.y) * self.observed) @ precision).ravel()
        filled, fitted = self.y.ravel().copy(), fitted.ravel()
        for batch in self._batches:
            roots = _inverse_roots(precision, batch.columns)[batch.pattern]
            shock = np.einsum("rij,rj->ri", roots, pull[batch.cells])
            shock += noise[batch.span].reshape(shock.shape)
            filled[batch.cells] = fitted[batch.cells] + np.einsum("rji,rj->ri", roots, shock)
        return filled.reshape(self.y.shape)

    def log_density(self, coef: Array, precision: Array) -> Array:
        """The log density of each row's observed cells."""
        residuals = self.complete(coef, precision, np.zeros(self.missing_cells)) - self.x @ coef
        # |Σ_oo|⁻¹ = |Ω| / |Ω_mm|, and the conditional mean minimises the quadratic form.
        log_determinants = np.full(len(self.y), np.linalg.slogdet(precision)[1])
        for batch in self._batches:
            diagonals = np.diagonal(_inverse_roots(precision, batch.columns), axis1=1, axis2=2)
            rows = batch.cells[:, 0] // self.y.shape[1]
            log_determinants[rows] += 2 * np.log(diagonals).sum(axis=1)[batch.pattern]
        squares = ((residuals @ precision) * residuals).sum(axis=1)
        return (log_determinants - squares - self.observed.sum(axis=1) * math.log(2 * math.pi)) / 2


class CompressedRows:
    """A few rows whose completed cross-product has the same law as that of the whole table.

    Rotating a pattern's rows by the Q of a QR of [x, observed y] leaves the rows of R, whose
    missing cells are drawn as usual, and rows that are zero but for noise. The cross-product of
    that noise is Wishart, so its Bartlett factor stands in for those rows.
    """

    def __init__(self, rows: PatternRows) -> None:
        d, q = rows.x.shape[1], rows.y.shape[1]
        table = np.hstack([rows.x, rows.y])
        counts = np.bincount(rows.pattern)
        large = counts > d + q
        kept = ~large[rows.pattern]
        pieces = [np.hstack([rows.x[kept], np.where(rows.observed[kept], rows.y[kept], np.nan)])]
        # For each cell: 0 for normal noise, ν for the root of a χ²(ν), −1 for none.
        kinds = [np.zeros((len(pieces[0]), q))]
        members = np.split(np.argsort(rows.pattern, kind="stable"), np.cumsum(counts)[:-1])
        for pattern in np.flatnonzero(large):
            known = np.append(np.ones(d, dtype=bool), rows.patterns[pattern])
            width, k = int(known.sum()), int((~known).sum())
            piece = np.where(known, 0.0, np.nan) + np.zeros((d + q, 1))
            piece[:width, known] = np.linalg.qr(table[members[pattern]][:, known], mode="r")
            kind = np.zeros((d + q, q))
            bartlett = np.diag(counts[pattern] - width - np.arange(k)) - np.tri(k, k, -1)
            kind[width:, ~rows.patterns[pattern]] = bartlett
            pieces.append(piece)
            kinds.append(kind)
        compressed = np.vstack(pieces)
        self.rows = PatternRows(np.ascontiguousarray(compressed[:, :d]), compressed[:, d:])
        self.n = len(table)
        self.counts = counts  # Of the table's rows, by pattern; both have the same patterns.
        kind = np.vstack(kinds).ravel()[self.rows.noise_order()]
        self._silent, self._chi = np.flatnonzero(kind < 0), np.flatnonzero(kind > 0)
        self._chi_df = kind[self._chi]

    def draw(self, coef: Array, precision: Array, rng: np.random.Generator) -> Array:
        """Completed responses to go with `self.rows.x`."""
        noise = rng.standard_normal(self.rows.missing_cells)
        noise[self._silent] = 0
        noise[self._chi] = np.sqrt(rng.chisquare(self._chi_df))
        return self.rows.complete(coef, precision, noise)


def _inverse_roots(precision: Array, columns: Array) -> Array:
    """L⁻¹ for each pattern, where LL' = Ω_mm."""
    blocks = precision[columns[:, :, None], columns[:, None, :]]
    if columns.shape[1] == 1:
        return 1 / np.sqrt(blocks)
    return np.linalg.inv(np.linalg.cholesky(blocks))


def _unique_rows(mask: Array) -> tuple[Array, Array]:
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], inverse
