"""The options for reading files, which every command that takes one shares."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pmi

if TYPE_CHECKING:
    import pandas as pd


def _option(kind: Any, meaning: str, *flags: str) -> Any:
    return Annotated[kind | None, typer.Option(*flags, help=meaning, show_default=False)]


_OF_TABLES = {
    "na": _option(list[str], "A value that means missing, as -99 or age=-99. Repeatable."),
    "not_na": _option(list[str], "One that does not, as NA or region=NA. Repeatable."),
    "types": _option(
        list[str],
        "COLUMN=numeric, categorical, ordered or text; or its levels, as 'grade=low<high'. "
        "Repeatable.",
        "--type",
    ),
    "encoding": _option(str, "Of a text file, such as cp1250."),
    "delimiter": _option(str, "Of a text file: one character, or tab."),
    "decimal": _option(str, "The decimal mark: a point or a comma."),
    "header": _option(int, "The header's line, from 1."),
    "sheet": _option(str, "The sheet of a workbook, or the data frame of an R workspace."),
    "empty_rows": _option(str, "drop or keep."),
}
_OF_LAYOUTS = {
    "original": _option(Path, "The incomplete table, if it is a separate file."),
    "imputation": _option(str, "The column that numbers the imputations, if unusually named."),
    "id": _option(list[str], "The column that identifies the rows. Repeat it for several."),
}


@dataclass(frozen=True)
class Reader:
    options: dict[str, Any]
    layout: dict[str, Any]

    def table(self, path: Path | str) -> "pd.DataFrame":
        return pmi.read_table(path, **self.options)

    def imputations(self, path: Path) -> "pmi.Imputations":
        return pmi.read_imputations(path, **self.layout, **self.options)

    def inputs(self, path: Path) -> list[Path]:
        """Every file that `imputations` reads."""
        from pmi.io._layouts import expanded

        return [*map(Path, expanded(path)), *filter(None, [self.layout.get("original")])]


def reading(*, layouts: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Put the options in place of a command's parameter `read`, which gets a `Reader`."""
    added = _OF_TABLES | (_OF_LAYOUTS if layouts else {})

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {name: value for name in added if (value := arguments.pop(name)) is not None}
            layout = {name: given.pop(name) for name in _OF_LAYOUTS if name in given}
            command(read=Reader(_parsed(given), layout), **arguments)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "read"]
        kind = inspect.Parameter.KEYWORD_ONLY
        more = [inspect.Parameter(n, kind, default=None, annotation=a) for n, a in added.items()]
        signature = inspect.Signature([*own, *more])
        vars(run)["__signature__"] = signature
        run.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        return run

    return decorate


def _parsed(given: dict[str, Any]) -> dict[str, Any]:
    for name in {"na", "not_na"} & set(given):
        by_column: dict[str | None, list[str]] = {}
        for text in given[name]:
            column, _, value = text.rpartition("=")
            by_column.setdefault(column or None, []).append(value)
        given[name] = by_column
    if "types" in given:
        if bad := [text for text in given["types"] if not text.partition("=")[2]]:
            raise pmi.PmiError(
                f"--type takes COLUMN=TYPE, such as region=categorical, not {bad[0]!r}."
            )
        pairs = (text.partition("=")[::2] for text in given["types"])
        given["types"] = {
            c: [level.strip() for level in k.split("<")] if "<" in k else k for c, k in pairs
        }
    if given.get("delimiter") in ("tab", r"\t"):
        given["delimiter"] = "\t"
    return given
