"""Imputations as an xarray DataTree, which is also the layout of the saved file.

docs/files.md describes the format. Any change to it needs a new FORMAT_VERSION, a migration in
`pmi.io._store`, and a saved file in tests/fixtures.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmi._errors import PmiError
from pmi._version import __version__
from pmi.data import _codec, _json_values
from pmi.data._cells import Cells
from pmi.data._contents import Contents
from pmi.data._provenance import Provenance

FORMAT_NAME = "pmi-imputations"
FORMAT_VERSION = 2

_OWN_GROUPS = ("/", "observed_data", "posterior_predictive", "constant_data")
_DIMENSIONS = ("row", "imputation", "chain", "draw")


def variable_names(labels: Iterable[Hashable]) -> list[str]:
    """Names that netCDF and xarray accept: the label itself wherever that will do."""
    labels = list(labels)
    taken = set(_DIMENSIONS)
    names = []
    for label in labels:
        name = re.sub(r"[^\w .-]|^[ ._-]| $", "_", str(label))[:60] or "_"
        # netCDF reserves names such as _FillValue and _nc4_non_coord_.
        name = f"column{name}" if name.startswith("_") else name
        while {name, f"{name}_row"} & taken or (name != label and name in labels):
            name += "_"
        taken |= {name, f"{name}_row"}
        names.append(name)
    return names


def to_tree(contents: Contents) -> xr.DataTree:
    return xr.DataTree.from_dict({n: g.copy(deep=True) for n, g in to_groups(contents).items()})


def to_groups(contents: Contents) -> dict[str, xr.Dataset]:
    """The tree's nodes, as views of the contents.

    Saving and loading go by these, since a tree's cycles keep its arrays alive after their use.
    """
    table, m = contents.table, contents.m
    names = variable_names(table.columns)
    observed, drawn = {}, {}
    coordinates: dict[str, Any] = {"imputation": np.arange(1, m + 1)}
    for label, name in zip(table.columns, names, strict=True):
        what = f"Column {label!r}"
        if label not in contents.cells:
            observed[name] = xr.Variable("row", *_encode(table[label], what))
            continue
        cells = contents.cells[label]
        (values, attrs), (imputed, imputed_attrs) = _encode_pair(table[label], cells.values, what)
        observed[name] = xr.Variable("row", values, attrs)
        dims = ("imputation", f"{name}_row")
        drawn[name] = xr.Variable(dims, imputed.reshape(m, -1), imputed_attrs)
        coordinates[f"{name}_row"] = cells.rows

    index = {}
    if not isinstance(table.index, pd.RangeIndex):
        for level in range(table.index.nlevels):
            labels = table.index.get_level_values(level).to_series()
            index[f"index_{level}"] = xr.Variable("row", *_encode(labels, "The index"))
    attrs = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "written_by": f"pmi {__version__}",
        "layout": json.dumps({"variables": names, **_describe_axes(table)}),
        "provenance": json.dumps(contents.provenance.record()),
    }
    return {
        "/": xr.Dataset(attrs=attrs),
        "observed_data": xr.Dataset(observed),
        "posterior_predictive": xr.Dataset(drawn, coordinates),
        **({"constant_data": xr.Dataset(index)} if index else {}),
        **contents.provenance.draws,
    }


def from_groups(groups: Mapping[str, xr.Dataset]) -> Contents:
    attrs = groups["/"].attrs
    layout = json.loads(attrs["layout"])
    observed, drawn = groups["observed_data"], groups["posterior_predictive"]
    labels = _restore_columns(layout["columns"])
    columns, cells = [], {}
    for label, name in zip(labels, layout["variables"], strict=True):
        columns.append(_decode(observed[name]))
        if name in drawn.data_vars:
            cells[label] = Cells(drawn[f"{name}_row"].to_numpy(), _decode(drawn[name]))
    table = pd.concat(columns, axis=1, ignore_index=True).set_axis(labels, axis=1)
    provenance = Provenance.from_record(
        json.loads(attrs["provenance"]),
        {name: group for name, group in groups.items() if name not in _OWN_GROUPS},
    )
    index = _restore_index(layout["index"], groups)
    return Contents(table.set_axis(index), cells, drawn.sizes["imputation"], provenance)


def _encode(column: pd.Series, what: str) -> tuple[Any, dict[str, str]]:
    try:
        values, description = _codec.encode(column)
    except TypeError as error:
        raise PmiError(
            f"{what} cannot be stored, because of {error}. Turn it into text or numbers first."
        ) from error
    return values, {"pandas": json.dumps(description)}


def _encode_pair(column: pd.Series, imputed: pd.Series, what: str) -> list[tuple[Any, Any]]:
    """Observed and imputed text share one list of levels, so that their codes are comparable."""
    if column.dtype != imputed.dtype or column.dtype.kind != "O":
        return [_encode(column, what), _encode(imputed, what)]
    values, attrs = _encode(pd.concat([column, imputed]), what)
    return [(values[: len(column)], attrs), (values[len(column) :], attrs)]


def _decode(variable: Any) -> pd.Series:
    return _codec.decode(variable.to_numpy().ravel(), json.loads(variable.attrs["pandas"]))


def _describe_axes(table: pd.DataFrame) -> dict[str, Any]:
    index, columns = table.index, table.columns
    try:
        return {
            "index": {
                "names": _json_values.encode(tuple(index.names)),
                "range": [index.start, index.stop, index.step]
                if isinstance(index, pd.RangeIndex)
                else None,
                "freq": index.freqstr if isinstance(index, pd.DatetimeIndex) else None,
            },
            "columns": {
                "names": _json_values.encode(tuple(columns.names)),
                **_codec.describe_labels(columns),
            },
        }
    except TypeError as error:
        raise PmiError(
            f"The table's labels cannot be stored, because of {error}. Turn them into text."
        ) from error


def _restore_columns(description: dict[str, Any]) -> pd.Index:
    labels, names = _codec.restore_labels(description), _json_values.decode(description["names"])
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return labels.rename(names[0])


def _restore_index(description: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> pd.Index:
    names = _json_values.decode(description["names"])
    if description["range"]:
        return pd.RangeIndex(*description["range"], name=names[0])
    levels = [_decode(groups["constant_data"][f"index_{level}"]) for level in range(len(names))]
    if len(names) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)
    try:
        return pd.DatetimeIndex(index, freq=description["freq"]) if description["freq"] else index
    except ValueError:  # A custom calendar has no name that would restore it.
        return index


def to_dataset(contents: Contents) -> xr.Dataset:
    """Every completed table, over (imputation, row)."""
    table, m = contents.table, contents.m
    rows = np.arange(len(table))
    variables = {}
    for label in table:
        column = contents.column(label, rows, range(m))
        nullable_number = not isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
        if nullable_number and column.hasnans:
            column = column.astype(float)
        name: Hashable = label
        while name in ("imputation", "row") or (name != label and name in table):
            name = f"{name}_"
        variables[name] = (("imputation", "row"), column.to_numpy(copy=True).reshape(m, -1))
    labels = table.index.to_flat_index().to_numpy(copy=True)
    return xr.Dataset(variables, {"imputation": np.arange(1, m + 1), "row": ("row", labels)})
