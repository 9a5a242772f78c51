"""A regression of one response on the analyst's terms, for independent rows."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._factors._factor import (
    Chances,
    Columns,
    Evaluate,
    Factor,
    Tensors,
    Watched,
    log_ratio,
)
from pmi.imputers._factors._outcome._coefficients import Likelihood
from pmi.imputers._families._family import OfLevels
from pmi.imputers._plan._plan import OutcomePlan
from pmi.imputers._plan._predictors import Given, design_names
from pmi.imputers._protocol import Draw, Point

_BY_ROW = ("x", "offset", "y", "z")
# A coefficient costs a sweep about as much as so many complete predictors of a latent do.
_WORK_PER_COEFFICIENT = 4
# The coefficients of a hazard that no analysis is about have a narrower prior, and are drawn in
# only some of the sweeps.
_OTHER_WIDTH, _SHARE_OF_SWEEPS = 0.2, 0.4


@dataclasses.dataclass
class State:
    coef: Array
    """Over (linear predictor, term)."""

    own: Point
    """The family's own parameters."""

    x: Array
    offset: Array
    y: Array
    z: Array
    effects: Array
    """Over (linear predictor, cluster, effect). Like `z` and `roots`, it needs clusters."""

    roots: Array


class Completion(NamedTuple):
    y: Array
    effects: Array


