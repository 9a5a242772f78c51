"""A plan bound to a table: the product of its factors, each given the columns before it."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.data._columns import with_columns
from pmi.imputers._factors._binding import bind
from pmi.imputers._factors._factor import Chances, Columns, Factor, Tensors
from pmi.imputers._factors._groups import Groups
from pmi.imputers._held_cells import HeldCells
from pmi.imputers._logic._constraints import Constraints
from pmi.imputers._logic._deduction import Deduction
from pmi.imputers._logic._logic import Logic
from pmi.imputers._logic._remainders import redrawn, redrawn_together
from pmi.imputers._plan import _plan
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._plan import with_constants
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw, Point, Unavailable

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

type PerFactor = list[Any]
"""A state, or a completion, of each factor."""

# Metropolis steps settle more slowly than exact draws: from scratch, and from a near draw's cells.
# Clustered rows get fewer proposals in a sweep.
_METROPOLIS_SETTLING = {False: (80, 6), True: (120, 10)}
_IMPORTANCE_DRAWS = 100
_PROPOSALS = 10
# Without constraints, and with them, when a sweep costs far more.
_FRUITLESS_REDRAWS = (30, 5)


class JointModel:
    """Only the cells of the rows from `first_row` on are returned.

    For new rows, `fitted` is the model of the rows that the plan was made from.
    """

    def __init__(
        self,
        plan: _plan.Plan,
        table: pd.DataFrame,
        first_row: int = 0,
        *,
        fitted: "JointModel | None" = None,
    ) -> None:
        self.plan, self.table, self._first_row = plan, table, first_row
        self.description, self.declared = plan.description, plan.declared
        self._logic = logic = plan.logic or Logic()
        own_part = [part._deduction for part in fitted.parts if part.plan is plan] if fitted else []
        self._deduction: Deduction = Deduction(logic, table, *own_part)
        self._modelled = table = self._deduction.modelled if plan.logic else table
        drawn = table.drop(columns=_plan.bookkeeping_columns(plan))
        self.missing = {name: c.isna().to_numpy() for name, c in drawn.items() if c.hasnans}
        self._check_has_models()
        self._constraints = Constraints(self._deduction, _plan.movable_columns(plan))
        table = with_constants(table, plan.constants)
        self.factors: list[Factor[Any, Any]] = []
        read: set[Hashable] = set()
        of_group = functools.partial(JointModel, fitted=fitted)
        for own in reversed(plan.factors):
            self.factors.insert(0, bind(own, table, read, self._constraints.confined(), of_group))
            read.update(logic.inputs(self.factors[0].reads))
        self._passed_on = [read.intersection(factor.columns) for factor in self.factors]
        self._held = [k for k, names in enumerate(self._passed_on) if names & self.missing.keys()]
        self._steps_read = logic.steps_for(name for f in self.factors for name in f.reads)
        self._inputs = dict(table.items())
        if self._held or self._steps_read:  # Arrays are quicker to read in every sweep.
            self._inputs |= {name: as_array(table[name]) for name in read if name in table}
        self._observed = self._with_derived(self._inputs)

        self.has_latents = any(factor.has_latents for factor in self.factors)
        self.watched = [one for factor in self.factors for one in factor.watched]
        self.work = sum(factor.work for factor in self.factors)
        self.dims = {name: own for factor in self.factors for name, own in factor.dims.items()}
        self.coords = {dim: own for factor in self.factors for dim, own in factor.coords.items()}
        needs = [(0, 0), *(factor.settling_sweeps for factor in self.factors)]
        needs += [_METROPOLIS_SETTLING[plan.declared.cluster is not None]] if self._held else []
        self.settling_sweeps = max(n for n, _ in needs), max(n for _, n in needs)

    def _check_has_models(self) -> None:
        drawn = {*_plan.drawn_columns(self.plan), *dict(self.plan.constants)}
        groups = isinstance(next(iter(self.plan.factors), None), _plan.GroupsPlan)
        for name in (name for name in self.missing if name not in drawn and not groups):
            raise PmiError(
                f"{name!r} was complete when the model was fitted, so it has no model of its own. "
                "Fill it in the new rows, or impute both tables together."
            )

    @property
    def parts(self) -> list["JointModel"]:
        """The model of each group, or this one."""
        first = self.factors[0] if self.factors else None
        return first.models if isinstance(first, Groups) else [self]

    @property
    def whole_work(self) -> int:
        """The factors' `work`, and that of keeping the constraints."""
        return self.work + sum(part._constraints.work for part in self.parts)

    @property
    def rows_of_parts(self) -> list[Array]:
        first = self.factors[0] if self.factors else None
        return first.rows if isinstance(first, Groups) else [np.arange(len(self.table))]

    def drawn_freely(self, name: Hashable) -> Array:
        """Mark a column's missing cells that the logic neither deduces nor constrains."""
        free = np.zeros(len(self.table), bool)
        for part, rows in zip(self.parts, self.rows_of_parts, strict=True):
            if name in part.missing:
                confined = part._constraints.confined().cells.get(name, np.False_)
                free[rows] = part.missing[name] & ~confined
        return free

    @functools.cached_property
    def units(self) -> Array:
        """Number the rows' clusters or, if there are none, the rows."""
        name = self.declared.cluster
        return np.arange(len(self.table)) if name is None else Clusters(self.table, name).codes

    def stays_missing(self) -> dict[Hashable, Array]:
        """Mark the cells that are missing by design."""
        first = self.factors[0] if self.factors else None
        own = (
            first.stays_missing() if isinstance(first, Groups) else self._deduction.stays_missing()
        )
        return {name: mask[self._first_row :] for name, mask in own.items()}

    def held_out_with(self, name: Hashable) -> list[Hashable]:
        """Return the columns to blank so that a cell is unknown, or none if it cannot be drawn.

        A blank would have a meaning of its own in a column that is censored or skipped.
        """
        found = []
        for part in self.parts:
            logic = part._logic
            inputs = logic.inputs([name])
            tied = [n for n in logic.columns if set(logic.inputs([n])) & set(inputs)]
            special = {one.column for one in logic.skips} | {one.column for one in logic.censored}
            if not special.isdisjoint(tied) or not all(one in part.missing for one in inputs):
                return []
            found += [name, *(one for one in tied if one in self.table)]
        return list(dict.fromkeys(found))

    def for_rows(self, table: pd.DataFrame, *, held_out: bool = False) -> "JointModel":
        """Return the same fitted model, to draw the cells of other rows.

        A cell that was `held_out` is missing at random, and so marks no dropout.
        """
        if self.declared.cluster is None:
            plan = _plan.at_random(self.plan) if held_out else self.plan
            return JointModel(plan, table, fitted=self)
        # The fitted rows stay, because they tell of the clusters that the new rows join.
        both = pd.concat([self.table, table], ignore_index=True)
        return JointModel(self.plan, both, len(self.table))

    def on_rows(self, table: pd.DataFrame, rows: Array) -> tuple["JointModel", Array]:
        """Bind it to some rows of its own table, with other cells filled in, and return the rows.

        Clustered rows depend on one another, so all of those are kept.
        """
        rows = rows if self.declared.cluster is None else np.arange(len(table))
        return JointModel(self.plan, table.iloc[rows], fitted=self), rows

    def report_unmet(self, remedy: str) -> None:
        """Say which constraints the factors cannot keep."""
        for part in self.parts:
            part._constraints.report_unmet(remedy)

    def _with_derived(self, given: Given) -> dict[Hashable, Any]:
        """Add the derived columns that a factor reads."""
        if not self._steps_read:
            return dict(given)
        return self._deduction.completed(given, self._steps_read, fill=True)

    def _pass_on(self, given: Given, k: int, completion: Any) -> Given:
        """Add the cells of factor k that later ones read."""
        filled = dict(given)
        for name, cells in self.factors[k].cells(completion).items():
            if name in self._passed_on[k]:
                filled[name] = self._inputs[name].copy()
                filled[name][self.missing[name]] = cells
        return self._with_derived(filled)

    def in_turn(self, make: Callable[[int, Given], Any], rng: np.random.Generator) -> PerFactor:
        """Make each factor's state, given the cells of those made before it."""
        given: Given = self._observed
        states = []
        for k, factor in enumerate(self.factors):
            states.append(make(k, given))
            if k in self._held:
                given = self._pass_on(given, k, factor.complete(states[k], rng))
        return states

    def _givens(self, completions: Sequence[Any]) -> Iterator[Given]:
        """Yield what each factor conditions on."""
        given: Given = self._observed
        yield given
        for k, completion in enumerate(completions):
            given = self._pass_on(given, k, completion) if k in self._held else given
            yield given

    def start(self, rng: np.random.Generator) -> PerFactor:
        return self.in_turn(lambda k, given: self.factors[k].start(given, rng), rng)

    def resting(self, states: PerFactor) -> PerFactor:
        return [f.resting(state) for f, state in zip(self.factors, states, strict=True)]

    def woken(self, states: PerFactor) -> PerFactor:
        return [f.woken(state) for f, state in zip(self.factors, states, strict=True)]

    def state_at(self, draw: Draw, near: PerFactor | None, rng: np.random.Generator) -> PerFactor:
        return self.in_turn(
            lambda k, given: self.factors[k].state_at(draw, given, near and near[k]), rng
        )

    def sweep(
        self, states: PerFactor, rng: np.random.Generator, *, parameters: bool = True
    ) -> None:
        """Update every unknown cell once, and the `parameters`."""
        for _ in range(self._constraints.rounds if self._constraints.cells else 0):
            self._move_constrained(states, rng, parameters)
        for cells in self._held_cells:
            cells.move(states, rng)
        for k, factor in enumerate(self.factors):
            states[k] = factor.update(states[k], rng, parameters=parameters)

    @functools.cached_property
    def _held_cells(self) -> list[HeldCells]:
        masks = {
            k: [m for n, m in self.missing.items() if n in self._passed_on[k]] for k in self._held
        }
        return [HeldCells(self, k, np.any(own, axis=0)) for k, own in masks.items()]

    def _move_constrained(
        self, states: PerFactor, rng: np.random.Generator, parameters: bool
    ) -> None:
        """Take the step that `Constraints` describes. The factors after a held one follow it."""
        rows, factors = self._constraints.rows, dict(enumerate(self.factors))
        parameters &= len(factors) == 1  # A factor alone can judge a move of its parameters.
        moves = {
            k: factor.constrained_move(states[k], rng, parameters=parameters)
            for k, factor in factors.items()
            if factor.has_constraints
        }
        log_ratio = self._constraints.propose(list(moves.values()), rng)
        given: Given = self._observed
        followed = {}
        for k, factor in factors.items():
            if self._held and k > self._held[0]:
                followed[k], own_ratio = factor.follow(states[k], given, rng)
                log_ratio += own_ratio[rows]
            moved = followed.get(k, states[k])
            if k in moves:
                part = factor.constrained_part(moved) if k in followed else None
                log_ratio += moves[k].log_ratio(part)
            if k in self._held:
                if k in moves:
                    moved = factor.with_constrained_part(moved, moves[k].applied())
                given = self._pass_on(given, k, factor.complete(moved, rng))
        allowances = log_ratio + rng.standard_exponential(len(rows))
        accepted = rows[allowances > 0]
        for k, state in followed.items():
            factors[k].accept(states[k], state, accepted, accepted)
        for move in moves.values():
            move.accept(allowances)

    def completed(self, states: PerFactor, rng: np.random.Generator) -> list[Array]:
        """Return the matrices that `watched` describes."""
        pairs = zip(self.factors, states, strict=True)
        return [matrix for factor, state in pairs for matrix in factor.completed(state, rng)]

    def parameters(self, states: PerFactor) -> Point:
        pairs = zip(self.factors, states, strict=True)
        return {name: v for factor, state in pairs for name, v in factor.parameters(state).items()}

    def posterior(self, draws: Mapping[str, Array]) -> "xr.Dataset":
        """Label the parameters' draws, which are over (chain, draw)."""
        import xarray as xr

        variables = {
            name: (("chain", "draw", *own), draws[name]) for name, own in self.dims.items()
        }
        return xr.Dataset(variables, self.coords)

    def complete(self, states: PerFactor, rng: np.random.Generator) -> PerFactor:
        return [f.complete(state, rng) for f, state in zip(self.factors, states, strict=True)]

    def _settled(self, draw: Draw, rng: np.random.Generator, near: PerFactor | None) -> PerFactor:
        states = self.state_at(draw, near, rng)
        for _ in range(self.settling_sweeps[near is not None]):
            self.sweep(states, rng, parameters=False)
        return states

    def settle(self, draw: Draw, rng: np.random.Generator, near: PerFactor | None) -> PerFactor:
        """Draw a completion given parameters. From a `near` draw's, that takes far fewer sweeps."""
        return self.complete(self._settled(draw, rng, near), rng)

    def imputation(self, states: PerFactor, rng: np.random.Generator) -> Columns:
        """Return the missing cells. A row that leaves a remainder too low is drawn again."""
        cells = self.cells(self.complete(states, rng))
        relations = [one for part in self.parts for one in part._logic.relations]
        floors = {r.column: r.least for r in relations if r.least > -np.inf and r.column in cells}
        if not floors:
            return cells
        states = copy.deepcopy(states)

        def draw() -> Columns:
            self.sweep(states, rng, parameters=False)
            return self.cells(self.complete(states, rng))

        units = redrawn_together(self.table[self._first_row :], self.declared.cluster)
        units_of = {name: units[self.table[name].isna()[self._first_row :]] for name in cells}
        return redrawn(
            cells, units_of, floors, draw, _FRUITLESS_REDRAWS[bool(self._constraints.cells)]
        )

    def cells(self, completions: PerFactor) -> Columns:
        cells: Columns = {}
        for factor, completion in zip(self.factors, completions, strict=True):
            cells |= factor.cells(completion)
        for name, value in self.plan.constants:
            if name in self.missing:
                cells[name] = np.full(self.missing[name].sum(), value, dtype=object)
        if self.plan.logic:
            cells = self._deduction.table_cells(cells)
        earlier = self.table.iloc[: self._first_row]
        skipped = earlier.isna().sum() if self._first_row else {}
        return {
            name: values[skipped.get(name, 0) :] for name, values in cells.items() if len(values)
        }

    def chances(self, column: Hashable, draw: Draw, completions: PerFactor) -> Chances | None:
        parts = zip(self.factors, completions, self._givens(completions), strict=False)
        for factor, completion, given in parts:
            if column in factor.columns:
                return factor.chances(column, draw, given, completion)
        return None

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> Columns:
        return self.imputation(self._settled(draw, rng, None), rng)

    def density_of(self, completions: PerFactor) -> Callable[[Draw], Array]:
        """Return a completion's log density by row, less anything that no parameter enters."""
        parts = zip(self.factors, completions, self._givens(completions), strict=False)
        densities = [factor.density_of(completion, given) for factor, completion, given in parts]
        return lambda draw: np.sum([density(draw) for density in densities], axis=0)

    def simulate_columns(self, draw: Draw, rng: np.random.Generator) -> tuple[PerFactor, Columns]:
        """Draw every modelled cell anew. Return the completions, and the columns that they give."""
        completions, given = [], dict(self._observed)
        columns = {name: np.full(len(self.table), v, object) for name, v in self.plan.constants}
        for factor, passed_on in zip(self.factors, self._passed_on, strict=True):
            completion, own = factor.simulate(draw, given, rng)
            completions.append(completion)
            columns |= own
            given |= {name: own[name].astype(as_array(given[name]).dtype) for name in passed_on}
            given |= self._deduction.replicated(columns, self._steps_read, fill=True)
        columns |= self._deduction.replicated(columns, self._logic.steps_for(self._logic.columns))
        return completions, {name: v for name, v in columns.items() if name in self.table}

    def simulate(self, draw: Draw, rng: np.random.Generator) -> tuple[PerFactor, pd.DataFrame]:
        completions, columns = self.simulate_columns(draw, rng)
        return completions, with_columns(self.table, columns)

    def replicate(self, draw: Draw, rng: np.random.Generator) -> pd.DataFrame:
        return self.simulate(draw, rng)[1]

    def log_likelihood(self, draw: Draw) -> Array:
        """Cells that a later factor reads are integrated over the same seeded draws each time."""
        if self._held and self.declared.cluster is not None:
            raise Unavailable(
                "With clusters and an outcome factor, the likelihood lacks its constant."
            )
        rng, first = np.random.default_rng(0), min(self._held, default=len(self.factors))
        total = np.zeros(len(self.table))
        for factor in self.factors[: first + 1]:
            total += factor.log_likelihood(draw, self._observed)
        terms = np.zeros((_IMPORTANCE_DRAWS if self._held else 1, len(total)))
        for term in terms:
            given: Given = self._observed
            for k in range(first, len(self.factors)):
                factor = self.factors[k]
                term += factor.log_likelihood(draw, given) if k > first else 0.0
                if k in self._held:
                    state = factor.state_at(draw, given, None)
                    for _ in range(_PROPOSALS):
                        moved = factor.propose(state, np.zeros(len(total)), rng, of_clusters=False)
                        state = factor.update(moved, rng, parameters=False)
                    given = self._pass_on(given, k, factor.complete(state, rng))
        terms = np.nan_to_num(terms, nan=-np.inf)
        return total + special.logsumexp(terms, axis=0) - math.log(len(terms))

    def review(self, posterior: "xr.Dataset") -> None:
        for factor in self.factors:
            factor.review(posterior)

    def build(self) -> "pm.Model":
        """Return the PyMC model whose logp is the posterior that the sweeps draw from."""
        import pymc as pm

        earlier: list[Tensors | None] = []
        with pm.Model(coords=self.coords, model=None) as model:
            for factor in self.factors:
                earlier.append(factor.add_to_model(functools.partial(self._tensor, earlier[:])))
        return model

    def _tensor(self, earlier: list[Tensors | None], matrix: Callable[[Given], Array]) -> Any:
        """A formula is arbitrary Python, so it enters the graph as one step with no gradient."""
        import pytensor
        import pytensor.tensor as pt

        held = {k: tensors for k, tensors in enumerate(earlier) if tensors and k in self._held}
        inputs = [pt.as_tensor(v) for tensors in held.values() for v in tensors.variables]
        if not inputs:
            return pt.constant(matrix(self._observed))

        def evaluate(*arrays: Array) -> Array:
            values = iter(arrays)
            given: Given = self._observed
            for k, tensors in held.items():
                own = [next(values) for _ in tensors.variables]
                given = self._pass_on(given, k, tensors.completion(*own))
            return matrix(given)

        return pytensor.wrap_py([v.type for v in inputs], [pt.dmatrix])(evaluate)(*inputs)
