"""`pmi.read_imputations`: find the layout of imputations that other software made."""

import glob
import os
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from pmi._errors import PmiError, listing
from pmi._files import readable
from pmi._typing import PathLike
from pmi.data._columns import check_columns, check_table
from pmi.data._frames import concatenate
from pmi.data._imputations import Imputations
from pmi.io._blocks import Blocks, Key
from pmi.io._reading._options import ReadOptions, option
from pmi.io._store import is_store, load
from pmi.io._tables import read_table

type Table = PathLike | pd.DataFrame

# By the column that numbers the imputations, in lower case: the one that numbers the rows.
_LONG = {".imp": ".id", "_mi_m": "_mi_id", "_mj": "_mi", "imputation_": ".id", "_imputation_": None}
# Ordinary words, which number imputations only if they divide the rows evenly.
_WORDS = ("imp", "implicate", "imputation")
_WIDE = re.compile(r"_(\d+)_(.+)")


def read_imputations(
    source: Table | Iterable[Table],
    *,
    original: Table | None = None,
    imputation: Hashable = None,
    id: Hashable | list[Hashable] = None,
    **options: Unpack[ReadOptions],
) -> Imputations:
    """Read imputations from mice, Stata, SPSS, SAS, Amelia or a survey, or a file saved by pmi.

    Parameters
    ----------
    source
        A file or a DataFrame in a long layout, or in Stata's wide one. Or a table for each
        imputation: a list, or a pattern such as "imp*.csv". Files sort as 1, 2, 10.
    original
        The incomplete table, if it is apart. With `id`, it supplies the rows and columns that
        `source` lacks. With no original, the missing cells are taken to be those that vary.
    imputation, id
        The columns that number the imputations and identify the rows, if their names are not the
        usual ones. `id` may be a list, such as `[".id", "visit"]`. With `id` alone, the rows of
        each id are its imputations in turn.
    options
        Those of `pmi.read_table`.
    """
    sources = expanded(source)
    if len(sources) == 1 and not isinstance(sources[0], pd.DataFrame):
        path = readable(sources[0])
        if is_store(path) or path.suffix == ".nc":
            given = {"original": original, "imputation": imputation, "id": id, **options}
            for name in (name for name, value in given.items() if value is not None):
                raise PmiError(f"{option(name)} does not apply to a file saved by pmi. Remove it.")
            return load(path)
    if all(isinstance(one, pd.DataFrame | None) for one in (*sources, original)):
        for name in (name for name, value in options.items() if value is not None):
            raise PmiError(f"{name}= applies to a file, and not to a DataFrame. Remove it.")
    tables = [_table(one, options) for one in sources]
    base = None if original is None else _table(original, options)
    what = "The table" if isinstance(sources[0], pd.DataFrame) else str(sources[0])
    if isinstance(id, list) and len(id) < 2:
        id = id[0] if id else None
    check_columns(
        [name for name in (imputation, *_names(id)) if name is not None],
        tables[0].columns,
        "id or imputation",
    )
    numbering = _numbering(tables[0]) if imputation is None else imputation
    if len(tables) > 1 and (
        numbering is None
        or (
            imputation is None and all(t.get(numbering, pd.Series()).nunique() <= 1 for t in tables)
        )
    ):
        blocks, partial = _of_tables(tables, id), False
    elif numbering is None and any(_WIDE.fullmatch(str(name)) for name in tables[0]):
        blocks, partial = _of_wide(tables[0], what), False
    else:
        blocks, partial = _of_long(_joined(tables, numbering), what, numbering, id)
    return blocks.imputations(what, base, partial=partial)


def _names(key: Key) -> list[Hashable]:
    return key if isinstance(key, list) else [key]


def _table(source: Table, options: ReadOptions) -> pd.DataFrame:
    return (
        check_table(source) if isinstance(source, pd.DataFrame) else read_table(source, **options)
    )


def expanded(source: Any) -> list[Any]:
    if isinstance(source, str | os.PathLike) and not Path(source).exists():
        source = glob.glob(os.path.expanduser(source)) or [source]
    if isinstance(source, str | os.PathLike | pd.DataFrame) or not isinstance(source, Iterable):
        return [source]
    if not (sources := list(source)):
        raise PmiError("The list of imputations is empty. Give a table or a file for each.")
    if not all(isinstance(one, str | os.PathLike) for one in sources):
        return sources
    if len(set(map(str, sources))) < len(sources):
        raise PmiError("A file is listed twice, so its imputation would count twice. Remove one.")
    return sorted(
        sources,
        key=lambda p: [int(t) if i % 2 else t for i, t in enumerate(re.split(r"([0-9]+)", str(p)))],
    )


