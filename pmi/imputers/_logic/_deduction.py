"""A table's logic, applied to its rows.

Before sampling it gives the cells that follow from observed ones, and the table that the factors
model. Afterwards it gives every other column from theirs.
"""

import functools
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.data._columns import as_floats, describe_rows, is_numeric
from pmi.imputers._logic import _solving
from pmi.imputers._logic._logic import Censoring, Curvature, Logic, Skip, Step
from pmi.imputers._logic._relations import Linear, Relation, Values, blanks, is_missing
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._margins import as_objects

type Masks = dict[Hashable, Array]

_MOST_PASSES = 20
# A number with so few values is solved for by trying each of them.
FEW_VALUES = 10


class Deduction:
    """`known` holds each column of the logic, as far as it is observed or follows.

    `absent` marks the cells that are missing because their column does not apply, and `revealed`
    the answers that show their condition to hold. New rows come with the `fitted` ones' deduction.
    """

    def __init__(
        self, logic: Logic, table: pd.DataFrame, fitted: "Deduction | None" = None
    ) -> None:
        self.logic, self.table, self.rows, self.fitted = logic, table, len(table), fitted
        self._levels = {name: as_objects(levels) for name, levels in logic.one_hot}
        self.known = {
            name: as_array(table[name]).copy() if name in table else blanks(self.rows, False)
            for name in logic.columns
        }
        self.absent = {name: np.zeros(self.rows, bool) for name in self.known}
        self.revealed: Masks = {}
        self.intervals = {one.column: self._interval(one) for one in logic.censored}
        self._by_column = {step.column: step for step in logic.steps}
        lacking = -1
        for _ in range(_MOST_PASSES):
            before, lacking = lacking, sum(int(self._is_unknown(n).sum()) for n in self.known)
            if lacking == before:
                break
            self._deduce()

    def _interval(self, censoring: Censoring) -> tuple[Array, Array]:
        """Return the ends of each missing cell's interval. Equal ends give its value."""
        name, ends = censoring.column, []
        for end, column in (
            (censoring.low, censoring.low_column),
            (censoring.high, censoring.high_column),
        ):
            given = np.full(self.rows, end) if column is None else as_floats(self.table[column])
            ends.append(np.where(np.isnan(given), end, given))
        low, high = ends
        missing = np.isnan(self.known[name])
        if len(
            bad := np.flatnonzero(missing & ~((low <= high) & (low < np.inf) & (high > -np.inf)))
        ):
            raise PmiError(
                f"The interval of {name!r} is empty in {describe_rows(self.table.index, bad)}. "
                "Give censored= its lower end first, or correct those rows."
            )
        self.known[name] = np.where(missing & (low == high), low, self.known[name])
        return low, high

    def _is_unknown(self, name: Hashable) -> Array:
        return is_missing(self.known[name]) & ~self.absent[name]

    def _deduce(self) -> None:
        self._share_within_clusters()
        for step in self.logic.steps:
            if isinstance(step, Skip):
                self._apply_skip(step)
                continue
            own = self.known[step.column]
            if (lacking := is_missing(own)).any():
                own[lacking] = step.rounded(_solving.at_rows(self.known, step.sources, lacking))
            self.absent[step.column] = is_missing(own) & np.any(
                [self.absent[name] for name in step.sources], axis=0
            )
        relations = self.logic.relations
        for name in dict.fromkeys(name for relation in relations for name in relation.sources):
            if self._is_unknown(name).any():
                self._solve_for(name, [one for one in relations if name in one.sources])
        if len(linear := [one for one in relations if isinstance(one, Linear)]) > 1:
            _solving.solve_together(linear, self.known, self.observed)

    def _share_within_clusters(self) -> None:
        """A cluster's column has one value, whichever of its rows shows it."""
        for name in self.logic.cluster_columns:
            clusters = pd.factorize(self.table[self.logic.cluster].astype(object))[0]
            first = pd.Series(self.known[name]).groupby(clusters).transform("first")
            rows = self.table[name].isna().to_numpy() & first.notna().to_numpy()
            self.known[name][rows] = first.to_numpy()[rows]

    def _apply_skip(self, skip: Skip) -> None:
        own, condition = self.known[skip.column], self.known[skip.condition]
        is_open = self._is_unknown(skip.condition) & ~is_missing(own)
        is_usual = own == skip.elsewhere
        is_revealed = is_open & ~is_usual & skip.answer_tells
        condition[is_revealed] = True
        self.revealed[skip.column] = is_revealed | self.revealed.get(skip.column, False)
        condition[is_open & is_usual & skip.elsewhere_tells] = False
        is_skipped = is_missing(own) & ~self._is_unknown(skip.condition) & ~holds(condition)
        if skip.otherwise is None:
            self.absent[skip.column] = is_skipped
        else:
            own[is_skipped] = skip.otherwise

    def observed(self, name: Hashable) -> Array:
        """Return a column's values in the fitted rows. New rows may be too few to show its kind."""
        values = (self.fitted or self).known[name]
        return values[~is_missing(values)]

    def levels_of(self, name: Hashable) -> Array | None:
        """Return the values that a column can take, unless it is a number with many."""
        if name in self._levels:
            return self._levels[name]
        values = pd.unique(self.observed(name))
        return values if values.dtype.kind == "O" or 0 < len(values) <= FEW_VALUES else None

    def _solve_for(self, name: Hashable, relations: list[Relation]) -> None:
        own, levels = self.known[name], self.levels_of(name)
        for relation in relations if own.dtype.kind == "f" else ():
            rows = _solving.lone_unknown(relation, name, self.known) & ~self.absent[name]
            if relation.is_smooth and rows.any():
                own[rows] = _solving.only_roots(
                    relation, name, self.known, np.flatnonzero(rows), self.observed(name)
                )
        if levels is None or not len(levels):
            return
        lacking = np.flatnonzero(self._is_unknown(name))
        possible = np.ones((len(lacking), len(levels)), bool)
        for relation in relations:
            rows = _solving.lone_unknown(relation, name, self.known)[lacking]
            possible[rows] &= _solving.allowed(relation, name, self.known, lacking[rows], levels)
        is_fixed = (possible.sum(axis=1) == 1) & (len(levels) > 1)
        own[lacking[is_fixed]] = levels[possible[is_fixed].argmax(axis=1)]

    @functools.cached_property
    def modelled(self) -> pd.DataFrame:
        """The table that the factors get. A column has no value where it may not apply."""
        logic, columns = self.logic, {}
        derived = {relation.column for relation in logic.relations}.difference(logic.kept)
        for name, column in self.table.items():
            if name not in derived and name not in logic.unused:
                columns[name] = self._series(name, column) if name in self.known else column
        for name, levels in logic.one_hot:
            if name not in logic.unused:
                columns[name] = pd.Series(
                    pd.Categorical(self.known[name], levels), self.table.index
                )
        for curvature in logic.curvatures:
            columns[curvature.name] = pd.Series(self.curvature(curvature), self.table.index)
        table = pd.concat(columns.values(), axis=1) if columns else self.table.iloc[:, :0]
        return table.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)

    def _series(self, name: Hashable, like: pd.Series) -> pd.Series:
        values = self.known[name].copy()
        if isinstance(skip := self._by_column.get(name), Skip):
            values[~holds(self.known[skip.condition])] = None
        is_number = is_numeric(like) or values.dtype.kind == "f"
        return pd.Series(values, like.index).astype(float if is_number else like.dtype)

    def curvature(self, curvature: Curvature) -> Array:
        own = self.known[curvature.column]
        if curvature.level is not None:
            own = np.where(is_missing(own), np.nan, own == curvature.level)
        sources = [np.ones(self.rows), *(self.known[name] for name in curvature.sources)]
        return own - np.array(curvature.coef) @ np.array(sources)

    def unknown_inputs(self, name: Hashable, rows: Array) -> Masks:
        """Return the factors' unknown cells on which a column depends, in some rows."""
        rows = rows & self._is_unknown(name)
        step = self._by_column.get(name)
        found = {} if isinstance(step, Relation) else {name: rows}
        sources = step.sources if step else ()
        return joined([found, *(self.unknown_inputs(source, rows) for source in sources)])

    def applicable(self) -> Masks:
        """Mark, for each column with a condition, the rows where that is known to hold."""
        return {skip.column: holds(self.known[skip.condition]) for skip in self.logic.skips}

    def stays_missing(self) -> Masks:
        """Mark the table's missing cells that no imputation fills."""
        ends = [name for one in self.logic.censored for name in one.ends]
        masks = {name: mask for name, mask in self.absent.items() if name in self.table}
        return masks | {name: np.ones(self.rows, bool) for name in ends}

    def completed(self, drawn: Values, steps: Iterable[Step], *, fill: bool = False) -> Masks:
        """Return the logic's columns, given the factors' completed ones."""
        own = {name: as_array(drawn[name]) for name in self.known if name in drawn}
        return run(steps, {**drawn, **self.known, **own}, self.known, fill=fill)

    def table_cells(self, cells: Values) -> dict[Hashable, Array]:
        """Return the table's missing cells by column, given those of the modelled table."""
        drawn = {}
        for name in self.known.keys() & cells.keys():
            drawn[name] = self.known[name].copy()
            drawn[name][self._modelled_holes[name]] = cells[name]
        values = self.completed(drawn, self.logic.steps)
        others = {n: v for n, v in cells.items() if n in self.table and n not in self.known}
        return others | {name: values[name][holes] for name, holes in self._table_holes.items()}

    @functools.cached_property
    def _modelled_holes(self) -> Masks:
        return {name: column.isna().to_numpy() for name, column in self.modelled.items()}

    @functools.cached_property
    def _table_holes(self) -> Masks:
        return {
            name: self.table[name].isna().to_numpy() for name in self.known if name in self.table
        }

    def replicated(self, drawn: Values, steps: Iterable[Step], *, fill: bool = False) -> Masks:
        """Return the columns that some steps set, when the factors' are drawn anew in all rows."""
        values = {n: drawn[n].astype(v.dtype) if n in drawn else v for n, v in self.known.items()}
        values = run(steps := list(steps), values, {}, fill=fill)
        for step in steps:
            if isinstance(step, Skip) and step.elsewhere is not None:
                values[step.column][is_missing(values[step.column])] = step.elsewhere
        return {step.column: values[step.column] for step in steps}


def holds(condition: Array) -> Array:
    """A condition that cannot be worked out, as after another skipped question, does not hold."""
    return np.equal(condition, True)


def joined(parts: Iterable[Masks]) -> Masks:
    masks: Masks = {}
    for part in parts:
        masks |= {name: mask | masks.get(name, False) for name, mask in part.items() if mask.any()}
    return masks


def run(
    steps: Iterable[Step], values: Values, known: Values, *, fill: bool = False, exact: bool = False
) -> dict[Hashable, Array]:
    """Set each step's column, except in the cells that are `known`.

    With `fill`, a cell that does not apply is not left missing. With `exact`, nothing is rounded.
    """
    values = dict(values)
    for step in steps:
        if isinstance(step, Skip):
            result, constant = values[step.column].copy(), step.otherwise
            constant = step.elsewhere if constant is None and fill else constant
            if constant is not None or not fill:
                result[~holds(values[step.condition])] = constant
        else:
            result = step.value(values) if exact else step.rounded(values)
        if step.column in known:
            result = np.where(is_missing(known[step.column]), result, known[step.column])
        values[step.column] = result
    return values
