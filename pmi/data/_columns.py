"""Tables and their columns: what a valid table is, and what kind of thing each column holds."""

import enum
import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from pmi._errors import PmiError, counted, listing, suggestion
from pmi._typing import Array

# Text with more distinct values than this is an id or free text, not a set of categories.
MAX_TEXT_LEVELS = 50

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[^\W\d]*\.?"
_TIME = r"[0-2]?\d:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?"
_DAYS = (
    r"\d{4}[-/.][01]?\d[-/.][0-3]?\d",
    r"[0-3]?\d[-/.][0-3]?\d[-/.](?:\d\d|\d{4})",
    r"[12]\d{3}[-/](?:0\d|1[0-2])|[01]?\d/[12]\d{3}",
    rf"(?:[0-3]?\d(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ,]*(?:\d\d|\d{{4}})",
    rf"{_MONTH} [0-3]?\d(?:st|nd|rd|th)?,? \d{{4}}",
)
_DATE_OR_TIME = re.compile(rf"(?:\w+,? )??(?:{'|'.join(_DAYS)})(?:[t ,:]+{_TIME})?|{_TIME}", re.I)


class Kind(enum.Enum):
    NUMERIC = "numeric"
    CATEGORICAL = "categorical"
    OTHER = "other"


def check_table(table: object, what: str = "The table") -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise PmiError(
            f"{what} must be a pandas DataFrame, not a {type(table).__name__}. "
            "Use pmi.read_table(path) for a file, or pandas.DataFrame(array) for an array."
        )
    if 0 in table.shape:
        raise PmiError(f"{what} is empty: it has shape {table.shape}. Check how it was read.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise PmiError(f"{what} has several columns named {listing(repeated)}. Rename them.")
    return table


def check_columns(names: Iterable[Hashable], known: Iterable[Hashable], asker: str) -> None:
    known = list(known)
    for name in names:
        if not isinstance(name, Hashable):
            raise PmiError(f"{asker} takes the name of a column, not a {type(name).__name__}.")
        if name not in known:
            raise PmiError(f"{asker} names {name!r}, which is no column. {suggestion(name, known)}")


def is_numeric(column: pd.Series) -> bool:
    """Real numbers, whether in a numeric dtype or held as Python objects. Booleans are not."""
    if column.dtype == object:
        return types.infer_dtype(column.dropna()) in _NUMBERS
    return types.is_integer_dtype(column.dtype) or types.is_float_dtype(column.dtype)


def is_logical(column: pd.Series) -> bool:
    """True and False, whether in a boolean dtype or held as Python objects."""
    if column.dtype == object:
        return types.infer_dtype(column.dropna()) == "boolean"
    return column.dtype.kind == "b"


def kind_of(column: pd.Series) -> Kind:
    """Numbers, categories, or anything else: ids, free text, dates."""
    if is_numeric(column):
        return Kind.NUMERIC
    if types.is_bool_dtype(column.dtype):
        return Kind.CATEGORICAL
    observed = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Kind.OTHER if len(observed) > 1 and observed.is_unique else Kind.CATEGORICAL
    if types.infer_dtype(observed) not in ("string", "boolean"):
        return Kind.OTHER
    few = observed.nunique() <= min(MAX_TEXT_LEVELS, max(2, len(observed) // 2))
    return Kind.CATEGORICAL if few else Kind.OTHER


def holds_dates(column: pd.Series) -> bool:
    """Whether it is text, and nearly all of its values are dates or times of day."""
    if isinstance(column.dtype, pd.CategoricalDtype) or types.infer_dtype(column) != "string":
        return False
    values = column.dropna().unique()[:1000]
    return sum(bool(_DATE_OR_TIME.fullmatch(value)) for value in values) > 0.9 * len(values)


def as_floats(column: pd.Series) -> Array:
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)


def observed_levels(column: pd.Series) -> Array:
    """The values that occur, in their categories' order or else sorted."""
    return pd.Categorical(column).remove_unused_categories().categories.to_numpy(dtype=object)


def level_codes(column: pd.Series, levels: Array) -> Array:
    """Positions in `levels`, and -1 for a missing cell."""
    codes = pd.Index(levels, dtype=object).get_indexer(column.to_numpy(dtype=object))
    if len(unknown := column[(codes < 0) & column.notna().to_numpy()].unique()):
        raise PmiError(
            f"{column.name!r} holds {listing(unknown)}, but the model knows only "
            f"{listing(levels, 20)}. Use those levels, or fit the model to all the rows."
        )
    return codes


def with_holes(column: pd.Series, mask: Array) -> pd.Series:
    """`column` with the masked cells missing, in a dtype that can say so without loss."""
    if not mask.any():
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        exact = column.dtype.kind != "b" and column.between(-(2**53), 2**53).all()
        column = column.astype(float) if exact else column.convert_dtypes()
    return column.mask(mask)


def as_mask(given: object, index: pd.Index, what: str) -> Array:
    """One boolean for each row. A Series is matched by label."""
    if isinstance(given, pd.Series) and not given.index.equals(index):
        given = given.reindex(index) if given.index.is_unique else None
    values = np.asarray(given)
    if values.shape != (len(index),) or types.infer_dtype(values, skipna=False) != "boolean":
        raise PmiError(f"{what} must be True or False for each of the table's {len(index):,} rows.")
    return values.astype(bool)


def describe_rows(index: pd.Index, positions: Array) -> str:
    """Count and name rows by their labels, for a message."""
    return f"{counted(len(positions), 'row')} (index {listing(index[positions].tolist())})"


def with_columns(table: pd.DataFrame, columns: Mapping[Hashable, Array]) -> pd.DataFrame:
    """A copy with new values in some columns, in their own dtypes where those can hold them."""
    table = table.copy()
    for name, values in columns.items():
        dtype = table[name].dtype
        table[name] = pd.array(values, dtype=float if dtype.kind in "iuf" else dtype)
    return table
