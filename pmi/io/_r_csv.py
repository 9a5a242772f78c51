"""The long table as CSV for R, and the arguments with which `read.csv` keeps its meaning."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pmi._errors import listing, warn
from pmi.data._columns import is_logical, is_numeric
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of, long_blocks

# What R's type.convert() takes for a number or a logical value, with quotes or without.
_R_NUMBER = re.compile(
    r"\s*[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d*)?i?|0x[\da-f]+|inf|infinity|nan)\s*", re.IGNORECASE
)
_R_LOGICALS = {"T", "F", "TRUE", "FALSE", "True", "False", "true", "false"}
_R_RESERVED = (
    "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA NA_integer_ "
    "NA_real_ NA_character_"
)


def write_csv(imputations: Imputations, path: Path) -> None:
    """As R writes: text in quotes and NA bare. Beside a level "NA", a missing cell is blank."""
    contents = contents_of(imputations)
    levels = _text_values(contents)
    named_na = [name for name, values in levels.items() if "NA" in values]
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(long_blocks(contents)):
            if not number:
                file.write(",".join(_quoted(pd.Series(list(map(str, block))))) + "\n")
            first, *rest = (_cells(c).fillna("" if named_na else "NA") for _, c in block.items())
            file.write("\n".join(first.str.cat(rest, sep=",")) + "\n")
    _warn_of_read_csv([name for name, values in levels.items() if _r_converts(values)], named_na)


def _quoted(text: Any) -> Any:
    return '"' + text.str.replace('"', '""', regex=False) + '"'


def _cells(column: pd.Series) -> pd.Series:
    text = column.astype(object).map(str, na_action="ignore").astype(str).mask(column.isna())
    if is_logical(column):
        return text.str.upper()
    return text.str.replace("inf", "Inf", regex=False) if is_numeric(column) else _quoted(text)


def _text_values(contents: Contents) -> dict[str, set[str]]:
    found = {}
    for name, column in contents.table.items():
        parts = [column, contents.cells[name].values] if name in contents.cells else [column]
        if not is_numeric(parts[-1]) and not is_logical(parts[-1]):
            found[str(name)] = {value for part in parts for value in map(str, part.dropna())}
    return found


def _r_converts(values: set[str]) -> bool:
    rest = values - {"NA", ""}
    return bool(rest) and (rest <= _R_LOGICALS or all(map(_R_NUMBER.fullmatch, rest)))


def _r_name(name: str) -> str:
    """Return the name that `read.csv` gives a column, in quotes."""
    name = name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}"
    name = re.sub(r"[^\w.]", ".", name) + ("." if name in _R_RESERVED.split() else "")
    return json.dumps(name, ensure_ascii=False)


def _warn_of_read_csv(converted: list[str], named_na: list[str]) -> None:
    causes, arguments = [], ["path", "stringsAsFactors = TRUE"]
    if converted:
        causes.append(f"take the levels of {listing(converted)} for numbers or logical values")
    if named_na:
        causes.append(f"take the level 'NA' of {listing(named_na)} for missing, and drop its rows")
        arguments.append('na.strings = ""')
    if causes:
        classes = [f'{_r_name(name)} = "factor"' for name in dict.fromkeys(converted + named_na)]
        arguments.append(f"colClasses = c({', '.join(classes)})")
        warn(
            f"R's read.csv would {', and '.join(causes)}. In R, read the file with "
            f"read.csv({', '.join(arguments)})."
        )
