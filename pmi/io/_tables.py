"""Read a delimited text file into a table, refusing what could be misread."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi._files import readable
from pmi._typing import PathLike

_MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", ".")
_BOOLEANS = {"TRUE": True, "True": True, "true": True}
_BOOLEANS |= {"FALSE": False, "False": False, "false": False}
_NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[Ii]nf)"
_IDS = ("", ".id", ".imp")
_QUOTED = "\x01"  # Marks the fields that were in quotes, which the csv module does not report.
_WITH_COMMA = "[+-]?[0-9][0-9. \u00a0\u202f]*,[0-9,.]*[0-9]"


def read_table(path: PathLike) -> pd.DataFrame:
    """Read a UTF-8 file with a header row, separated by commas, tabs, semicolons or bars.

    Blank, `NA`, `N/A`, `#N/A`, `NaN` and `.` are missing. A first column with no name, as R and
    pandas write, becomes the index if its values are unique. Where numbers are unquoted, as R
    writes them, a quoted column is text: a factor with the levels "1" and "2" stays one.
    """
    source = readable(path)
    header, records = _records(source)
    table = pd.DataFrame(records, columns=header, dtype=str)
    quoted = {name: table[name].str.startswith(_QUOTED) for name in header}
    quotes_mean_text = any(table[name].str.fullmatch(_NUMBER).any() for name in header)
    for name in header:
        text = table[name].str.removeprefix(_QUOTED).str.strip()
        bare = text[~quoted[name]]
        if (
            quotes_mean_text
            and name not in _IDS
            and quoted[name].any()
            and bare.isin(_MISSING).all()
        ):
            table[name] = _factor(text.where(quoted[name] & (text != "")))
        else:
            table[name] = _typed(text, source)
    if header[0] == "" and len(header) > 1:
        labels = table.pop("")
        if labels.is_unique and not labels.hasnans:
            return table.set_axis(pd.Index(labels).rename(None))
        table.insert(0, "", labels)
    return table


def _records(source: Path) -> tuple[list[str], list[list[str]]]:
    try:
        text = source.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise PmiError(f"{source} is not UTF-8 text. Save the table as 'CSV UTF-8' and try again.")
    first_line = re.sub(r'"[^"]*"', "", text.partition("\n")[0])
    delimiter = max(",\t;", key=first_line.count)
    if delimiter not in first_line and "|" in first_line:
        delimiter = "|"
    field = rf'(?<![^{delimiter}\r\n])"((?:[^"]|"")*)"'
    text = re.sub(field, rf'"{_QUOTED}\1"', text)
    reader = csv.reader(
        io.StringIO(text.rstrip("\r\n"), newline=""), delimiter=delimiter, strict=True
    )
    records: list[list[str]] = []
    try:
        header = [name.removeprefix(_QUOTED).strip() for name in next(reader, [])]
        for record in reader:
            if len(record) < 2 and not "".join(record).strip() and len(header) > 1:
                continue
            record = record or [""]
            if len(record) != len(header):
                raise PmiError(
                    f"Line {reader.line_num} of {source} has {counted(len(record), 'field')}, but "
                    f"the header has {len(header)}. The first line must name every column."
                )
            records.append(record)
    except csv.Error as error:
        raise PmiError(
            f"Line {reader.line_num} of {source} is not valid CSV ({error}). Check its quotes."
        ) from error
    if not records:
        raise PmiError(f"{source} has no rows of data. It needs a header and at least one row.")
    if repeated := sorted({name for name in header if header.count(name) > 1}):
        raise PmiError(f"{source} has several columns named {listing(repeated)}. Rename them.")
    return header, records


def _factor(text: pd.Series) -> pd.Series:
    """Labels that are numbers become categories in numeric order. Other text stays as it is."""
    labels = text.dropna().drop_duplicates()
    if not labels.str.fullmatch(_NUMBER).all():
        return text
    return text.astype(pd.CategoricalDtype(sorted(labels, key=float)))


def _typed(text: pd.Series, source: Path) -> pd.Series:
    text = text.mask(text.isin(_MISSING))
    observed = text.dropna()
    if len(observed) and observed.isin(list(_BOOLEANS)).all():
        return text.map(_BOOLEANS).astype("boolean" if text.hasnans else bool)
    numeric = observed.str.fullmatch(_NUMBER)
    if numeric.all():
        return _numbers(text, observed)
    words = observed[~numeric]
    if words.str.fullmatch(_WITH_COMMA).all():
        raise PmiError(
            f"Column {text.name!r} of {source} has numbers with commas, such as "
            f"{words.iloc[0]!r}. Save it with decimal points and no thousands separators."
        )
    # A few short codes such as 1, 2, 3+ are categories; many numbers beside few words are not.
    numbers = observed[numeric]
    measured = numbers.nunique() > 5 or numbers.str.contains(".", regex=False).any()
    strays = len(numbers) > len(words) and not words.str.contains("[0-9]").any()
    if strays or (measured and numbers.nunique() > words.nunique()):
        raise PmiError(
            f"Column {text.name!r} of {source} is numeric except for {listing(words.unique())}, "
            f"first in data row {words.index[0] + 1}. Write a missing value as NA or leave it "
            "blank; if the column is text, put all its values in quotes."
        )
    return text


def _numbers(text: pd.Series, observed: pd.Series) -> pd.Series:
    if len(observed) and observed.str.fullmatch(r"[+-]?[0-9]+").all():
        digits = observed.str.lstrip("+-").str.len().max()
        if digits > 18 or (digits > 15 and text.hasnans):
            return text  # An id too long for a number to hold exactly.
        if not text.hasnans:
            return pd.Series(text.to_numpy(dtype=object).astype(np.int64))
    return pd.Series(text.to_numpy(dtype=object, na_value=np.nan).astype(float))
