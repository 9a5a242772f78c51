"""A sheet of a workbook as a grid of cells."""

import datetime
import io
import json
import zipfile
from typing import Any

from pmi._errors import PmiError, counted, listing, suggestion
from pmi.io._reading._formula_cells import FormulaCells, formula_cells, position_of
from pmi.io._reading._grid import EXACT, QUOTED, Grid
from pmi.io._reading._options import Reading, option

TYPES_SHEET = "pmi types"
"""Written by `pmi.export`: a row for each column whose type its cells would not show."""


def grid_of(content: bytes, reading: Reading) -> Grid:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names, wanted = [n for n in book.sheet_names if n != TYPES_SHEET], reading.options.get("sheet")
    if wanted is not None and wanted not in names:
        raise PmiError(
            f"{reading.path} has no sheet {wanted!r}. {suggestion(wanted, names, 'sheets')}"
        )
    sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted else names)}
    tables = [name for name, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    tables = tables or [name for name, sheet in sheets.items() if sheet.height] or list(sheets)[:1]
    if len(tables) > 1:
        raise PmiError(
            f"{reading.path} has tables on the sheets {listing(tables, 12)}. Choose one with "
            f"{option('sheet')}."
        )
    reading.notes.append(f"Sheet {tables[0]!r} of a workbook.")
    sheet, own = sheets[tables[0]], TYPES_SHEET in book.sheet_names
    if own:
        stored = book.get_sheet_by_name(TYPES_SHEET).to_python()[1:]
        reading.stored_types = {str(row[0]): json.loads(str(row[1])) for row in stored}
    rows = [[_text(cell, own) for cell in row] for row in sheet.to_python()]
    top, left = sheet.start or (0, 0)
    _blank_formulas(rows, formula_cells(content, tables[0]), top, left, reading)
    spans = [
        (
            range(i - top, min(k + 1 - top, len(rows))),
            range(j - left, min(n + 1 - left, sheet.width)),
        )
        for (i, j), (k, n) in sheet.merged_cell_ranges or ()
        if i >= top and j >= left
    ]
    if (
        sheet.merged_cell_ranges is None
        and content.startswith(b"PK")
        and any("" in row for row in rows)
    ):
        _warn_of_unseen_merges(content, reading)
    merged = [span for span in spans if all(span)]
    return Grid(rows, list(range(top + 1, top + 1 + len(rows))), None, merged)


def _blank_formulas(
    rows: list[list[str]], cells: FormulaCells, top: int, left: int, reading: Reading
) -> None:
    for i, j in filter(None, map(position_of, cells.not_computed)):
        if 0 <= i - top < len(rows) and 0 <= j - left < len(rows[0]):
            rows[i - top][j - left] = ""
    if count := len(cells.not_computed):
        reading.warn(
            f"{counted(count, 'formula')} with no computed value ({listing(cells.not_computed)}) "
            "read as missing. Open the file in a spreadsheet and save it, so that they get one."
        )
    if count := len(cells.errors):
        reading.warn(
            f"{counted(count, 'cell')} with an error such as #DIV/0! ({listing(cells.errors)}) "
            "read as missing. Mend those formulas, or make them give NA()."
        )


def _warn_of_unseen_merges(content: bytes, reading: Reading) -> None:
    """calamine knows the merged cells of .xlsx and .xls files only."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        is_open_document = "content.xml" in archive.namelist()
        if is_open_document and b"covered-table-cell" not in archive.read("content.xml"):
            return
    reading.warn(
        "In this format, all but the first of any merged cells are read as missing. To have them "
        "filled, save the file as .xlsx."
    )


def _text(cell: Any, own: bool) -> str:
    """A workbook's text may be a number that was typed or pasted as text, unless pmi wrote it."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float | int):
        return EXACT + (str(int(cell)) if cell % 1 == 0 and abs(cell) < 1e15 else repr(cell))
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return str(cell)
    return QUOTED + cell if own and cell else cell
