"""Rows of a multivariate regression, grouped by which of their cells are missing.

Given a row's observed cells, its missing ones are normal with precision Ω_mm and mean
Ω_mm⁻¹ [Ω(μ − y)]_m, where y is 0 in the missing cells. Each pattern's Ω_mm is factored once.
"""

import functools
import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._jit import jit, jit_sums


class PatternRows:
    """Predictors `x` and responses `y`, whose missing cells are NaN. `table` is [x, y or 0]."""

    def __init__(self, x: Array, y: Array) -> None:
        self.observed = ~np.isnan(y)
        self.table = np.zeros((len(x), x.shape[1] + y.shape[1]))
        self.x, self.y = np.hsplit(self.table, [x.shape[1]])
        self.x[:] = x
        np.copyto(self.y, y, where=self.observed)
        self.patterns, self.pattern = _unique_rows(self.observed)
        self._order = np.argsort(self.pattern, kind="stable")
        self.counts = np.bincount(self.pattern)
        self._ends = np.cumsum(self.counts)
        self._column_ends = np.cumsum(self.counts @ ~self.patterns)
        self.missing_cells = int(self._column_ends[-1])

    def members(self) -> list[Array]:
        """The rows of each pattern."""
        return np.split(self._order, self._ends[:-1])

    def noise_order(self) -> tuple[Array, Array]:
        """The row and column in y of the cell that each element of the noise belongs to."""
        rows, columns = np.nonzero(~self.observed[self._order])
        return self._order[rows], columns

    def fill(self, coef: Array, precision: Array, noise: Array, out: Array, slots: Array) -> Array:
        """Write the missing cells to `out[slots]`. Standard normal `noise` makes them a draw.

        Returns log |Ω_mm| / 2 for each pattern.
        """
        linear_terms = np.hstack([precision @ coef.T, -precision])
        log_roots = np.empty(len(self.patterns))
        groups = self.patterns, self._order, self._ends
        if not _fill(self.table, linear_terms, noise, *groups, out, slots, log_roots):
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
        return log_roots

    @functools.cached_property
    def _by_column(self) -> Array:
        ranks: Array = np.cumsum(~self.observed.T, dtype=_index_type(self.table))
        ranks = ranks.reshape(self.observed.T.shape).T
        return ranks[self._order][~self.observed[self._order]] - 1

    def cells(self, coef: Array, precision: Array, noise: Array) -> list[Array]:
        """For each response, its missing cells in row order."""
        cells = np.empty(self.missing_cells)
        self.fill(coef, precision, noise, cells, self._by_column)
        return np.split(cells, self._column_ends[:-1])

    def log_density(self, coef: Array, precision: Array) -> Array:
        """The log density of each row's observed cells."""
        means, residuals = np.zeros(self.missing_cells), self.y.T.copy()
        log_roots = self.fill(coef, precision, means.copy(), means, self._by_column)
        residuals[~self.observed.T] = means
        residuals -= coef.T @ self.x.T
        # |Σ_oo|⁻¹ = |Ω| / |Ω_mm|, and the conditional mean minimises the quadratic form.
        constants = np.linalg.slogdet(precision)[1] - 2 * log_roots
        constants -= self.patterns.sum(axis=1) * math.log(2 * math.pi)
        return (constants[self.pattern] - (precision @ residuals * residuals).sum(axis=0)) / 2