class Outcome(Factor[State, Completion]):
    """Unless it is `held` for later factors, a missing response is integrated out."""

    has_latents = True
    settling_sweeps = (1, 1)

    def __init__(self, plan: OutcomePlan, table: pd.DataFrame, *, held: bool) -> None:
        self.plan, self._family, self._held = plan, plan.family, held
        family, prefix = plan.family, plan.prefix
        self.columns = family.columns
        read = [name for one in (plan.terms, *plan.curves) for name in one.columns]
        self.reads = (*read, *family.reads)
        self._y = family.working(table)
        self._is_conditioned = all(n in table and not table[n].hasnans for n in family.reads)
        if self._is_conditioned:
            self._y = family.conditioned(self._y, table)
        self._holes = {name: table[name].isna().to_numpy() for name in self.columns}
        self._lacking = np.flatnonzero(np.any(list(self._holes.values()), axis=0))
        self._blank = np.all(list(self._holes.values()), axis=0)
        self._counts = ~self._blank | held
        self._counted = slice(None) if self._counts.all() else np.flatnonzero(self._counts)
        self._is_analysed = family.offset_weights > 0
        self._coef_sd = np.outer(np.where(self._is_analysed, 1, _OTHER_WIDTH), plan.coef_sd)
        self.work = _WORK_PER_COEFFICIENT * len(table) * self._coef_sd.size
        self._offset_weights = family.offset_weights[:, None]

        levels = {"level": family.levels_predicted} if family.levels_predicted else {}
        terms = {"term": [*plan.terms.names, *design_names(plan.curves)[1:]]}
        self.dims, self.coords = {}, {}
        for name, dims in ({"coef": levels | terms} | family.own_parameters).items():
            self._declare(name, dims)
        self._own = list(family.own_parameters)
        self._coef_shape = [len(self.coords[dim]) for dim in self.dims[f"{prefix}coef"]]
        names = [f"{prefix}{name}" for name in plan.terms.names]
        sources = [plan.terms.columns] * len(names) + [self.columns] * len(family.names)
        self.watched = [Watched(["Intercept", *names, *family.names], [(), *sources], len(table))]

    def _declare(self, name: str, dims: dict[str, Any]) -> None:
        prefix = self.plan.prefix
        self.dims = {**self.dims, prefix + name: tuple(prefix + dim for dim in dims)}
        self.coords = {**self.coords, **{prefix + dim: labels for dim, labels in dims.items()}}

    def _design(self, given: Given) -> dict[str, Any]:
        """Return the state's fields that the earlier factors' cells decide."""
        x, offset = self.plan.terms.with_offset(given)
        if self.plan.curves:
            x = np.hstack([x, *(curve.matrix(given) for curve in self.plan.curves)])
        return {"x": x, "offset": offset, "z": np.empty((len(x), 0))}

    def _conditioned(self, y: Array, given: Given) -> Array:
        return y.copy() if self._is_conditioned else self._family.conditioned(y, given)

    def _eta(self, state: State) -> Array:
        return state.coef @ state.x.T + self._offset_weights * state.offset

    def _redraw(self, state: State, rows: Array, rng: np.random.Generator) -> None:
        """Draw what is missing of some rows' responses."""
        if len(rows):
            known = np.where(np.isnan(self._y[rows]), np.nan, state.y[rows])
            with np.errstate(all="ignore"):
                eta = self._eta(state)[:, rows]
                state.y[rows] = self._family.simulate(known, eta, state.own, rng)

    def _rows(self, state: State) -> Likelihood:
        rows = self._counted
        return Likelihood(self._family, state.y[rows], self._eta(state)[:, rows], state.own)

    def _with_parameters(self, state: State, draw: Draw) -> State:
        coef = draw[f"{self.plan.prefix}coef"].reshape(self._coef_sd.shape).copy()
        own = {name: draw[self.plan.prefix + name] for name in self._own}
        return dataclasses.replace(state, coef=coef, own=own)

    def _unfitted(self, given: Given, near: Completion | None) -> State:
        y = self._conditioned(self._y if near is None else near.y, given)
        none = np.empty((len(self._coef_sd), 0, 0))
        effects = none if near is None else near.effects.copy()
        return State(0 * self._coef_sd, {}, y=y, effects=effects, roots=none, **self._design(given))

    def start(self, given: Given, rng: np.random.Generator) -> State:
        state, seen = self._unfitted(given, None), np.ones(len(self._y), bool)
        seen[self._lacking] = False
        state.own = self._family.start(state.y[seen], rng)
        rows = Likelihood(self._family, state.y[seen], self._eta(state)[:, seen], state.own)
        for k, coef_sd in enumerate(self._coef_sd):
            state.coef[k] = rows.start(k, state.x[seen], np.diag(coef_sd**-2), rng)
        state.own = self._family.update(rows.y, rows.eta, state.own, rng)
        self._redraw(state, self._lacking, rng)
        return state

    def state_at(self, draw: Draw, given: Given, near: Completion | None) -> State:
        state = self._with_parameters(self._unfitted(given, near), draw)
        if near is None:  # Any possible response will do to start from.
            self._redraw(state, self._lacking, np.random.default_rng(0))
        return state

    def parameters(self, state: State) -> Point:
        found = {"coef": state.coef.reshape(self._coef_shape).copy(), **state.own}
        return {self.plan.prefix + name: values for name, values in found.items()}

    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        if parameters:
            rows, x = self._rows(state), state.x[self._counted]
            for k, precisions in enumerate(self._coef_sd**-2):
                if self._is_analysed[k] or rng.random() < _SHARE_OF_SWEEPS:
                    slope = -precisions * state.coef[k]
                    state.coef[k] += rows.step(k, x, slope, np.diag(precisions), rng)
            state.own = self._family.update(rows.y, rows.eta, state.own, rng)
        if not self._held:
            self._redraw(state, self._lacking, rng)
        return state

    def in_rows(self, state: State, rows: Array) -> State:
        by_row = {name: getattr(state, name).take(rows, axis=0) for name in _BY_ROW}
        return dataclasses.replace(state, **by_row)

    def propose(
        self, state: State, correlations: Array, rng: np.random.Generator, *, of_clusters: bool
    ) -> State:
        moved = dataclasses.replace(state, y=state.y.copy())
        self._redraw(moved, self._lacking, rng)
        return moved

    def _under(self, state: State, given: Given) -> State:
        return dataclasses.replace(
            state, y=self._conditioned(state.y, given), **self._design(given)
        )

    def follow(
        self, state: State, given: Given, rng: np.random.Generator, *, of_clusters: bool = False
    ) -> tuple[State, Array]:
        moved = self._under(state, given)
        return moved, self._followed(state, moved, rng)

    def _followed(self, state: State, moved: State, rng: np.random.Generator) -> Array:
        """A blank response is drawn again, so it counts only if a term is undefined."""
        self._redraw(moved, np.flatnonzero(self._blank), rng)
        densities = []
        with np.errstate(all="ignore"):
            for one in (moved, state):
                eta = self._eta(one)
                density = self._family.log_kernel(one.y, eta, one.own)
                densities.append(np.where(self._blank, 0 * eta[0], density))
        return log_ratio(*densities)

    def accept(self, state: State, moved: State, rows: Array, sources: Array) -> None:
        for name in _BY_ROW:
            getattr(state, name)[rows] = getattr(moved, name).take(sources, axis=0)

    def complete(self, state: State, rng: np.random.Generator) -> Completion:
        return Completion(state.y.copy(), state.effects.copy())

    def cells(self, completion: Completion) -> Columns:
        values = self._family.values(completion.y[self._lacking])
        holes = {name: mask[self._lacking] for name, mask in self._holes.items()}
        return {name: values[name][mask] for name, mask in holes.items() if mask.any()}

    def chances(
        self, column: Hashable, draw: Draw, given: Given, completion: Completion
    ) -> Chances | None:
        if not isinstance(self._family, OfLevels):
            return None
        state = self.state_at(draw, given, completion)
        return Chances(self._family.levels, self._family.chances(self._eta(state), state.own).T)

    def _with_new_effects(self, state: State, rng: np.random.Generator) -> State:
        return state

    def simulate(
        self, draw: Draw, given: Given, rng: np.random.Generator
    ) -> tuple[Completion, Columns]:
        rows = len(self._y)
        blank = self._family.working({name: np.full(rows, np.nan) for name in self.columns})
        state = self._with_new_effects(self.state_at(draw, given, None), rng)
        known = self._family.conditioned(blank, given)
        y = self._family.simulate(known, self._eta(state), state.own, rng)
        return Completion(y, state.effects), self._family.values(y)

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        own = state.x[:, : len(self.plan.terms.names)]
        return [np.column_stack([np.ones(len(own)), own, self._family.regressors(state.y)])]

    def density_of(self, completion: Completion, given: Given) -> Callable[[Draw], Array]:
        unfitted = self._unfitted(given, completion)

        def density(draw: Draw) -> Array:
            state = self._with_parameters(unfitted, draw)
            with np.errstate(all="ignore"):
                return self._counts * self._family.log_density(state.y, self._eta(state), state.own)

        return density

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        state = self._with_parameters(self._unfitted(given, None), draw)
        with np.errstate(all="ignore"):
            y = self._conditioned(self._y, given)
            return self._family.log_likelihood(y, self._eta(state), state.own)

    def _eta_in_model(self, evaluate: Evaluate) -> Any:
        import pymc as pm

        def matrix(given: Given) -> Array:
            design = self._design(given)
            return np.column_stack([design["x"], design["offset"]])

        both, name = evaluate(matrix), f"{self.plan.prefix}coef"
        coef = pm.Normal(name, 0, self._coef_sd.reshape(self._coef_shape), dims=self.dims[name])
        eta = coef.reshape(self._coef_sd.shape) @ both[:, :-1].T
        return eta + self._offset_weights * both[:, -1]

    def add_to_model(self, evaluate: Evaluate) -> Tensors:
        import pymc as pm
        import pytensor.tensor as pt

        prefix, eta = self.plan.prefix, self._eta_in_model(evaluate)
        y = pt.constant(np.nan_to_num(self._y))
        if not self._is_conditioned:
            y = evaluate(lambda given: np.nan_to_num(self._family.conditioned(self._y, given)))
        unknown = np.nonzero((np.isnan(self._y).T & self._counts).T)
        if len(unknown[0]):
            pm.modelcontext(None).add_coord(f"{prefix}missing_row", unknown[0])
            y = y[unknown].set(pm.Flat(f"{prefix}missing", dims=f"{prefix}missing_row"))
        density = self._family.add_to_model(y, eta, prefix)
        pm.Potential(f"{prefix}likelihood", density[np.flatnonzero(self._counts)].sum())
        return Tensors([y], lambda y: Completion(y, np.empty(0)))
