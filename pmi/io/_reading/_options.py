"""The options of `read_table`, and the record of how a file was read."""

import codecs
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd

from pmi._errors import PmiError, check_choice, check_count, warn
from pmi.data._columns import check_columns

type Spellings = str | float | Iterable[str | float] | Mapping[Hashable, Any]

TYPES = ("numeric", "categorical", "ordered", "text")


class ReadOptions(TypedDict, total=False):
    na: Spellings | None
    not_na: Spellings | None
    types: Mapping[str, str | Sequence[Any]] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: str | None
    empty_rows: str | None


def composed(text: str) -> str:
    """Return text in Unicode's composed form, so that é is one value however it was stored."""
    return unicodedata.normalize("NFC", text)


def option(name: str) -> str:
    """For a message that serves Python and the command line alike."""
    return f"{name}= (--{'type' if name == 'types' else name.replace('_', '-')})"


@dataclass
class Reading:
    """One file, the options that it is read with, and `notes` on what was found."""

    path: Path
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    stored_types: dict[str, Any] = field(default_factory=dict)
    """Those that `pmi.export` wrote into the file."""

    def __post_init__(self) -> None:
        if unknown := set(self.options) - set(ReadOptions.__annotations__):
            raise PmiError(f"{min(unknown)}= is no option for reading. See help(pmi.read_table).")
        given = self.options
        for name, choices in (("decimal", (".", ",")), ("empty_rows", ("drop", "keep"))):
            if given.get(name) is not None:
                check_choice(name, given.get(name), choices)
        if given.get("header") is not None:
            check_count("header", given["header"], 1)
        if (delimiter := given.get("delimiter")) is not None and (
            not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
        ):
            raise PmiError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
        try:
            b"".decode(codecs.lookup(given.get("encoding") or "utf-8").name)
        except (LookupError, TypeError):
            raise PmiError(
                f"The encoding {given['encoding']!r} is not known. Use a name such as 'cp1250'."
            ) from None
        if not isinstance(given.get("types") or {}, Mapping):
            raise PmiError("types must be a dict by column, such as {'region': 'categorical'}.")
        for kind in self.types.values():
            if not isinstance(kind, list | tuple):
                check_choice("type", kind, TYPES)

    @property
    def types(self) -> Mapping[str, Any]:
        return self.options.get("types") or {}

    def spellings(self, which: str, column: str) -> list[str]:
        """Those of `na` or `not_na` for one column. The key None stands for every column."""
        given: Any = self.options.get(which)
        parts = [given.get(None), given.get(column)] if isinstance(given, Mapping) else [given]
        lists = [[p] if isinstance(p, str) or not isinstance(p, Iterable) else p for p in parts]
        return [composed(str(one).strip()) for part in lists for one in part if one is not None]

    def codes(self, column: str) -> list[Any]:
        """Return a column's values of `na`, as text and also as numbers."""
        codes = self.spellings("na", column)
        return [*codes, *pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()]

    def check_names(self, columns: Iterable[str]) -> None:
        columns = list(columns)
        for name in ("na", "not_na", "types"):
            if isinstance(given := self.options.get(name), Mapping):
                check_columns([key for key in given if key is not None], columns, name)

    def allow_only(self, kind: str, *names: str) -> None:
        for name, value in self.options.items():
            if value is not None and name not in ("na", "types", *names):
                raise PmiError(f"{option(name)} does not apply to {kind}. Remove it.")

    def warn(self, message: str) -> None:
        self.notes.append(message)
        warn(f"{self.path.name}: {message}")
