"""What the imputations carry into an analysis: the completed table's means and covariances."""

from collections.abc import Collection, Hashable

import numpy as np
from scipy import linalg

from pmi._typing import Array
from pmi.imputers._factors._factor import Watched

_MOST_COVARIANCES = 20_000
# Keeps the partial covariances defined when columns are collinear, or outnumber the rows.
_RIDGE = 0.03
# With more columns, a regression on all of them is no analysis that anyone would run.
_WIDEST_REGRESSION = 25


class Moments:
    """The estimates from one completed matrix, in units of their complete-data standard errors.

    They are the means and covariances of the columns and, in a narrow table, those of each
    column's residual on the earlier ones. The second set moves as regression coefficients do, which
    can lack far more information than any covariance when columns are collinear. A `first`
    completion fixes the units.
    """

    def __init__(self, watched: Watched, first: Array, incomplete: Collection[Hashable]) -> None:
        self._watched = watched
        varies = np.array([any(n in incomplete for n in names) for names in watched.sources])
        self._order = np.argsort(varies, kind="stable")
        self._fixed = int((~varies).sum())
        second = self._second_moments(first)
        means = second[0].copy()
        means[0] = 0
        variances = np.diag(second) - means**2
        standardise = np.eye(len(second))
        standardise[:, 0] -= means
        standardise /= np.sqrt(np.where(variances > 1e-12, variances, 1))[:, None]
        correlations = standardise @ second @ standardise.T
        root = np.linalg.cholesky(correlations + _RIDGE * np.eye(len(second)))
        self._maps = [standardise, linalg.solve_triangular(root, standardise, lower=True)]
        del self._maps[1 if len(second) > _WIDEST_REGRESSION else 2 :]

        rows, columns = np.tril_indices(len(second))
        moving = rows >= self._fixed
        is_pair = (columns > 0) & (columns < rows)
        chance = _MOST_COVARIANCES / max(int((moving & is_pair).sum()), 1)
        moving &= ~is_pair | (np.random.default_rng(0).random(len(rows)) < chance)
        self._rows, self._columns = rows[moving], columns[moving]
        # The variance of a product of standard normals is 1 + ρ². Rare levels and heavy tails give
        # more, which shows unless the rows are compressed.
        plain = 1 + correlations[self._rows, self._columns] ** 2
        product_variances = [plain, 1.0 + (self._rows == self._columns)][: len(self._maps)]
        for k, one in enumerate(self._maps if len(first) == watched.rows else ()):
            values = first[:, self._order] @ one.T
            observed = values.T**2 @ values**2 / len(first) - (values.T @ values / len(first)) ** 2
            product_variances[k] = np.maximum(
                product_variances[k], observed[self._rows, self._columns]
            )
        self._errors = np.sqrt(np.concatenate(product_variances) / watched.rows)
        self.size = len(self._errors)

    def _second_moments(self, matrix: Array) -> Array:
        return (matrix.T @ matrix)[np.ix_(self._order, self._order)] / self._watched.rows

    def __call__(self, matrix: Array) -> Array:
        second, cells = self._second_moments(matrix), (self._rows - self._fixed, self._columns)
        moments = [(one[self._fixed :] @ second @ one.T)[cells] for one in self._maps]
        return np.concatenate(moments) / self._errors

    def describe(self, position: int) -> tuple[str, tuple[Hashable, ...]]:
        """Return an estimate's name, and the table's columns behind it."""
        position %= len(self._rows)
        a, b = self._order[[self._rows[position], self._columns[position]]]
        names, sources = self._watched.names, self._watched.sources
        name = f"the association of {names[a]} with {names[b]}"
        if b in (0, a):
            name = f"the {'spread' if b else 'mean'} of {names[a]}"
        return name, tuple(dict.fromkeys([*sources[a], *sources[b]]))
