"""What the user declares of a table's columns, and what they may have forgotten to."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi.data._columns import as_floats, is_numeric, with_holes
from pmi.io._reading._options import Reading, composed, option
from pmi.io._reading._spellings import composed_column, warn_of_text, without_unit

_CODE = re.compile(r"-(1|[789]|9+[789]|77+|88+)|9+|9+[78]|77+|88+")


def declared(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The table with the user's missing codes and types."""
    reading.check_names(map(str, table))
    for name in table:
        column = _without_codes(composed_column(table[name]), reading.spellings("na", str(name)))
        if str(name) in reading.types:
            column = _as_type(column, reading.types[str(name)], reading)
        elif (stored := reading.stored_types.get(str(name))) is not None:
            column = _as_stored(column, stored)
        if is_numeric(column):
            _warn_of_codes(column, reading)
        elif column.dtype.kind == "O" and str(name) not in reading.types:
            warn_of_text(column, reading)
        table[name] = column
    return table


def _without_codes(column: pd.Series, codes: list[str]) -> pd.Series:
    """-99 also stands for -99.0."""
    if not codes:
        return column
    if is_numeric(column):
        numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna()
        return with_holes(column, column.isin(numbers).to_numpy())
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in column.cat.categories if str(c) in codes])
    return column.mask(column.isin(codes))


def _labels(column: pd.Series) -> pd.Series:
    """Whole numbers keep their names whether or not the column has holes."""
    if (
        is_numeric(column)
        and np.isfinite(values := as_floats(column.dropna())).all()
        and not (values % 1).any()
    ):
        return column.astype("Int64").astype(object).mask(column.isna())
    return column


def _as_type(column: pd.Series, kind: str | Sequence[Any], reading: Reading) -> pd.Series:
    if kind == "numeric":
        if pd.api.types.infer_dtype(column.astype(object)) == "string":
            column = without_unit(column.astype(object))
        numbers = (
            column if is_numeric(column) else pd.to_numeric(column.astype(object), errors="coerce")
        )
        if len(words := column[numbers.isna() & column.notna()].unique()):
            raise PmiError(
                f"Column {column.name!r} of {reading.path} holds {listing(words)}, and so is not "
                f"numeric. Correct those, or declare them missing with {option('na')}."
            )
        return numbers if is_numeric(numbers) else pd.Series(as_floats(numbers), column.index)
    labels = _labels(column)
    if kind == "text":
        return labels.astype(str).mask(column.isna())
    if (
        kind == "ordered"
        and not is_numeric(column)
        and not isinstance(column.dtype, pd.CategoricalDtype)
    ):
        raise PmiError(
            f"The order of the levels of {column.name!r} is not known. List them from the lowest, "
            f"as types={{{column.name!r}: ['low', 'high']}} or --type '{column.name}=low<high'."
        )
    if isinstance(kind, str):
        return pd.Series(
            pd.Categorical(
                labels.infer_objects() if not labels.hasnans else labels, ordered=kind == "ordered"
            ),
            column.index,
        )
    text, levels = labels.astype(str).mask(column.isna()), [composed(str(level)) for level in kind]
    if len(unknown := text[text.notna() & ~text.isin(levels)].unique()) or len(set(levels)) < len(
        levels
    ):
        raise PmiError(
            f"The levels of {column.name!r} must each be listed once"
            + (f", but {listing(unknown)} is not among them." if len(unknown) else ".")
        )
    return text.astype(pd.CategoricalDtype(levels, ordered=True))


def _as_stored(column: pd.Series, stored: dict[str, Any]) -> pd.Series:
    """Unless the sheet was edited since, so that the stored levels no longer hold."""
    text = column.astype(object).map(str, na_action="ignore")
    if "levels" not in stored:
        return text.astype(str).mask(column.isna())
    levels = list(dict.fromkeys(map(composed, stored["levels"])))
    if not text.dropna().isin(levels).all():
        return column
    return text.astype(pd.CategoricalDtype(levels, ordered=bool(stored["ordered"])))


def _warn_of_codes(column: pd.Series, reading: Reading) -> None:
    """A value such as -99 or 999 that stands apart from all the others."""
    values = np.unique(as_floats(column.dropna()))
    kept = reading.spellings("not_na", str(column.name))
    ends = {
        v
        for v in (*values[:3], *values[-3:])
        if _CODE.fullmatch(f"{v:.15g}") and f"{v:.15g}" not in kept
    }
    codes: list[float] = []
    for side in (sorted(ends), sorted(ends, reverse=True)):
        for count in range(len(side), 0, -1):
            rest = values[~np.isin(values, [*side[:count], *codes])]
            if len(rest) > 1 and all(_stands_apart(code, rest) for code in side[:count]):
                codes += [code for code in side[:count] if code not in codes]
                break
    if codes:
        cells = counted(int(column.isin(codes).sum()), "cell")
        reading.warn(
            f"{column.name!r} has {listing(int(code) for code in codes)} in {cells}, apart from "
            f"its other values. If that means missing, declare it with {option('na')}; if not, "
            f"with {option('not_na')}."
        )


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    gap, span = max(rest[0] - code, code - rest[-1]), rest[-1] - rest[0]
    return bool(
        gap >= max(span, 3) or (code < 0 <= rest[0] and (code < -1 or rest[0] > 0.1 * span > 0.2))
    )
