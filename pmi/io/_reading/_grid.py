"""Find the table in a grid of cells: its header, and the rows and columns that hold data."""

import collections
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi._limits import check_columns_read
from pmi.io._reading._options import Reading, composed, option

# A cell may begin with one of these: it was in quotes, or is a workbook's own number.
QUOTED, EXACT = "\x01", "\x02"
_PADDING = "\u200b\ufeff \t\r\n\u00a0\u202f\u2009\u3000"
_LOOKED_AT = 200
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Grid:
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None
    merged: Sequence[tuple[range, range]] = ()
    """The rows and the columns of each of a workbook's merged ranges."""


@dataclass(frozen=True)
class Cells:
    """Trimmed text, indexed by line, and where it was `quoted` or is an `exact` number."""

    text: pd.DataFrame
    quoted: pd.DataFrame
    exact: pd.DataFrame
    delimiter: str | None
    emptied: list[int]
    """The lines of the empty rows that were left out."""


def _plain(cell: str) -> str:
    return cell.lstrip(QUOTED + EXACT).strip(_PADDING)


def cells_of(grid: Grid, reading: Reading) -> Cells:
    position, width = _find_header(grid, reading)
    _fill_merged(grid, position, reading)
    header = [composed(_plain(cell)) for cell in grid.rows[position]]
    rows, lines = grid.rows[position + 1 :], grid.lines[position + 1 :]
    # R's write.table gives its row names no cell in the header.
    if len(header) == width - 1 and all(row[-1] for row in rows if len(row) == width):
        header.insert(0, "")
    check_columns_read(len(header), reading.path)
    delimited = np.array([len(row) >= len(header) for row in rows], dtype=bool)
    rows = _of_one_length(rows, lines, len(header), reading)
    raw = pd.DataFrame(rows, index=lines, columns=range(len(header)), dtype=str)
    text = raw.apply(lambda column: column.str.lstrip(QUOTED + EXACT).str.strip(_PADDING))
    filled = (text != "").to_numpy(dtype=bool).reshape(raw.shape)
    columns = np.flatnonzero(filled.any(axis=0) | np.array(header, dtype=bool))
    names, filled = [header[j] for j in columns], filled[:, columns]
    kept, emptied = _rows_of_data(text.iloc[:, columns], filled, delimited, lines, reading)
    if not kept.any():
        raise _no_rows(reading)
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise PmiError(
            f"{reading.path} has several columns named {listing(repeated)}. Rename them or, if "
            f"line {grid.lines[position]} is not the header, give {option('header')}."
        )
    raw, text = (t.iloc[np.flatnonzero(kept), columns].set_axis(names, axis=1) for t in (raw, text))
    quoted, exact = (
        raw.apply(lambda c, mark=mark: c.str.startswith(mark)) for mark in (QUOTED, EXACT)
    )
    _warn_of_strange_rows(text, grid.lines[position], reading)
    return Cells(text, quoted, exact, grid.delimiter, emptied)


def _fill_merged(grid: Grid, header: int, reading: Reading) -> None:
    """Give each cell of a merged range below the header its value, which only the first holds."""
    filled: collections.Counter[int] = collections.Counter()
    for rows, columns in grid.merged:
        first = grid.rows[rows[0]]
        if rows[0] <= header or not (value := first[columns[0]]):
            continue
        # Text alone on its line is a heading or a note, and no value of the columns that it spans.
        is_alone = sum(map(bool, first)) == 1 and not value.startswith(EXACT)
        for i, j in itertools.product(rows, columns[:1] if is_alone else columns):
            filled[j] += not grid.rows[i][j]
            grid.rows[i][j] = value
    if count := filled.total():
        names = [_plain(grid.rows[header][j]) for j in sorted(+filled)]
        reading.warn(
            f"{counted(count, 'merged cell')} of {listing(names)} took the value that is shown "
            "across them. If they are missing instead, unmerge them."
        )


def _no_rows(reading: Reading) -> PmiError:
    return PmiError(f"{reading.path} has no rows of data. It needs a header and at least one row.")


