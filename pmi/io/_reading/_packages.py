"""The files of Stata, SPSS, SAS and Parquet, which carry their own types."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import listing
from pmi.data._columns import is_numeric
from pmi.io import _times
from pmi.io._reading import _special_missing
from pmi.io._reading._options import Reading, option

PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "xport": "SAS", "sas7bdat": "SAS"}
EXPORTED = "Imputations from pmi; variable labels hold the true names"
"""The label of a file from `pmi.export`."""


def parquet(reading: Reading) -> pd.DataFrame:
    return pd.read_parquet(reading.path)


def labelled(reading: Reading, kind: str) -> pd.DataFrame:
    """Declared missing codes are missing, and value labels are categories."""
    import pyreadstat

    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if kind in ("dta", "sas7bdat"):
        options["user_missing"] = True
    if reading.options.get("encoding"):
        options["encoding"] = reading.options["encoding"]
    table, about = getattr(pyreadstat, f"read_{kind}")(str(reading.path), **options)
    labels = about.variable_value_labels
    if kind == "sas7bdat" and (catalogue := reading.path.with_suffix(".sas7bcat")).is_file():
        formats = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
        labels = {c: formats[f] for c, f in about.variable_to_label.items() if f in formats}
    tags = {}
    for name, column in table.items():
        if about.readstat_variable_types[name] == "string":
            column = column.mask(column == "")
        elif column.dtype.kind == "O":  # A letter among numbers is a special missing value.
            is_tag = column.map(lambda value: isinstance(value, str)).astype(bool)
            tags[name], column = column.where(is_tag), column.mask(is_tag).astype(float)
        column = column.mask(column.isin(reading.codes(name)))
        column = _times.decoded(column, PACKAGES[kind], about.original_variable_types[name] or "")
        ordered = (about.variable_measure or {}).get(name) == "ordinal"
        table[name] = with_labels(column, labels.get(name, {}), ordered, reading)
    table = _special_missing.settled(table, tags, labels, reading)
    if about.file_label == EXPORTED:
        table = table.rename(columns={k: v for k, v in about.column_names_to_labels.items() if v})
    return table


def with_labels(
    column: pd.Series, labels: Mapping[Any, str], ordered: bool, reading: Reading
) -> pd.Series:
    present = sorted(column.dropna().unique())
    named = [value for value in present if value in labels]
    if not named or reading.types.get(column.name) == "numeric":
        return plain(column)
    if len(named) < len(present) and column.name not in reading.types:
        shown = [f"{value} = {labels[value]}".replace(".0 =", " =") for value in named]
        reading.warn(
            f"{column.name!r} has labels for only some of its values ({listing(shown)}), and keeps "
            f"its codes. Declare missing ones with {option('na')}, or give its {option('types')}."
        )
        return plain(column)
    if dict(labels) == {0: "FALSE", 1: "TRUE"}:
        return column.astype("boolean" if column.hasnans else bool)
    codes = [str(value).removesuffix(".0") for value in present]
    names = [labels.get(value, code) for value, code in zip(present, codes, strict=True)]
    names = [
        f"{n} ({code})" if names.count(n) > 1 else n for n, code in zip(names, codes, strict=True)
    ]
    positions = pd.Index(present).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered), column.index)


def plain(column: pd.Series) -> pd.Series:
    """With the dtype that the same values have in a text file."""
    if column.dtype.kind == "b" or (
        column.dtype == object and column.notna().any() and column.dropna().map(type).eq(bool).all()
    ):
        return column.astype("boolean" if column.hasnans else bool)
    if column.dtype.kind in "iu" and (column.dropna().abs() >= 2**53).any():
        return column  # A float could not hold it.
    if is_numeric(column) or (column.dtype.kind not in "Mm" and column.isna().all()):
        values = column.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        with np.errstate(invalid="ignore"):
            whole = (values % 1 == 0).all() and (np.abs(values) < 2**53).all()
        return pd.Series(values.astype(np.int64) if whole else values, column.index)
    if pd.api.types.infer_dtype(column.dropna()) == "string":
        return column.astype(str).mask(column.isna())
    return column
