"""`pmi.read_table`: a table from a file of any supported kind, known by its content."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from typing import Unpack

import pandas as pd

from pmi._errors import PmiError
from pmi._files import readable
from pmi._typing import PathLike
from pmi.data._columns import check_table
from pmi.io._reading import _delimited, _packages, _r_data, _workbook
from pmi.io._reading._cell_types import typed_table
from pmi.io._reading._declarations import declared
from pmi.io._reading._grid import cells_of
from pmi.io._reading._options import Reading, ReadOptions, composed
from pmi.io._store import is_store

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY&SY" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAS = bytes(12) + b"\xc2\xea\x81\x60"
_PACKAGES = {
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*": "xport",
    _SAS: "sas7bdat",
}


def read_table(path: PathLike, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, Stata, SPSS, SAS or R data.

    Blank, `NA`, `N/A`, `#N/A`, `NaN` and `.` are missing, as are a file's own declared codes. Value
    labels become categories. Where a file could be read in two ways, the error or the warning
    names the option that settles it. `pmi.inspect(path)` shows how it was read.

    Parameters
    ----------
    na, not_na
        More values that mean missing, such as `[-99, "refused"]`, and values that do not, such as
        a level called `"NA"`. Either may be a dict by column. Stata's `".a"` to `".z"` are imputed
        if they are in `na`; in `not_na`, they get a column that marks them for `where=`.
    types
        By column: "numeric", "categorical", "ordered", "text", or the list of its ordered levels.
        "numeric" removes a unit that the numbers share, as in "39.1 mm".
    encoding, delimiter, decimal
        For text. Each is found from the file by default.
    header
        The number of the header's line, from 1. By default a title above it is skipped.
    sheet
        The sheet of a workbook, or the data frame of an R workspace, if there are several.
    empty_rows
        "drop" them, or "keep" them as rows with every cell missing. By default they are kept only
        between other rows, in a table whose every column has blank cells.
    """
    return read(Reading(readable(path), options))


def read(reading: Reading) -> pd.DataFrame:
    if is_store(reading.path):
        raise PmiError(
            f"{reading.path} is a netCDF or HDF5 file, and no table. If pmi saved it, it holds "
            "imputations: open it with pmi.load, or give it to `pmi pool`."
        )
    try:
        table = _by_content(reading)
    except (PmiError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library reports damage through its own exceptions.
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise PmiError(
            f"{reading.path} cannot be read ({reason}). It may be damaged, protected, or an "
            "archive to unpack. Save it again, as CSV if need be."
        ) from error
    table = table.rename(columns=lambda name: composed(name) if isinstance(name, str) else name)
    return declared(check_table(table, str(reading.path)), reading)


def _by_content(reading: Reading) -> pd.DataFrame:
    with reading.path.open("rb") as file:
        head = file.read(32)
    kind = next((kind for mark, kind in _PACKAGES.items() if head.startswith(mark)), None)
    suffix = reading.path.suffix.lower()
    if (suffix == ".dta" and head[2:3] == b"\x01") or suffix == ".por":  # These have no signature.
        kind = suffix[1:]
    if kind is not None:
        reading.allow_only(f"a {_packages.PACKAGES[kind]} file", "encoding", "not_na")
        reading.notes.append(f"A {_packages.PACKAGES[kind]} file.")
        return _packages.labelled(reading, kind)
    if head.startswith(b"PAR1"):
        reading.allow_only("a Parquet file", "not_na")
        reading.notes.append("A Parquet file.")
        return _packages.parquet(reading)
    content = reading.path.read_bytes()
    content = next(
        (unpack(content) for m, unpack in _COMPRESSED.items() if head.startswith(m)), content
    )
    if content.startswith((b"RDX", b"RDA2\n", b"RDA3\n", b"X\n\0\0")) and content[4:5] != b",":
        reading.allow_only("an R file", "encoding", "sheet", "not_na")
        reading.notes.append("An R data file.")
        return _r_data.table_of(content, reading, workspace=content.startswith(b"RD"))
    shared = "not_na", "decimal", "header", "empty_rows"
    if content.startswith(_WORKBOOKS):
        reading.allow_only("a workbook", "sheet", *shared)
        grid = _workbook.grid_of(content, reading)
    else:
        reading.allow_only("a text file", "encoding", "delimiter", *shared)
        grid = _delimited.grid_of(content, reading)
    return _with_row_names(typed_table(cells_of(grid, reading), reading), reading)


def _with_row_names(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """R and pandas write them as a first column with no name."""
    if (
        table.columns[0] != ""
        or table.shape[1] == 1
        or not table[""].is_unique
        or table[""].hasnans
    ):
        return table
    reading.notes.append("The first column has no name, and labels the rows.")
    return table.drop(columns="").set_axis(pd.Index(table[""]).rename(None))
