"""The delta adjustment: imputed cells moved by a constant."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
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
        cells[name] = with_shifted_numbers(cells[name], float(delta) * moved, contents.m)
        notes.append(
            f"Delta adjustment: {int(moved.sum()):,} cells of {name!r} moved by {delta:g}."
        )
    provenance = dataclasses.replace(
        provenance, notes=notes, shifted=provenance.shifted or bool(deltas)
    )
    return Contents(table, cells, contents.m, provenance)
