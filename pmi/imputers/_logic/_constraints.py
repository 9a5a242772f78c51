"""Draw the missing cells of which something is known: their sum, their bracket, or a condition.

The factors hold such a cell still, as if it were observed. A Metropolis step then moves it, with
the target p(cells | parameters) restricted to the cells that satisfy their row's constraints. One
cell is proposed from its own regression, and another of each equation is solved for. A solved
cell x of the equation g(x) = d adds the factor 1 / |g'(x)| to the target, unless the solutions are
a discrete set.

A row that starts outside its constraints takes every proposal that brings it nearer.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmi._errors import PmiError, counted, warn
from pmi._typing import Array
from pmi.imputers._factors._factor import Confined
from pmi.imputers._logic import _solving
from pmi.imputers._logic._blanks import BlankOdds
from pmi.imputers._logic._deduction import Deduction, Masks, holds, joined, run
from pmi.imputers._logic._logic import Skip
from pmi.imputers._logic._relations import Cut, Linear, Product, Relation, Values, is_missing
from pmi.imputers._planning import _support

_MOST_ROUNDS = 3
_NEWTON_STEPS = 12
# What a relation costs a round, and each of its rows, in the units of a factor's work.
_WORK_PER_RELATION, _WORK_PER_ROW = 45_000, 140


class Move(Protocol):
    """A proposal for one factor's constrained cells. Masks and values are over the step's rows."""

    def values(self) -> dict[Hashable, Array]:
        """Return the constrained columns as they now stand in the proposal."""

    def draw(self, cells: Masks, rng: np.random.Generator) -> None:
        """Propose some cells from their regressions, within their ends."""

    def put(self, values: Values, rng: np.random.Generator) -> None:
        """Propose the possible values that are nearest to these, except where they are NaN."""


@dataclass(frozen=True)
class _Constraint:
    """A relation whose column is known in some `rows`, where the `cells` behind it are not."""

    relation: Relation
    rows: Array
    cells: Masks


class Constraints:
    """Only the columns that are `movable` can be constrained. `report_unmet` tells of the rest.

    `cells` marks the constrained cells of each column, and `rows` lists the rows that have any.
    """

    def __init__(self, deduction: Deduction, movable: Collection[Hashable]) -> None:
        self._deduction, self._movable = deduction, movable
        self._unmet: dict[Hashable, int] = {}
        logic = deduction.logic
        found = [self._constraint(relation) for relation in logic.relations]
        constraints = [one for one in found if one.rows.any()]
        blank = {skip: self._blank_cells(skip) for skip in logic.skips if skip.blanks}
        censored = {one.column: self._censored_cells(one.column) for one in logic.censored}
        parts = [*(one.cells for one in constraints), *blank.values(), censored]
        self.cells = joined(parts)
        self.rows = rows = np.flatnonzero(np.any([*self.cells.values()], axis=0))
        if not self.cells:
            return

        self._names = list(self.cells)
        self._cells = self._as_matrix(self.cells)
        self._known = {name: values[rows] for name, values in deduction.known.items()}
        self._constraints = [
            (c.relation, c.rows[rows], self._as_matrix(c.cells)) for c in constraints
        ]
        self._blank = {skip: self._as_matrix(cells).any(axis=1) for skip, cells in blank.items()}
        self._blank_odds = {skip: BlankOdds(skip, deduction, rows) for skip in blank}
        self._steps = logic.steps_for(
            [*(n for c in constraints for n in c.relation.sources), *(s.condition for s in blank)]
        )
        self._low, self._high = self._intervals()
        self._is_numeric = np.array([self._known[name].dtype.kind == "f" for name in self._names])
        self._has_levels = [deduction.levels_of(name) is not None for name in self._names]
        numbers = {
            n: deduction.observed(n) for n in self._names if self._known[n].dtype.kind == "f"
        }
        self._on_grid = {name for name, values in numbers.items() if _support.grid_of(values)}
        self._signed = {name for name, values in numbers.items() if (values < 0).any()}
        # The relations whose sources are all the factors' own columns.
        self._direct = {r.column for r in logic.relations if not logic.steps_for(r.sources)}
        # A round moves one of a row's free cells, and an equation leaves one fewer of those.
        equations = sum(own.sum() for one, own, _ in self._constraints if one.is_smooth)
        self.rounds = min(max(round((self._cells.sum() - equations) / len(rows)), 1), _MOST_ROUNDS)

    @property
    def work(self) -> int:
        """Roughly what a sweep's rounds cost. Threads do not shorten them."""
        if not self.cells:
            return 0
        each = _WORK_PER_RELATION + _WORK_PER_ROW * len(self.rows)
        return self.rounds * len(self._constraints) * each

    def report_unmet(self, remedy: str) -> None:
        for one in self._deduction.logic.censored:
            if one.column in self._unmet:
                raise PmiError(f"{one.column!r} cannot be kept within its intervals. {remedy}")
        for name, count in self._unmet.items():
            warn(
                f"In {counted(count, 'row')}, {name!r} is known but cannot inform its missing "
                f"sources, so the imputations there may contradict it. {remedy}"
            )

    def _as_matrix(self, masks: Masks) -> Array:
        nothing = np.zeros(self._deduction.rows, bool)
        return np.column_stack([masks.get(name, nothing)[self.rows] for name in self._names])

    def _restricted(self, name: Hashable, cells: Masks) -> Masks:
        """Leave out the rows that need a cell which cannot move, and count them."""
        fixed = [mask for other, mask in cells.items() if other not in self._movable]
        if not fixed:
            return cells
        is_unmet = np.any(fixed, axis=0)
        self._unmet[name] = int(is_unmet.sum())
        return joined([{other: mask & ~is_unmet for other, mask in cells.items()}])

    def _constraint(self, relation: Relation) -> _Constraint:
        deduction = self._deduction
        known = deduction.known
        rows = ~is_missing(known[relation.column]) & ~relation.has_sources(known)
        for name in relation.sources:
            rows &= ~deduction.absent[name]
            # A relation that every value satisfies, as 0 = 0 · x, says nothing.
            if len(lone := np.flatnonzero(rows & _solving.lone_unknown(relation, name, known))):
                tried = deduction.levels_of(name)
                if tried is None:
                    tried = _solving.probes(deduction.observed(name))
                rows[lone] = ~_solving.allowed(relation, name, known, lone, tried).all(axis=1)
        cells = joined(deduction.unknown_inputs(name, rows) for name in relation.sources)
        cells = self._restricted(relation.column, cells)
        return _Constraint(relation, rows & np.any([*cells.values()], axis=0), cells)

    def _blank_cells(self, skip: Skip) -> Masks:
        is_blank = is_missing(self._deduction.known[skip.column])
        return self._restricted(
            skip.column, self._deduction.unknown_inputs(skip.condition, is_blank)
        )

    def _censored_cells(self, name: Hashable) -> Array:
        low, high = self._deduction.intervals[name]
        rows = np.isfinite(low) | np.isfinite(high)
        own = self._deduction.unknown_inputs(name, rows).get(name, rows & False)
        return self._restricted(name, {name: own} if own.any() else {}).get(name, rows & False)

    def _intervals(self) -> tuple[Array, Array]:
        low, high = np.full(self._cells.shape, -np.inf), np.full(self._cells.shape, np.inf)
        ends = [(n, a[self.rows], b[self.rows]) for n, (a, b) in self._deduction.intervals.items()]
        for relation, _, _ in self._constraints:
            if isinstance(relation, Cut):
                ends.append((relation.sources[0], *relation.interval(self._known[relation.column])))
        for name, left, right in ends:
            if name in self._names:
                j = self._names.index(name)
                low[:, j], high[:, j] = np.maximum(low[:, j], left), np.minimum(high[:, j], right)
        return low, high

    def _filled(self, drawn: Values) -> dict[Hashable, Array]:
        """Return the logic's columns in the step's rows, given the constrained cells."""
        values = dict(self._known)
        for name, cells in zip(self._names, self._cells.T, strict=True):
            values[name] = np.where(cells, drawn[name], values[name]).astype(values[name].dtype)
        return values

    def _computed(self, values: Values) -> dict[Hashable, Array]:
        return run(self._steps, values, self._known, exact=True)

    def _violations(self, values: Values) -> Array:
        """Return by row how far the constrained cells are from their constraints."""
        total = np.zeros(len(self.rows))
        for relation, rows, _ in self._constraints:
            total += rows * relation.gap(values)
        for name in self._deduction.intervals:
            if name in self._names:
                j = self._names.index(name)
                beyond = np.maximum(self._low[:, j] - values[name], values[name] - self._high[:, j])
                total += np.where(self._cells[:, j], np.maximum(beyond, 0), 0)
        return total

    def confined(self) -> Confined:
        names = enumerate(self.cells)
        ends = {name: (self._low[:, j], self._high[:, j]) for j, name in names}
        return Confined(self.cells, self.rows, ends)

    def propose(self, moves: Sequence[Move], rng: np.random.Generator) -> Array:
        """Make a proposal in each row, and return all of its log ratio but the factors' parts."""

        def current() -> dict[Hashable, Array]:
            return self._filled({name: v for move in moves for name, v in move.values().items()})

        old = current()
        drawn, equations = self._choose(rng)
        for move in moves:
            move.draw(dict(zip(self._names, drawn.T, strict=True)), rng)
        log_ratio = np.zeros(len(self.rows))
        for relation, solved in equations:
            values, roots = current(), {}
            is_line = isinstance(relation, Linear) and relation.column in self._direct
            excess = relation.value(values) - self._known[relation.column] if is_line else None
            for j in np.flatnonzero(solved.any(axis=0)):
                name, rows = self._names[j], solved[:, j]
                roots[name] = np.full(len(rows), np.nan)
                if isinstance(relation, Linear) and excess is not None:
                    coef = relation.coef[relation.sources.index(name)]
                    roots[name][rows] = values[name][rows] - excess[rows] / coef
                    continue
                roots[name][rows], log_jacobian = self._solve(
                    relation, name, rows, old, values, rng
                )
                is_exact = name in self._on_grid and not any(relation.rounding)
                log_ratio[rows] += 0 if self._has_levels[j] or is_exact else log_jacobian
            for move in moves:
                move.put(roots, rng)
        before, after = self._computed(old), self._computed(current())
        for skip, rows in self._blank.items():
            was_asked, is_asked = (rows & holds(one[skip.condition]) for one in (before, after))
            log_ratio += self._blank_odds[skip].log_chances(was_asked, rng) * (
                1.0 * is_asked - was_asked
            )
        change = self._violations(after) - self._violations(before)
        return np.where(np.abs(change) > 0, np.copysign(np.inf, -change), log_ratio)

    def _choose(self, rng: np.random.Generator) -> tuple[Array, list[tuple[Relation, Array]]]:
        """Return the cells to draw, and for each equation the cells to solve for.

        The choice does not depend on the cells' values, so that the step is reversible.
        """
        drawn = _one_of(self._cells, rng)
        moved, settled, equations = drawn.copy(), np.zeros_like(drawn), []
        for k in rng.permutation(len(self._constraints)):
            relation, rows, cells = self._constraints[k]
            if not relation.is_smooth:
                continue
            rows = rows & (cells & moved).any(axis=1)
            if isinstance(relation, Product):  # Any zero among the sources gives a zero.
                rows &= self._known[relation.column] != 0
            solved = _one_of(cells & ~settled & self._is_numeric & rows[:, None], rng)
            drawn &= ~solved
            moved |= solved
            settled |= cells & rows[:, None]
            equations += [(relation, solved)] if solved.any() else []
        return drawn, equations

    def _solve(
        self,
        relation: Relation,
        name: Hashable,
        rows: Array,
        old: Values,
        new: Values,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Return a root by Newton's method, and the log ratio of the Jacobians."""
        steps = self._deduction.logic.steps_for(relation.sources)
        names = [relation.column, *relation.sources, *(n for s in steps for n in s.sources)]
        known, before, after = (_solving.at_rows(v, names, rows) for v in (self._known, old, new))

        def excess_and_slope(values: Values, x: Array) -> tuple[Array, Array]:
            step = 1e-6 * (np.abs(x) + 1e-3 * np.abs(x).max() + 1e-12)
            here, there = (
                relation.value(run(steps, {**values, name: point}, known, exact=True))
                for point in (x, x + step)
            )
            return here - known[relation.column], (there - here) / step

        start = before[name]
        # Half of the searches start on the other side of zero, where a square has its other root.
        is_signed = name in self._signed
        roots = start * rng.choice([1, -1], len(start)) if is_signed else start
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                excess, slope = excess_and_slope(after, roots)
                change = excess / slope
                roots = roots - change if is_signed else np.maximum(roots - change, roots / 10)
                if not (np.abs(change) > 1e-10 * np.abs(roots)).any():
                    break
            old_slope = excess_and_slope(before, start)[1]
            return roots, np.nan_to_num(np.log(np.abs(old_slope / slope)), posinf=0, neginf=0)


def _one_of(cells: Array, rng: np.random.Generator) -> Array:
    """Pick one of the marked cells in each row that has any."""
    chosen = (cells * (1 + rng.random(cells.shape))).argmax(axis=1)
    return cells & (np.arange(cells.shape[1]) == chosen[:, None])
