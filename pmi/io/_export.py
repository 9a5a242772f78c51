"""`pmi.export`: imputations in the layouts that other software reads."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._files import replacing, writable
from pmi._typing import PathLike
from pmi.data._columns import as_floats, is_logical, is_numeric
from pmi.data._imputations import Imputations, contents_of
from pmi.io import _times
from pmi.io._r_csv import write_csv
from pmi.io._reading._packages import EXPORTED
from pmi.io._reading._workbook import TYPES_SHEET

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_575, 16_384, 32_767
# Words that Stata or SPSS keep for themselves.
_RESERVED = [
    "all",
    "and",
    "by",
    "eq",
    "ge",
    "gt",
    "le",
    "lt",
    "ne",
    "not",
    "or",
    "to",
    "with",
    "byte",
    "double",
    "float",
    "if",
    "in",
    "int",
    "long",
    "using",
    "strl",
]


def export(imputations: Imputations, path: PathLike) -> None:
    """Write every completed table, below the incomplete one, in the format that the name ends in.

    `.csv`, `.parquet` and `.xlsx` have mice's long layout, `.dta` Stata's flong and `.sav` SPSS's.
    `pmi.read_imputations` reads them all. None holds the posterior: `Imputations.save` does.
    """
    contents_of(imputations)
    writers: dict[str, Callable[[Imputations, Path], None]] = {
        ".csv": write_csv,
        ".dta": _stata,
        ".sav": _spss,
        ".parquet": _parquet,
        ".xlsx": _excel,
    }
    writable(path)
    if (suffix := Path(path).suffix.lower()) not in writers:
        raise PmiError(f"{path} names no format. End it in one of {listing(writers)}.")
    labels = [str(name) for name in contents_of(imputations).table]
    if len(set(labels)) < len(labels):
        raise PmiError("Two columns have labels that are the same as text. Rename one.")
    with replacing(path) as temporary:
        writers[suffix](imputations, temporary)


def _parquet(imputations: Imputations, path: Path) -> None:
    import pyarrow

    long = imputations.to_long().rename(columns=str)
    for name, column in long.items():
        # Parquet keeps categories only if they are text.
        if isinstance(column.dtype, pd.CategoricalDtype):
            long[name] = column.cat.rename_categories(list(map(str, column.cat.categories)))
        elif isinstance(column.dtype, pd.SparseDtype):
            long[name] = column.sparse.to_dense()
    try:
        long.to_parquet(path, index=False)
    except pyarrow.ArrowException as error:
        raise PmiError(
            f"Parquet cannot hold the table ({error}). Turn that column into text."
        ) from error


def _check_exact(long: pd.DataFrame, kind: str) -> None:
    """These formats hold finite doubles."""
    for name, column in long.items():
        limit = 2**53 if pd.api.types.infer_dtype(column.dropna()) == "integer" else 8e307
        if is_numeric(column) and (np.abs(as_floats(column)) >= limit).any():
            raise PmiError(
                f"{kind} cannot hold the infinite or very large values of {name!r}. Turn it into "
                "text, or export to CSV or Parquet."
            )


def _excel(imputations: Imputations, path: Path) -> None:
    import xlsxwriter

    table = contents_of(imputations).table
    if (imputations.m + 1) * len(table) > _EXCEL_ROWS or table.shape[1] + 2 > _EXCEL_COLUMNS:
        raise PmiError(
            f"A sheet holds {_EXCEL_ROWS:,} rows of {_EXCEL_COLUMNS:,} columns, which is too few. "
            "Export to CSV or Parquet."
        )
    long = imputations.to_long()
    _check_exact(long, "Excel")
    with path.open("wb") as file, xlsxwriter.Workbook(file) as book:
        sheet, types = book.add_worksheet("imputations"), book.add_worksheet(TYPES_SHEET)
        sheet.freeze_panes(1, 0)
        stored = [("column", "type")]

        def write_text(page: Any, row: int, column: int, text: str) -> None:
            """Never as a formula or a link, whatever it begins with."""
            if len(text) > _EXCEL_TEXT:
                raise PmiError(f"A cell of Excel holds {_EXCEL_TEXT:,} characters. Export to CSV.")
            page.write_string(row, column, text)

        for j, (name, column) in enumerate(long.items()):
            write_text(sheet, 0, j, str(name))
            is_boolean, is_number = is_logical(column), is_numeric(column)
            for i, value in column.dropna().items():
                if is_boolean:
                    sheet.write_boolean(i + 1, j, bool(value))
                elif is_number or (isinstance(value, float | int) and column.dtype == object):
                    sheet.write_number(i + 1, j, float(value))
                else:
                    write_text(sheet, i + 1, j, str(value))
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = {
                    "levels": list(map(str, column.cat.categories)),
                    "ordered": column.cat.ordered,
                }
                stored.append((str(name), json.dumps(levels)))
            elif isinstance(column.dtype, pd.StringDtype):
                stored.append((str(name), "{}"))
        for i, row in enumerate(stored):
            for j, text in enumerate(row):
                write_text(types, i, j, text)


def _stata(imputations: Imputations, path: Path) -> None:
    import pyreadstat

    long, rows = imputations.to_long(), len(contents_of(imputations).table)
    ids = long.pop(".id")
    long.insert(1, "_mi_id", np.tile(np.arange(1, rows + 1), imputations.m + 1))
    incomplete = contents_of(imputations).imputed_rows(list(contents_of(imputations).cells))
    long.insert(2, "_mi_miss", pd.Series(1.0 * incomplete))
    if not ids.equals(long["_mi_id"]):
        long.insert(3, ".id", ids)
    table, options = _labelled(long.rename(columns={".imp": "_mi_m"}), "Stata", 32, 3)
    _written("Stata", pyreadstat.write_dta, table, path, version=14, **options)


def _spss(imputations: Imputations, path: Path) -> None:
    import pyreadstat

    long = imputations.to_long().rename(columns={".imp": "Imputation_"})
    if np.array_equal(
        long[".id"][: len(contents_of(imputations).table)],
        1 + np.arange(len(contents_of(imputations).table)),
    ):
        del long[".id"]
    table, options = _labelled(long, "SPSS", 64, 1)
    ordinal = [
        new
        for new, (_, old) in zip(table, long.items(), strict=True)
        if getattr(old.dtype, "ordered", False)
    ]
    _written(
        "SPSS",
        pyreadstat.write_sav,
        table,
        path,
        variable_measure=dict.fromkeys(ordinal, "ordinal"),
        **options,
    )


def _written(
    kind: str, write: Callable[..., None], table: pd.DataFrame, path: Path, **options: Any
) -> None:
    import pyreadstat

    try:
        write(table, str(path), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise PmiError(
            f"{kind} cannot hold the table ({error}). Export to CSV or Parquet."
        ) from error


def _labelled(
    long: pd.DataFrame, kind: str, longest: int, own: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Categories as labelled codes, under legal names. The first `own` columns are the layout's."""
    if long.columns.has_duplicates:
        raise PmiError(
            f"{kind}'s layout needs the name {listing(long.columns[long.columns.duplicated()])}. "
            "Rename that column."
        )
    _check_exact(long, kind)
    columns: dict[str, pd.Series] = {}
    names: dict[str, str] = {}
    labels: dict[str, dict[int, str]] = {}
    formats: dict[str, str] = {}
    for position, (label, column) in enumerate(long.items()):
        has_levels = is_logical(column) or isinstance(column.dtype, pd.CategoricalDtype)
        # A set of labels is named for its column and its number, within the same limit.
        room = longest - has_levels * len(str(len(labels)))
        name = str(label) if position < own else _legal(str(label), room, columns, long)
        if name != str(label):
            names[name] = str(label)
        if is_logical(column):
            column, labels[name] = pd.Series(as_floats(column)), {0: "FALSE", 1: "TRUE"}
        elif isinstance(column.dtype, pd.CategoricalDtype):
            labels[name] = dict(enumerate(map(str, column.cat.categories), 1))
            column = (column.cat.codes + 1.0).mask(column.isna())
        elif is_numeric(column):
            column = pd.Series(as_floats(column))
        elif column.dtype.kind == "M" and _is_clock_time(column):
            column, formats[name] = _as_numbers(column, kind)
        else:
            column = column.astype(object).map(str, na_action="ignore").fillna("").astype(object)
        columns[name] = column
    texts = [*names.values(), *(level for levels in labels.values() for level in levels.values())]
    if too_long := [
        text for text in texts if len(text.encode()) > (80 if text in names.values() else 120)
    ]:
        raise PmiError(
            f"{kind} would cut short {listing(too_long, 1)}. Shorten it, or export to CSV."
        )
    return pd.DataFrame(columns), {
        "file_label": EXPORTED,
        "column_labels": names,
        "variable_value_labels": labels,
        "variable_format": formats,
    }


