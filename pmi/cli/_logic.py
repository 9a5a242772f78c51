"""The options of `pmi impute` that say something of each of some columns, from their text."""

import csv
import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from pmi._errors import PmiError

if TYPE_CHECKING:
    import pandas as pd


def pairs(texts: list[str] | None, option: str) -> dict[Hashable, Any]:
    """Split each text at its first '='."""
    found: dict[Hashable, Any] = {}
    for text in texts or ():
        column, _, value = text.partition("=")
        if not column.strip() or not value.strip() or value.startswith("="):
            raise PmiError(f"{option} takes a column, '=', and what it is given, not {text!r}.")
        found[column.strip()] = value.strip()
    return found


def read_lists(texts: list[str] | None, option: str) -> dict[Hashable, Any]:
    """A name that has a comma goes between double quotes, as in a CSV file."""
    lists = pairs(texts, option).items()
    return {column: next(csv.reader([text], skipinitialspace=True)) for column, text in lists}


def read_masks(texts: list[str] | None, table: "pd.DataFrame") -> dict[Hashable, Any]:
    masks = pairs(texts, "--where")
    for column, mask in masks.items():
        if mask not in table:
            raise PmiError(f"--where gives {column!r} the mask {mask!r}, which is no column.")
    return {column: table[mask] for column, mask in masks.items()}


def read_applies(
    conditions: list[str] | None, constants: list[str] | None, table: "pd.DataFrame"
) -> dict[Hashable, Any]:
    applies = pairs(conditions, "--applies")
    for column, text in pairs(constants, "--otherwise").items():
        if column not in applies:
            raise PmiError(f"--otherwise names {column!r}, so give --applies its condition.")
        kind = table[column].dtype.kind if column in table else "O"
        value = _number(text) if kind in "iuf" else text
        if kind == "b":
            value = {"true": True, "false": False}.get(text.lower(), text)
        applies[column] = applies[column], value
    return applies


def read_censored(texts: list[str] | None, table: "pd.DataFrame") -> dict[Hashable, Any]:
    censored = {}
    for column, text in pairs(texts, "--censored").items():
        if len(ends := [end.strip() for end in text.split(":")]) != 2:
            raise PmiError(f"--censored takes COLUMN=LOW:HIGH, such as crp=0:0.5, not {text!r}.")
        censored[column] = tuple(
            end if end in table else _number(end) if end else None for end in ends
        )
    return censored


def read_level(text: str, table: "pd.DataFrame", column: str | None) -> Any:
    """Return the value of a column that some text spells, or else the text."""
    levels = table[column].dropna().unique().tolist() if column in table else []
    spelt = (one for one in levels if str(one).lower() == text.lower() or one == _number(text))
    return text if text in levels else next(spelt, text)


def read_deltas(texts: list[str] | None, table: "pd.DataFrame") -> dict[Hashable, Any]:
    deltas: dict[Hashable, Any] = {}
    for key, text in pairs(texts, "--delta").items():
        named = None if key in table else re.fullmatch(r"(.+?)\[(.+)\]", str(key))
        column = named[1] if named else key
        if column in deltas and not (named and isinstance(deltas[column], dict)):
            raise PmiError(f"--delta shifts {column!r} both as a whole and by level. Choose one.")
        if named:
            deltas.setdefault(column, {})[read_level(named[2], table, named[1])] = _number(text)
        else:
            deltas[column] = _number(text)
    return deltas


def _number(text: str) -> float | str:
    """Text that is no number is returned, for `pmi.impute` to refuse by name."""
    try:
        return float(text)
    except ValueError:
        return text
