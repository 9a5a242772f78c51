"""The clusters of a table, and the columns that describe a whole cluster."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi._typing import Array
from pmi.data._columns import describe_rows


class Clusters:
    """`codes` numbers each row's cluster from 0, in order of first appearance."""

    def __init__(self, table: pd.DataFrame, name: Hashable) -> None:
        if len(rows := np.flatnonzero(table[name].isna())):
            raise PmiError(
                f"The cluster {name!r} is missing in {describe_rows(table.index, rows)}. Clusters "
                "cannot be imputed: give each such row a label of its own, or remove it."
            )
        self.name = name
        self.codes, self.labels = pd.factorize(table[name].astype(object))
        self.sizes = np.bincount(self.codes)
        self.count = len(self.sizes)

    def check_usable(self) -> None:
        if self.count < 3:
            raise PmiError(
                f"{self.name!r} has {counted(self.count, 'cluster')}, too few to learn how "
                "clusters vary. Make it a categorical column, and leave out cluster=."
            )
        if self.sizes.max() == 1:
            raise PmiError(
                f"Every row has its own {self.name!r}, so there are no clusters. Name the column "
                "that rows share, or leave out cluster=."
            )

    def is_constant_within(self, column: pd.Series) -> bool:
        """A column that is given in only one row of each cluster is constant within them too."""
        return bool(column.groupby(self.codes).nunique().max() <= 1)

    def one_row_each(self, table: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
        """Return each cluster's value of some columns, from whichever of its rows has it."""
        for name in names:
            if len(split := np.flatnonzero(table[name].groupby(self.codes).nunique() > 1)):
                raise PmiError(
                    f"{name!r} describes a whole cluster, but differs within {self.name!r} "
                    f"{listing(self.labels[split])}. Give each cluster one value."
                )
        if not names:
            return pd.DataFrame(index=range(self.count))
        return table[list(names)].groupby(self.codes).first()

    def sums(self, values: Array) -> Array:
        """Sum the rows of a matrix within each cluster."""
        total = np.zeros((self.count, *values.shape[1:]))
        np.add.at(total, self.codes, values)
        return total

    def means(self, values: Array) -> Array:
        return self.sums(values) / self.sizes[:, None]

    def shared(self, totals: Array) -> Array:
        """Divide each cluster's total equally among its rows."""
        return (totals / self.sizes)[self.codes]
