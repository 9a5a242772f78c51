"""Which columns of a table are modelled, and which are only carried along."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from pmi import _limits
from pmi._errors import PmiError, listing, warn
from pmi.data._columns import (
    Kind,
    as_floats,
    check_columns,
    check_table,
    describe_rows,
    holds_dates,
    is_numeric,
    kind_of,
)

_MOST_TEXT_LEVELS = 500
_ROWS_PER_LEVEL = 3
# Of rows times levels, which is the cost of a sweep.
_MOST_TEXT_CELLS = 2_000_000


def as_labels(names: Iterable[Hashable] | Hashable) -> list[Hashable]:
    """Return None, one column label or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def check_finite(column: pd.Series) -> None:
    if is_numeric(column) and len(rows := np.flatnonzero(np.isinf(as_floats(column)))):
        raise PmiError(
            f"{column.name!r} is infinite in {describe_rows(column.index, rows)}. "
            "Replace those values, with NaN if they are to be imputed."
        )


def check_size(modelled: pd.DataFrame, m: int, identifiers: Collection[Hashable]) -> None:
    holes = modelled.isna().sum()
    _limits.check(m, _limits.IMPUTATIONS, "m is", "From 20 to a few hundred is usual.")
    _limits.check(m * int(holes.sum()), _limits.CELLS, "m times the missing cells is", "Lower m.")
    fewer = "Exclude those that no analysis needs."
    _limits.check(
        int((holes > 0).sum()), _limits.INCOMPLETE_COLUMNS, "The incomplete columns number", fewer
    )
    widths = {
        n: 1 if is_numeric(c) or n in identifiers else c.nunique() for n, c in modelled.items()
    }
    widest = max(widths, key=widths.__getitem__)
    fewer += f" {widest!r} has {widths[widest]:,} levels: is it a cluster or an id?" * (
        widths[widest] > 100
    )
    _limits.check(
        sum(widths.values()), _limits.PREDICTORS, "The columns and levels to model number", fewer
    )
    _limits.check(
        len(modelled) * sum(widths.values()),
        _limits.CELLS,
        "Rows times columns and levels is",
        fewer,
    )


def is_modelled(column: pd.Series) -> bool:
    """Text with many levels predicts nothing, but its own cells are imputed if the levels recur."""
    if holds_dates(column):
        return False
    if kind_of(column) is not Kind.OTHER:
        return True
    observed = column.dropna()
    if not column.hasnans or types.infer_dtype(observed) != "string":
        return False
    most = min(_MOST_TEXT_LEVELS, len(observed) / _ROWS_PER_LEVEL, _MOST_TEXT_CELLS / len(column))
    return observed.nunique() <= most


def modelled_columns(
    table: pd.DataFrame,
    exclude: Iterable[Hashable] | Hashable,
    identifiers: Collection[Hashable] = (),
    of_logic: Collection[Hashable] = (),
) -> pd.DataFrame:
    """The `identifiers` are kept whatever they hold. Those `of_logic` may be empty too."""
    if ".imp" in check_table(table):
        raise PmiError(
            "The table has an '.imp' column, so it holds imputations already. Pool or test it "
            "as it is, through pmi.read_imputations; to impute anew, keep block 0 and drop '.imp'."
        )
    exclude = as_labels(exclude)
    check_columns(exclude, table.columns, "exclude")
    check_columns(identifiers, table.columns, "cluster")
    if both := [name for name in identifiers if name in exclude]:
        raise PmiError(f"The model needs {listing(both)}, which exclude names. Remove it there.")
    kept: list[Hashable] = []
    carried: list[Hashable] = []
    for name in (name for name in table if name not in exclude):
        column = table[name]
        if name in of_logic:
            kept.append(name)
            continue
        if column.isna().all():
            raise PmiError(f"{name!r} has no observed value to learn from. Drop or exclude it.")
        check_finite(column)
        (kept if name in identifiers or is_modelled(column) else carried).append(name)
    categorical = [name for name in carried if isinstance(table[name].dtype, pd.CategoricalDtype)]
    if categorical:
        warn(
            f"Carried along but not modelled, as no level occurs twice: {listing(categorical, 20)}."
            f"{_left_missing(table, categorical)} To use such a column, merge its levels; to "
            "silence this, exclude it."
        )
    if others := [name for name in carried if name not in categorical]:
        warn(
            f"Carried along but not modelled, as ids, free text or dates: {listing(others, 20)}."
            f"{_left_missing(table, others)} To use such a column, make it numeric or categorical; "
            "to silence this, exclude it."
        )
    return table[kept]


def _left_missing(table: pd.DataFrame, names: list[Hashable]) -> str:
    holes = [name for name in names if table[name].hasnans]
    return f" The missing cells of {listing(holes)} stay missing." if holes else ""
