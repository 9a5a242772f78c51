"""Text that is spelt in several ways, or that holds numbers with their unit."""

import re

import pandas as pd

from pmi._errors import listing
from pmi.data._columns import Kind, holds_dates, kind_of
from pmi.io._reading._numbers import PATTERNS
from pmi.io._reading._options import Reading, composed, option

_NUMBER = "|".join(f"(?:{pattern})" for pattern in PATTERNS.values())
_CURRENCY = "[$€£¥₹]"
_UNIT = rf"(?:{_CURRENCY}|[%‰°'\"]|[^\W\d_])[\w%°/^*·.]{{0,11}}"
_WITH_UNIT = re.compile(rf"(-?)({_CURRENCY}?)\s?({_NUMBER})\s?({_UNIT})?")
_ORDINALS = ("st", "nd", "rd", "th")
_MOST_UNITS = 3
# So few values with a unit, such as three doses, are as likely to be meant as levels.
_FEW_VALUES = 5


def composed_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.cat.categories if is_categorical else column.dropna()
    if pd.api.types.infer_dtype(values) != "string":
        return column
    forms = {text: composed(text) for text in values.unique()}
    if all(old == new for old, new in forms.items()):
        return column
    levels = list(dict.fromkeys(forms.values()))
    dtype = pd.CategoricalDtype(levels, column.cat.ordered) if is_categorical else column.dtype
    return column.astype(object).map(forms).astype(dtype)


def _split_units(values: pd.Series) -> pd.DataFrame:
    """Return the number and the unit of each value that has both."""
    matches = {value: match for value in values if (match := _WITH_UNIT.fullmatch(value))}
    parts = {value: (m[1] + m[3], m[2] + (m[4] or "")) for value, m in matches.items()}
    found = pd.DataFrame.from_dict(parts, orient="index", columns=["number", "unit"])
    return found[~found.unit.isin(["", *_ORDINALS])]


def without_unit(text: pd.Series) -> pd.Series:
    """Remove the unit from a column's numbers, if they have just one."""
    parts = _split_units(pd.Series(text.dropna().unique()))
    if parts.unit.nunique() != 1:
        return text
    return text.mask(text.isin(parts.index), text.map(parts.number))


def warn_of_text(column: pd.Series, reading: Reading) -> None:
    values = pd.Series(column.dropna().unique())
    if pd.api.types.infer_dtype(values.astype(object)) != "string":
        return
    if not isinstance(column.dtype, pd.CategoricalDtype) or len(values) > _FEW_VALUES:
        _warn_of_units(column, values.astype(str)[:1000], reading)
    if kind_of(column) is Kind.CATEGORICAL:
        _warn_of_spellings(column, values.astype(str), reading)


def _warn_of_units(column: pd.Series, values: pd.Series, reading: Reading) -> None:
    parts = _split_units(values)
    if len(parts) <= 0.8 * len(values) or parts.unit.nunique() > _MOST_UNITS or holds_dates(column):
        return
    is_amount = parts.unit.str.fullmatch(f"{_CURRENCY}|%").all()
    if len(parts) > _FEW_VALUES or is_amount or parts.number.str.contains("[.,]").any():
        remedy = f"make it 'numeric' with {option('types')}, which removes the unit"
        if parts.unit.nunique() > 1:
            remedy = f"convert {listing(parts.unit.unique())} to one unit, and {remedy}"
        reading.warn(
            f"{column.name!r} is read as categories or text, because of the unit in "
            f"{listing(parts.index[:3])}. If it is a measurement, {remedy}."
        )


def _warn_of_spellings(column: pd.Series, levels: pd.Series, reading: Reading) -> None:
    """Find levels that differ only in case, in width, in spacing or in a final stop."""
    keys = levels.str.normalize("NFKC").str.split().str.join(" ").str.rstrip(".。")
    # Short codes such as aa, Aa and AA differ by their case on purpose.
    keys = keys.mask(keys.str.len() > 2, keys.str.casefold())
    if len(alike := levels[keys.duplicated(keep=False) & (keys != "")]):
        reading.warn(
            f"{column.name!r} has the separate levels {listing(alike.sort_values())}. If they are "
            "one, spell them alike."
        )
