"""Completed columns as a model reads them: floats, or categories with one list of levels."""

import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._formulas._products import Products, is_native
from pmi.data._columns import check_table, describe_rows, is_numeric
from pmi.data._contents import Contents

_END = r"\s*(-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf))\s*"
_INTERVAL = re.compile(rf"[(\[]{_END},{_END}[)\]]", re.IGNORECASE)


def column_labels(contents: Contents) -> dict[str, Hashable]:
    """Column labels by the text that names them in a formula. Text labels win a tie."""
    labels = sorted(contents.table.columns, key=lambda label: isinstance(label, str))
    by_text = {str(label): label for label in labels}
    return {str(label): by_text[str(label)] for label in contents.table.columns}


def logical_columns(contents: Contents) -> set[str]:
    contents = contents.reference or contents
    dtypes = dict(contents.table.dtypes.items())
    dtypes |= {label: cells.values.dtype for label, cells in contents.cells.items()}
    return {str(label) for label, dtype in dtypes.items() if dtype.kind == "b"}


class Variables:
    """`as_levels` are only ever used as categories, so whole numbers stay whole in their names."""

    def __init__(
        self, contents: Contents, names: Sequence[str], as_levels: Collection[str] = ()
    ) -> None:
        self._contents = contents
        known = column_labels(contents)
        self._labels = {name: known[name] for name in names}
        self._dtypes = {name: self._dtype(name, name in as_levels) for name in names}

    def imputed_rows(self, names: Collection[str] | None = None) -> Array:
        names = self._labels if names is None else names
        return self._contents.imputed_rows([self._labels[name] for name in names])

    def is_float(self, name: str) -> bool:
        return self._dtypes[name] is float

    def is_imputed(self, name: str) -> bool:
        return self._labels[name] in self._contents.cells

    def cells(self, name: str) -> tuple[Array, Array] | None:
        """An imputed column's rows and (m, cells) values, if it holds NumPy's own numbers."""
        cells = self._contents.cells[self._labels[name]]
        if not self.is_float(name) or not is_native(cells.values.dtype):
            return None
        return cells.rows, cells.values.to_numpy().reshape(self._contents.m, len(cells.rows))

    def products(self, terms: Sequence[tuple[str, ...]], rows: Array) -> Products:
        return Products(self._contents, self._labels, terms, rows)

    def frame(
        self, rows: Array, imputations: Sequence[int], names: Collection[str] | None = None
    ) -> pd.DataFrame:
        """The given rows, in each of the imputations in turn."""
        columns = {}
        for name in self._labels if names is None else names:
            column = self._contents.column(self._labels[name], rows, imputations)
            dtype = self._dtypes[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.set_categories(dtype.categories)
            columns[name] = column.astype(dtype)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows) * len(imputations)), copy=False)

    def conform(self, new: pd.DataFrame) -> pd.DataFrame:
        """Rows from elsewhere, with the types and levels that the model was fitted to."""
        check_table(new, "The new table")
        columns = {}
        for name, label in self._labels.items():
            if label not in new or new[label].hasnans:
                raise PmiError(f"The new table needs a column {name!r} with a value in every row.")
            column, dtype = new[label].reset_index(drop=True), self._dtypes[name]
            if isinstance(dtype, pd.CategoricalDtype):
                column = column.astype(object)
                if len(unknown := column[~column.isin(dtype.categories)].unique()):
                    raise PmiError(
                        f"{name!r} is {listing(unknown)} in the new table, but the model knows "
                        f"only {listing(dtype.categories, 20)}. Use those levels."
                    )
            elif column.dtype.kind != "b" and not is_numeric(column):
                raise PmiError(f"{name!r} must be numeric in the new table, as in the imputations.")
            columns[name] = column.astype(dtype)
            if not (columns[name] == column).all():
                raise PmiError(f"{name!r} has values in the new table that are none of its levels.")
        return pd.DataFrame(columns, index=pd.RangeIndex(len(new)))

    def _dtype(self, name: str, as_levels: bool) -> Any:
        contents, label = self._contents.reference or self._contents, self._labels[name]
        if len(holes := contents.holes(label)):
            raise PmiError(
                f"{name!r} is still missing in {describe_rows(contents.table.index, holes)}, and "
                "no row is dropped silently. Impute it, or remove those rows before imputing."
            )
        column = contents.table[label]
        imputed = contents.cells[label].values if label in contents.cells else column.iloc[:0]
        if is_numeric(imputed if len(imputed) else column) or types.is_bool_dtype(imputed.dtype):
            # Floats, because integers overflow in powers and booleans add as 'or'.
            whole = {"i": np.int64, "u": np.uint64, "b": bool}.get(imputed.dtype.kind, float)
            return whole if as_levels else float
        present = pd.concat([column.dropna().drop_duplicates(), imputed.drop_duplicates()])
        if not set(imputed.unique()) <= set(column.unique()):
            _refuse_shifting_bins(name, present.unique())
        if isinstance(imputed.dtype, pd.CategoricalDtype):
            levels = imputed.dtype.categories
            return pd.CategoricalDtype(levels[levels.isin(present)], imputed.dtype.ordered)
        if types.infer_dtype(present) not in ("string", "boolean") and not as_levels:
            raise PmiError(
                f"{name!r} holds {types.infer_dtype(present)} values, which are neither numbers "
                f"nor categories. Derive a number with imp.assign, or write C({name}) for levels."
            )
        return pd.CategoricalDtype(pd.Categorical(present).categories)


def _refuse_shifting_bins(name: str, levels: Iterable[object]) -> None:
    """pandas' qcut and R's cut name each bin by its ends, which follow the imputed values."""
    found = [match for level in levels if (match := _INTERVAL.fullmatch(str(level)))]
    bins = sorted((float(match[1]), float(match[2]), match[0]) for match in found)
    for (_, end, first), (start, _, second) in itertools.pairwise(bins):
        if start < end:
            raise PmiError(
                f"The cut points of {name!r} differ between imputations, as in {first} and "
                f"{second}. Name the bins alike with labels=, or cut at fixed points."
            )
