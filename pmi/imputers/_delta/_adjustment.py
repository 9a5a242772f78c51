"""The delta adjustment within a model, as a pattern mixture.

The observed cells keep their distribution, and so the parameters keep their posterior. In each
imputation, a column's cells are moved from their draw under missing at random. They then count as
observed, and the chain goes on with its parameters fixed, so that the other missing cells follow.
"""

import collections
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi._typing import Array
from pmi.data._columns import observed_levels
from pmi.imputers._delta._levels import LatentLevels
from pmi.imputers._delta._numbers import shifted_numbers
from pmi.imputers._delta._shifts import Shift, has_latent_scale
from pmi.imputers._factors._factor import Columns
from pmi.imputers._filling import in_dtype
from pmi.imputers._joint_model import JointModel
from pmi.imputers._logic._logic import Logic
from pmi.imputers._plan import _plan
from pmi.imputers._protocol import Draw

# A warning says so if a column's limits take away more than this share of its shift.
_NOTABLE_LOSS = 0.1


def check_shiftable(model: JointModel, name: Hashable) -> None:
    plans = list(_plan.leaves(model.plan))
    logic, factors = plans[0].logic or Logic(), [f for plan in plans for f in plan.factors]
    outcomes = [f.family.columns for f in factors if isinstance(f, _plan.OutcomePlan)]
    special = {one.column for one in logic.skips} | {one.column for one in logic.censored}
    reasons = {
        "is not modelled": name not in model.table,
        "is censored, or asked of some rows only": name in special,
        "is derived": bool(logic.steps_for([name])),
        "has one observed value": any(name in dict(plan.constants) for plan in plans),
        "describes whole clusters": any(name in getattr(f, "cluster_columns", ()) for f in factors),
        "is part of a survival time": any(name in own and len(own) > 1 for own in outcomes),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise PmiError(
            f"{name!r} {reason}, so the model cannot shift it. Shift another column or, for a "
            "number, move its imputed cells afterwards with imp.shift."
        )


def with_cells(table: pd.DataFrame, cells: Mapping[Hashable, tuple[Array, Array]]) -> pd.DataFrame:
    """Return a table with some (rows, values) of each column filled in."""
    table = table.copy(deep=False)
    for name, (rows, values) in cells.items():
        column, drawn = table[name].copy(), ~pd.isna(values)
        column.iloc[rows[drawn]] = in_dtype(values[drawn], column).array
        table[name] = column
    return table


class Adjustment:
    """Applies some shifts, in turn, to imputations of a model. `wanted` holds `where`'s masks."""

    def __init__(
        self, model: JointModel, shifts: Sequence[Shift], wanted: Mapping[Hashable, Array]
    ) -> None:
        self._model, self._shifts, self._wanted = model, shifts, wanted
        self._missing = {n: np.flatnonzero(c.isna()) for n, c in model.table.items() if c.hasnans}
        for shift in shifts:
            check_shiftable(model, shift.column)
        self._free = {shift.column: model.drawn_freely(shift.column) for shift in shifts}
        self._moved: dict[Hashable, list[float]] = collections.defaultdict(list)

    def _rows(self, shift: Shift) -> Array:
        chosen = self._free[shift.column] & self._wanted.get(shift.column, True)
        return np.flatnonzero(chosen & (shift.amounts != 0))

    def __call__(self, drawn: Columns, draw: Draw, rng: np.random.Generator) -> Columns:
        model, table = self._model, self._model.table
        cells = {name: values.copy() for name, values in drawn.items()}
        for shift in self._shifts:
            if not len(rows := self._rows(shift)):
                continue
            name, positions = shift.column, np.searchsorted(self._missing[shift.column], rows)
            if has_latent_scale(model.table[name]):
                whole = with_cells(model.table, {n: (self._missing[n], cells[n]) for n in cells})
                latents = LatentLevels(model, whole, name, rows, draw, rng)
                cells[name][positions] = latents.shifted(shift.amounts[rows], shift.level)
            else:
                cells[name][positions] = self._numbers(shift, rows, cells[name][positions], rng)
            table = with_cells(table, {name: (rows, cells[name][positions])})
            self._follow(cells, table, rows, draw, rng)
        return cells

    def _numbers(self, shift: Shift, rows: Array, old: Array, rng: np.random.Generator) -> Array:
        old, new, amounts = old.astype(float), np.empty(len(rows)), shift.amounts[rows]
        for part, own in zip(self._model.parts, self._model.rows_of_parts, strict=True):
            inside, column = np.isin(rows, own), part.table[shift.column]
            new[inside] = shifted_numbers(part.plan, column, old[inside], amounts[inside], rng)
        self._moved[shift.column].append((new - old) @ np.sign(amounts) / np.abs(amounts).sum())
        return new

    def _follow(
        self, cells: Columns, table: pd.DataFrame, rows: Array, draw: Draw, rng: np.random.Generator
    ) -> None:
        """Draw again the cells that `table` still lacks, in the units that hold some rows."""
        units = self._model.units
        lacking = table[list(cells)].isna().any(axis=1).to_numpy() & np.isin(units, units[rows])
        if not lacking.any():
            return
        bound, among = self._model.on_rows(table, np.flatnonzero(lacking))
        for name, values in bound.draw_missing(draw, rng).items():
            own = among[table[name].isna().to_numpy()[among]]
            follows = lacking[own]
            cells[name][np.searchsorted(self._missing[name], own[follows])] = values[follows]

    def report(self) -> list[str]:
        """Return a sentence on each shift, and warn of those that fell short."""
        notes = []
        for shift in self._shifts:
            name, column = shift.column, self._model.table[shift.column]
            note = f"Delta adjustment: {counted(len(self._rows(shift)), 'cell')} of {name!r} "
            note += f"shifted by {shift.text}"
            if has_latent_scale(column):
                toward = observed_levels(column)[-1 if shift.level is None else shift.level]
                note += f" on the probit scale, toward {listing([toward])}"
            note += ", and the other imputed cells follow."
            if bound := int(((shift.amounts != 0) & ~self._free[name]).sum()):
                note += f" The table's logic holds {counted(bound, 'other cell')} in place."
            if (share := np.mean(self._moved.get(name, 1.0))) < 1 - _NOTABLE_LOSS:
                short = f"The limits of {name!r} let its cells move by only {share:.0%} of delta."
                warn(
                    f"{short} If those are no true limits, give bounds={{{name!r}: (None, None)}}."
                )
                note += f" {short}"
            notes.append(note)
        return notes