@jit_sums
def _fill(
    table: Array,
    linear_terms: Array,
    noise: Array,
    patterns: Array,
    order: Array,
    ends: Array,
    out: Array,
    slots: Array,
    log_roots: Array,
) -> bool:
    """`root` is L, where LL' = Ω_mm, but with the reciprocals of its diagonal."""
    q, width = linear_terms.shape
    lacking, root, shock = np.empty(q, np.uint64), np.empty((q, q)), np.empty(q)
    used = 0
    for g in range(len(patterns)):
        k = 0
        for j in range(q):
            lacking[k] = j
            k += not patterns[g, j]
        log_roots[g], product = 0.0, 1.0
        for a in range(k):
            for b in range(a + 1):
                value = -linear_terms[lacking[a], np.uint64(width - q) + lacking[b]]
                for c in range(b):
                    value -= root[a, c] * root[b, c]
                if a == b and not value > 0:
                    return False
                root[a, b] = 1 / math.sqrt(value) if a == b else value * root[b, b]
            product *= root[a, a]
            if a == k - 1 or not 1e-100 < product < 1e100:
                log_roots[g], product = log_roots[g] - math.log(product), 1.0
        for position in range(ends[g - 1] if g else 0, ends[g] if k else 0):
            i = np.uint64(order[position])
            for a in range(k):
                value = 0.0
                for c in range(width):
                    value += linear_terms[lacking[a], c] * table[i, c]
                for c in range(a):
                    value -= root[a, c] * shock[c]
                shock[a] = value * root[a, a]
            for a in range(k):
                shock[a] += noise[np.uint64(used + a)]
            for back in range(k):
                last = np.uint64(k - 1 - back)
                value = shock[last] * root[last, last]
                for c in range(k - 1 - back):
                    shock[c] -= root[last, c] * value
                out[np.uint64(slots[np.uint64(used) + last])] = value
            used += k
    return True


@jit
def standard_noise(kinds: Array, rng: np.random.Generator) -> Array:
    """For each kind: a standard normal if it is 0, the root of a χ²(ν) if it is ν > 0, else 0."""
    noise = np.zeros(len(kinds))
    for i, kind in enumerate(kinds):
        if kind == 0:
            noise[i] = rng.standard_normal()
        elif kind > 0:
            noise[i] = math.sqrt(2 * rng.standard_gamma(kind / 2))
    return noise


class CompressedRows:
    """A few rows whose completed cross-product is distributed as that of the whole table.

    Rotating a pattern's rows by the Q of a QR of [x, observed y] leaves the rows of R, whose
    missing cells are drawn as usual, and rows that are zero but for noise. The cross-product of
    that noise is Wishart, so its Bartlett factor stands in for those rows.

    The predictors of the compressed rows are `x @ to_basis`.
    """

    def __init__(self, rows: PatternRows, to_basis: Array) -> None:
        d, q = rows.x.shape[1], rows.y.shape[1]
        counts = rows.counts
        large = counts > d + q
        kept = ~large[rows.pattern]
        pieces = [np.hstack([rows.x[kept], np.where(rows.observed[kept], rows.y[kept], np.nan)])]
        kinds = [np.zeros((len(pieces[0]), q))]
        members = rows.members()
        for pattern in np.flatnonzero(large):
            known = np.append(np.ones(d, dtype=bool), rows.patterns[pattern])
            width, k = int(known.sum()), int((~known).sum())
            piece = np.where(known, 0.0, np.nan) + np.zeros((d + q, 1))
            piece[:width, known] = np.linalg.qr(rows.table[members[pattern]][:, known], mode="r")
            kind = np.zeros((d + q, q))
            bartlett = np.diag(counts[pattern] - width - np.arange(k)) - np.tri(k, k, -1)
            kind[width:, ~rows.patterns[pattern]] = bartlett
            pieces.append(piece)
            kinds.append(kind)
        compressed = np.vstack(pieces)
        self.rows = PatternRows(compressed[:, :d] @ to_basis, compressed[:, d:])
        self.n = len(rows.table)
        self.counts = counts  # Of the table's rows, by pattern; both have the same patterns.
        row, column = self.rows.noise_order()
        self._kinds = np.vstack(kinds)[row, column]
        self._slots = (row * (d + q) + d + column).astype(_index_type(compressed))

    def draw(self, coef: Array, precision: Array, out: Array, rng: np.random.Generator) -> None:
        """Complete `out`, which is a copy of the compressed rows' table."""
        noise = standard_noise(self._kinds, rng)
        self.rows.fill(coef, precision, noise, out.reshape(-1), self._slots)


def _index_type(table: Array) -> type:
    return np.int32 if table.size < 2**31 else np.int64


def _unique_rows(mask: Array) -> tuple[Array, Array]:
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    size = packed.shape[1]
    keys = packed.view(f">u{size}" if size in (1, 2, 4, 8) else f"V{size}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], inverse