def _find_header(grid: Grid, reading: Reading) -> tuple[int, int]:
    """Its position, and the usual number of fields below it. A title names too few columns."""
    given, rows = (
        reading.options.get("header"),
        [[_plain(c) for c in r] for r in grid.rows[:_LOOKED_AT]],
    )
    solid = [i for i, row in enumerate(rows) if any(row)]
    if not solid:
        raise _no_rows(reading)
    if given is not None and given not in grid.lines:
        raise PmiError(f"{reading.path} has no row that ends on line {given}. Check the header's.")
    width = collections.Counter(len(rows[i]) for i in reversed(solid)).most_common(1)[0][0]
    if given is not None:
        return grid.lines.index(given), width
    counts = collections.Counter(
        j for i in solid if len(rows[i]) == width for j, cell in enumerate(rows[i]) if cell
    )
    # The first column may hold row names, and a sparse one stray notes: neither needs a name.
    used = sorted(counts)
    needed = [j for j in used[1:] if 2 * counts[j] > len(solid)] or used[1:] or used
    full = next(
        (i for i in solid if all(j < len(rows[i]) and rows[i][j] for j in needed)), solid[0]
    )
    if _has_numbers(rows[full]) or not any(_has_numbers(rows[i]) for i in solid if i > full):
        # That may be data already, below a header that lacks a name or is short by R's row names.
        full = next(
            (i for i in solid if i < full and sum(map(bool, rows[i])) > len(used) / 2), full
        )
    if skipped := [i for i in solid if i < full]:
        title = " ".join(filter(None, rows[skipped[0]]))[:60]
        message = f"The header is on line {grid.lines[full]}, below the title {title!r}."
        if any(sum(map(bool, rows[i])) > max(2, len(used) / 2) for i in skipped):
            reading.warn(f"{message} If that is the header, give {option('header')}.")
        else:
            reading.notes.append(message)
    return full, width


def _has_numbers(row: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in row)


def _of_one_length(
    rows: list[list[str]], lines: list[int], width: int, reading: Reading
) -> list[list[str]]:
    """Spare empty fields are dropped. A blank line, or a note below one, is padded."""
    fixed, odd = list(rows), [i for i, row in enumerate(rows) if len(row) != width]
    last = next(
        (
            i
            for i in reversed(range(len(rows)))
            if len(rows[i]) >= width and any(map(_plain, rows[i]))
        ),
        -1,
    )
    gap = next((i for i in range(last + 1, len(rows)) if not any(map(_plain, rows[i]))), len(rows))
    for i in odd:
        row = rows[i]
        if len(row) > width and not any(map(_plain, row[width:])):
            fixed[i] = row[:width]
        elif i > gap or not any(map(_plain, row)):
            fixed[i] = [" ".join(map(_plain, row)), *[""] * (width - 1)]
        else:
            raise PmiError(
                f"Line {lines[i]} of {reading.path} has {counted(len(row), 'field')}, but the "
                f"header has {width}. Mend that line, or give {option('header')} or "
                f"{option('delimiter')}."
            )
    return fixed


def _rows_of_data(
    text: pd.DataFrame,
    filled: np.ndarray,
    delimited: np.ndarray,
    lines: list[int],
    reading: Reading,
) -> tuple[np.ndarray, list[int]]:
    """A mask of the rows to keep, and the lines of the empty ones that are not kept."""
    kept, solid = np.ones(len(filled), dtype=bool), filled.any(axis=1)
    if filled.shape[1] < 2:
        return kept if reading.options.get("empty_rows") != "drop" else solid, []
    # Notes stand in the first column only, after the last empty row.
    last = np.flatnonzero(filled[:, 1:].any(axis=1)).max(initial=-1)
    gap = next((i for i in range(last + 1, len(filled)) if not solid[i]), len(filled))
    below = text.iloc[gap:, 0][solid[gap:]]
    is_prose = (
        len(below) and not _has_numbers(list(below)) and not below.isin(text.iloc[:gap, 0]).any()
    )
    if last >= 0 and is_prose and reading.options.get("empty_rows") != "keep":
        kept[gap:] = False
        reading.warn(
            f"The text below the table, from line {lines[gap + solid[gap:].argmax()]}, is left out."
        )
    if reading.options.get("empty_rows") == "keep":
        return kept, []
    if reading.options.get("empty_rows") is None and (~filled[kept & solid]).any(axis=0).all():
        # Every column has blank cells, so a row of them may well be a case with nothing observed.
        cases = ~solid & delimited & (np.arange(len(solid)) < last)
        if cases.any():
            reading.warn(
                f"{counted(int(cases.sum()), 'wholly empty row')} kept, with every cell missing "
                f"(line {listing(np.array(lines)[cases])}). If such rows are only spacing, set "
                f"{option('empty_rows')} to 'drop'."
            )
        solid = solid | cases
    return kept & solid, [lines[i] for i in np.flatnonzero(kept & ~solid)]


def _warn_of_strange_rows(text: pd.DataFrame, line: int, reading: Reading) -> None:
    names = [name for name in text if name]
    numbers = [name for name in names if _NUMBER.fullmatch(name)]
    counting = numbers in ([str(j + start) for j in range(len(numbers))] for start in (0, 1))
    if (
        2 * len(numbers) >= len(names) > 0
        and not counting
        and reading.options.get("header") is None
    ):
        reading.warn(
            f"Line {line} is taken as the header, but holds numbers: {listing(numbers)}. If it is "
            f"data, add a header; if not, {option('header')} silences this."
        )
    if re.fullmatch(r"(grand )?(totals?|sum|mean|average)\W*", text.iloc[-1, 0], re.IGNORECASE):
        reading.warn(
            f"Line {text.index[-1]} begins with {text.iloc[-1, 0]!r}, and is read as data. If it "
            "sums up the others, delete it."
        )