def _of_tables(tables: list[pd.DataFrame], key: Key) -> Blocks:
    """One with more holes than all the others is the original, wherever it stands."""
    holes = [int(table.isna().sum().sum()) for table in tables]
    most = holes.index(max(holes))
    is_original = (
        holes[most] > 0
        and len(tables) > 2
        and len(set(holes[:most] + holes[most + 1 :])) == 1
        and holes.count(holes[most]) == 1
    )
    if is_original:
        tables = [tables[most], *tables[:most], *tables[most + 1 :]]
    numbering = [
        c
        for c in tables[-1]
        if str(c).lower() in (*_LONG, *_WORDS) and tables[-1][c].nunique() == 1
    ]
    own = next((name for name in (".id", "_mi_id") if key is None and name in tables[0]), None)
    blocks = {
        n: t.drop(columns=numbering, errors="ignore")
        for n, t in enumerate(tables, 0 if is_original else 1)
    }
    return Blocks(blocks, "table", own or key, own_key=own is not None)


def _joined(tables: list[pd.DataFrame], numbering: Hashable) -> pd.DataFrame:
    """Long tables that each hold some of the imputations."""
    if len(tables) == 1:
        return tables[0]
    if any(set(table) != set(tables[0]) for table in tables):
        raise PmiError("The long tables do not have the same columns. Export them alike.")
    numbers = pd.concat([table[numbering].drop_duplicates() for table in tables])
    if numbers.duplicated().any():
        raise PmiError(
            f"Several tables have {numbering} = {listing(numbers[numbers.duplicated()].unique())}. "
            "Number the imputations through, with one original."
        )
    return pd.DataFrame(
        {name: concatenate([table[name] for table in tables]) for name in tables[0]}
    )


def _of_wide(wide: pd.DataFrame, what: str) -> Blocks:
    """Stata keeps x with its holes, and its completions as _1_x, _2_x and so on."""
    found = {name: (int(m[1]), m[2]) for name in wide if (m := _WIDE.fullmatch(str(name)))}
    base = wide.drop(columns=[*found, "_mi_miss"], errors="ignore")
    numbers, imputed = (
        sorted({n for n, _ in found.values()}),
        dict.fromkeys(c for _, c in found.values()),
    )
    wanted = [name for column in imputed for name in (column, *(f"_{n}_{column}" for n in numbers))]
    if absent := [name for name in wanted if name not in wide]:
        raise PmiError(
            f"{what} is in Stata's wide layout, but lacks {listing(absent)}. Export it again."
        )
    blocks = {n: base.assign(**{c: wide[f"_{n}_{c}"] for c in imputed}) for n in numbers}
    for column in imputed:  # Each of Stata's variables has labels of its own, which must agree.
        joined = concatenate([block[column] for block in (base, *blocks.values())])
        if isinstance(joined.dtype, pd.CategoricalDtype):
            for block in (base, *blocks.values()):
                block[column] = block[column].cat.set_categories(joined.dtype.categories)
    return Blocks({0: base, **blocks}, "m", None, own_key=False)


def _of_long(long: pd.DataFrame, what: str, numbering: Hashable, key: Key) -> tuple[Blocks, bool]:
    """The blocks, and whether they may hold only the incomplete rows, as Stata's mlong does."""
    if numbering is None and key is None:
        raise PmiError(
            f"{what} has no '.imp' column, nor any other that is known to number imputations. Name "
            f"it with {option('imputation')}, or name with {option('id')} the column that repeats "
            "once for each. If it is an incomplete table, impute it first."
        )
    if numbering is None:
        numbers = long.groupby(key, sort=False, dropna=False, observed=True).cumcount() + 1
    else:
        numbers = _numbers(long[numbering])
        long = long.drop(columns=[numbering, "_mi_miss"], errors="ignore")
    # pmi's Stata export has .id as well, if the rows have labels of their own.
    usual = (".id", _LONG[lowered]) if (lowered := str(numbering).lower()) in _LONG else ()
    ids = [name for wanted in usual for name in long if str(name).lower() == wanted]
    own = ids[0] if key is None and ids else None
    long = long.drop(columns=[name for name in ids if name not in (own, *_names(key))])
    groups = long.groupby(numbers.to_numpy(dtype=int))
    blocks = {number: block.reset_index(drop=True) for number, block in groups}
    name = "row of its id" if numbering is None else str(numbering)
    return Blocks(
        blocks, name, own or key, own_key=own is not None
    ), numbering == "_mi_m" and 0 in blocks


def _numbering(long: pd.DataFrame) -> Hashable:
    by_lower = {str(name).lower(): name for name in long}
    known = [by_lower[name] for name in _LONG if name in by_lower]
    for name in (by_lower[word] for word in _WORDS if word in by_lower):
        sizes = long[name].value_counts()
        known += [name] if len(sizes) > 1 and sizes.min() > 0.9 * sizes.max() else []
    return known[0] if known else None


def _numbers(column: pd.Series) -> pd.Series:
    """SPSS labels its block 0 as the original data, and Amelia's may read imp1, imp2."""
    text = column.astype(str).str.replace(r"(?i)^original.*", "0", regex=True)
    numbers = pd.to_numeric(text.str.replace(r"(?i)^imp[a-z_ ]*", "", regex=True), errors="coerce")
    if len(bad := column[~((numbers >= 0) & (numbers % 1 == 0)).to_numpy()]):
        raise PmiError(
            f"{column.name!r} must number the imputations 0, 1, 2 and so on, but holds "
            f"{listing(bad.unique())}. Mend those rows."
        )
    return numbers
