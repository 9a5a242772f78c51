"""Rows of a multivariate regression, grouped by which of their cells are missing.

Given a row's observed residuals e, its missing ones are normal with precision Ω_mm and mean
−Ω_mm⁻¹ Ω_mo e. Each pattern's Ω_mm is factored once.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._jit import jit


class PatternRows:
    """Predictors `x` and responses `y`, whose missing cells are NaN."""

    def __init__(self, x: Array, y: Array) -> None:
        self.x = x
        self.observed = ~np.isnan(y)
        self.y = np.ascontiguousarray(np.where(self.observed, y, 0.0))
        self.patterns, self.pattern = _unique_rows(self.observed)
        self.missing_cells = int((~self.observed).sum())
        self._order = np.argsort(self.pattern, kind="stable")
        self._ends = np.cumsum(np.bincount(self.pattern))

    def members(self) -> list[Array]:
        """The rows of each pattern."""
        return np.split(self._order, self._ends[:-1])

    def noise_order(self) -> Array:
        """The flat position in y of the cell that each element of the noise vector belongs to."""
        rows, columns = np.nonzero(~self.observed[self._order])
        return self._order[rows] * self.y.shape[1] + columns

    def _fill(self, coef: Array, precision: Array, noise: Array) -> tuple[Array, Array]:
        filled, log_roots = self.y.copy(), np.zeros(len(self.patterns))
        groups = self.patterns, self._order, self._ends
        precision = np.ascontiguousarray(precision)
        if not _fill(filled, self.x @ coef, precision, noise, *groups, log_roots):
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
        return filled, log_roots

    def complete(self, coef: Array, precision: Array, noise: Array) -> Array:
        """y with its missing cells filled in. Standard normal `noise` makes them a draw."""
        return self._fill(coef, precision, noise)[0]

    def log_density(self, coef: Array, precision: Array) -> Array:
        """The log density of each row's observed cells."""
        filled, log_roots = self._fill(coef, precision, np.zeros(self.missing_cells))
        residuals = filled - self.x @ coef
        # |Σ_oo|⁻¹ = |Ω| / |Ω_mm|, and the conditional mean minimises the quadratic form.
        log_determinants = np.linalg.slogdet(precision)[1] - 2 * log_roots[self.pattern]
        squares = ((residuals @ precision) * residuals).sum(axis=1)
        return (log_determinants - squares - self.observed.sum(axis=1) * math.log(2 * math.pi)) / 2


@jit
def _fill(
    y: Array,
    fitted: Array,
    precision: Array,
    noise: Array,
    patterns: Array,
    order: Array,
    ends: Array,
    log_roots: Array,
) -> bool:
    """Overwrite y's missing cells, and add log |L| to `log_roots`, where LL' = Ω_mm."""
    q = y.shape[1]
    lacking, root, shock = np.empty(q, np.int64), np.empty((q, q)), np.empty(q)
    used = 0
    for g in range(len(patterns)):
        k = 0
        for j in range(q):
            if not patterns[g, j]:
                lacking[k] = j
                k += 1
        for a in range(k):
            for b in range(a + 1):
                value = precision[lacking[a], lacking[b]]
                for c in range(b):
                    value -= root[a, c] * root[b, c]
                if a == b and not value > 0:
                    return False
                root[a, b] = math.sqrt(value) if a == b else value / root[b, b]
            log_roots[g] += math.log(root[a, a])
        for position in range(ends[g - 1] if g else 0, ends[g] if k else 0):
            i = order[position]
            for a in range(k):
                y[i, lacking[a]] = fitted[i, lacking[a]]
            for a in range(k):
                value = 0.0
                for j in range(q):
                    value += precision[lacking[a], j] * (fitted[i, j] - y[i, j])
                for c in range(a):
                    value -= root[a, c] * shock[c]
                shock[a] = value / root[a, a]
            for a in range(k - 1, -1, -1):
                value = shock[a] + noise[used + a]
                for c in range(a + 1, k):
                    value -= root[c, a] * shock[c]
                shock[a] = value / root[a, a]
                y[i, lacking[a]] += shock[a]
            used += k
    return True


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
        members = rows.members()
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


def _unique_rows(mask: Array) -> tuple[Array, Array]:
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], inverse
