"""The delta adjustment: imputed cells moved by a constant."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._typing import Array
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, as_mask, check_columns, is_numeric
from pmi.data._contents import Contents


def check_nothing_derived(contents: Contents, shifted: Collection[Hashable]) -> None:
    if stale := [name for name in contents.provenance.derived if name not in shifted]:
        raise PmiError(
            f"{listing(stale)} was derived by assign, and would not follow the shift. "
            "Shift first, then assign."
        )


def left_behind(contents: Contents, column: Hashable, chosen: Array) -> list[Hashable]:
    """Return the columns that the imputer's logic may tie to some shifted cells."""
    declared, cells = contents.provenance.declared, contents.cells
    if declared is None or str(column) not in declared.tied:
        return []
    rows = cells[column].rows[chosen[cells[column].rows]]
    tied = [name for name in cells if name != column and str(name) in declared.tied]
    return [name for name in tied if np.isin(rows, cells[name].rows).any()]


def chosen_rows(table: pd.DataFrame, where: Callable[[pd.DataFrame], Any] | None) -> Array:
    if where is None:
        return np.ones(len(table), dtype=bool)
    return as_mask(where(table.copy()) if callable(where) else where, table.index, "where")


def with_shifted_numbers(cells: Cells, amounts: Array, m: int) -> Cells:
    return Cells(cells.rows, pd.Series(as_floats(cells.values) + np.tile(amounts, m)))


def shifted(
    contents: Contents,
    deltas: Mapping[Hashable, float],
    where: Callable[[pd.DataFrame], Any] | None,
) -> Contents:
    table, provenance = contents.table, contents.provenance
    if not isinstance(deltas, Mapping):
        raise PmiError("deltas must be a dict of numbers by column, such as {'y': -0.5}.")
    check_columns(deltas, table.columns, "deltas")
    check_nothing_derived(contents, deltas)
    chosen = chosen_rows(table, where)
    cells, notes = dict(contents.cells), list(provenance.notes)
    for name, delta in deltas.items():
        if not isinstance(delta, numbers.Real) or not math.isfinite(delta):
            raise PmiError(f"The delta of {name!r} must be a finite number, not {delta!r}.")
        if name not in cells or not is_numeric(cells[name].values):
            raise PmiError(f"{name!r} has no imputed numbers to shift. Name an imputed column.")
        moved = chosen[cells[name].rows]
        if not moved.any():
            raise PmiError(f"where picks no imputed cell of {name!r}. Check the condition.")
        if stale := [other for other in left_behind(contents, name, chosen) if other not in deltas]:
            warn(
                f"The table's logic ties {name!r} to {listing(stale)}, which does not follow this "
                "shift. Give pmi.impute delta= to keep the relation."
            )
        cells[name] = with_shifted_numbers(cells[name], float(delta) * moved, contents.m)
        notes.append(
            f"Delta adjustment: {int(moved.sum()):,} cells of {name!r} moved by {delta:g}."
        )
    provenance = dataclasses.replace(
        provenance, notes=notes, shifted=provenance.shifted or bool(deltas)
    )
    return Contents(table, cells, contents.m, provenance)
