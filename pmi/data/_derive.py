"""Derived columns, computed in each imputation."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._contents import Contents
from pmi.data._frames import concatenate, split_varying


def derive(contents: Contents, recipes: Mapping[str, Any]) -> Contents:
    results: dict[str, list[pd.Series]] = {name: [] for name in recipes}
    for i in range(contents.m):
        frame = contents.stack([i]).set_axis(contents.table.index)
        try:
            frame = frame.assign(**recipes)
        except Exception as error:
            raise PmiError(
                f"Computing {listing(recipes)} failed in imputation {i + 1} with "
                f"{type(error).__name__}: {error}. Try the same assign on imp[{i}]."
            ) from error
        for name in recipes:
            results[name].append(frame[name].copy())

    table, cells = contents.table.copy(), dict(contents.cells)
    unknown = _undefined_before_imputing(contents.table, recipes)
    for name, columns in results.items():
        column, found = split_varying(concatenate(columns), contents.m, unknown.get(name))
        table[name] = column.set_axis(table.index)
        cells.pop(name, None)
        if found is not None:
            cells[name] = found
    derived = list(dict.fromkeys([*contents.provenance.derived, *recipes]))
    provenance = dataclasses.replace(contents.provenance, derived=derived)
    return Contents(table, cells, contents.m, provenance)


def _undefined_before_imputing(table: pd.DataFrame, recipes: Mapping[str, Any]) -> dict[str, Array]:
    """Cells that count as imputed even if, like a rounded value, they came out alike."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            derived = table.copy().assign(**recipes)
        except Exception:  # A recipe such as astype(int) need not work on a table with holes.
            return {}
    return {name: derived[name].isna().to_numpy() for name in recipes}