def _is_clock_time(times: pd.Series) -> bool:
    """A time with a zone is written as text, since these formats know no zones."""
    return all(isinstance(t, pd.Timestamp) and t.tz is None for t in times.dropna().head(1))


def _as_numbers(times: pd.Series, kind: str) -> tuple[pd.Series, str]:
    """pyreadstat would take every unit of time for nanoseconds."""
    numbers, display_format = _times.encoded(times, kind)
    if kind == "SPSS" and (numbers < 0).any():
        raise PmiError(f"SPSS has no date before 1582, as in {times.name!r}. Turn it into text.")
    if ((_times.decoded(numbers, kind, display_format) != times) & times.notna()).any():
        warn(
            f"{kind} rounds the times of {times.name!r} to about 10 microseconds. To keep every "
            "digit, export to Parquet."
        )
    return numbers, display_format


def _legal(label: str, longest: int, taken: dict[str, Any], long: pd.DataFrame) -> str:
    name = re.sub(r"\W", "_", label, flags=re.ASCII)
    if not re.match("[A-Za-z]", name) or name.lower() in _RESERVED or re.fullmatch(r"str\d+", name):
        name = f"v_{name}"
    stem, number = name[: longest - 4], 1
    name = name[:longest]
    while name.lower() in map(str.lower, taken) or (name != label and name in long):
        name, number = f"{stem}_{number}", number + 1
    return name
