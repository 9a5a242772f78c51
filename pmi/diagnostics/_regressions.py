"""Completed columns as plain matrices, and the small regressions that the checks run on them."""

import functools
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import MAX_TEXT_LEVELS, Kind, as_floats, is_numeric, kind_of
from pmi.data._contents import Contents

_MOST_ROWS = 5000


class Matrices:
    """At most a few thousand evenly spread `rows`, of the columns that can be predictors.

    `clusters` are those of the whole table's rows, if any are known.
    """

    def __init__(self, contents: Contents, clusters: Array | None = None) -> None:
        self._contents, n = contents, len(contents.table)
        self.rows = np.unique(np.linspace(0, n - 1, min(n, _MOST_ROWS)).astype(int))
        self.clusters = clusters
        derived = contents.provenance.derived
        self.names = [
            name
            for name in contents.table
            if name not in derived and not len(contents.holes(name)) and self._is_usable(name)
        ]
        self.block = functools.cache(self._block)

    def _is_usable(self, name: Hashable) -> bool:
        column = self._contents.column(name, self.rows, [0])
        if is_numeric(column):
            return bool(np.isfinite(values := as_floats(column)).all() and values.std() > 0)
        return kind_of(column) is Kind.CATEGORICAL and 1 < column.nunique() <= MAX_TEXT_LEVELS

    def _block(self, name: Hashable, imputation: int) -> Array:
        """A number standardised, or an indicator of each level but the first."""
        if imputation and name not in self._contents.cells:
            return self.block(name, 0)
        first, column = (self._contents.column(name, self.rows, [i]) for i in (0, imputation))
        if is_numeric(first):
            return ((as_floats(column) - as_floats(first).mean()) / as_floats(first).std())[:, None]
        levels = pd.Index(first.astype(object).unique())
        return 1.0 * (
            levels.get_indexer(column.astype(object))[:, None] == np.arange(1, len(levels))
        )

    def of(self, names: Iterable[Hashable], imputation: int) -> Array:
        """With an intercept."""
        blocks = [self.block(name, imputation) for name in names]
        return np.hstack([np.ones((len(self.rows), 1)), *blocks])

    def describes_clusters(self, name: Hashable) -> bool:
        """Whether a column has one value in each cluster, once it is completed."""
        if self.clusters is None:
            return False
        column = self._contents.column(name, np.arange(len(self.clusters)), [0])
        return bool(column.groupby(self.clusters).nunique().max() <= 1)

    def unknown(self, name: Hashable) -> Array:
        """Over the whole table, the imputed cells that are not copies of their cluster's value."""
        imputed = self._contents.imputed_rows([name])
        if self.describes_clusters(name):
            return pd.Series(imputed).groupby(self.clusters).transform("all").to_numpy()
        return imputed

    def independent(self, name: Hashable) -> Array:
        """Positions among `rows`: all, or one for each cluster if the column describes those."""
        if self.clusters is None or not self.describes_clusters(name):
            return np.arange(len(self.rows))
        return np.unique(self.clusters[self.rows], return_index=True)[1]

    def imputed(self, name: Hashable) -> Array:
        return self.unknown(name)[self.rows]


def declared_clusters(contents: Contents) -> Array | None:
    text = contents.provenance.declared and contents.provenance.declared.cluster
    labels = [name for name in contents.table if str(name) == text]
    return pd.factorize(contents.table[labels[0]].astype(object))[0] if labels else None


def least_squares(x: Array, y: Array, clusters: Array | None = None) -> tuple[Array, Array]:
    """Coefficients and their robust standard errors. Redundant columns do no harm."""
    inverse = np.linalg.pinv(x.T @ x, hermitian=True, rcond=1e-10)
    estimates = inverse @ (x.T @ y)
    influences = (x * (y - x @ estimates)[:, None]) @ inverse
    factor = len(x) / max(len(x) - x.shape[1], 1)
    if clusters is not None:
        influences = pd.DataFrame(influences).groupby(clusters).sum().to_numpy()
        factor *= len(influences) / max(len(influences) - 1, 1)
    return estimates, np.sqrt((influences**2).sum(axis=0) * factor)
