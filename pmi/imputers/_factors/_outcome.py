"""The analyst's own regression, as one factor of a compatible imputation model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._factors._factor import Columns, Evaluate, Factor, Tensors, Watched, log_ratio
from pmi.imputers._plan._plan import OutcomePlan
from pmi.imputers._plan._predictors import Given, design_names
from pmi.imputers._protocol import Draw, Point


@dataclass
class State:
    parameters: Point
    x: Array
    offset: Array
    y: Array


class Outcome(Factor[State, Array]):
    """A completion is the response on its working scale.

    Unless it is `held` for later factors, a missing response is integrated out of the updates.
    """

    has_latents = True
    settling_sweeps = (1, 1)

    def __init__(self, plan: OutcomePlan, table: pd.DataFrame, *, held: bool) -> None:
        self._family, self._terms, self._coef_sd = plan.family, plan.terms, np.array(plan.coef_sd)
        self._curves = plan.curves
        self.columns, self.reads = plan.family.columns, plan.terms.columns
        self._y = plan.family.working(table[plan.family.column])
        self._missing = np.isnan(self._y)
        self._counted = ~self._missing | held
        self._held = held
        self.dims = {"coef": ("term",)} | dict.fromkeys(plan.family.own_parameters, ("response",))
        self.coords = {"term": [*plan.terms.names, *design_names(plan.curves)[1:]]}
        if plan.family.own_parameters:
            self.coords["response"] = plan.family.names
        own = [(str(plan.family.column), plan.family.column)]
        self.watched = [Watched.of([plan.terms], own, len(table))]

    def _design(self, given: Given) -> tuple[Array, Array]:
        """Return the matrix and the offset."""
        x, offset = self._terms.with_offset(given)
        return np.hstack([x, *(curve.matrix(given) for curve in self._curves)]), offset

    def _eta(self, state: State) -> Array:
        return self._family.eta(state.x, state.offset, state.parameters["coef"])

    def _log_density(self, state: State) -> Array:
        with np.errstate(all="ignore"):
            return self._family.terms(state.y, self._eta(state), state.parameters)[0]

    def _redrawn(self, state: State, rng: np.random.Generator) -> State:
        y = state.y.copy()
        with np.errstate(all="ignore"):
            eta = self._eta(state)[self._missing]
            y[self._missing] = self._family.simulate(eta, state.parameters, rng)
        return State(state.parameters, state.x, state.offset, y)

    def start(self, given: Given, rng: np.random.Generator) -> State:
        size = len(self._coef_sd)
        draw = {name: rng.uniform(0.5, 2, 1) for name in self._family.own_parameters}
        draw["coef"] = rng.normal(0, 0.3 / np.sqrt(size), size)
        y = self._y.copy()
        y[self._missing] = rng.choice(y[~self._missing], self._missing.sum())
        return self.state_at(draw, given, y)

    def state_at(self, draw: Draw, given: Given, near: Array | None) -> State:
        y = np.nan_to_num(self._y) if near is None else near.copy()
        return State({name: draw[name] for name in self.dims}, *self._design(given), y)

    def parameters(self, state: State) -> Point:
        return state.parameters

    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        if parameters:
            rows = state.x[self._counted], state.offset[self._counted], state.y[self._counted]
            state.parameters = self._family.update(*rows, self._coef_sd, state.parameters, rng)
        return state if self._held else self._redrawn(state, rng)

    def propose(self, state: State, rng: np.random.Generator) -> State:
        return self._redrawn(state, rng)

    def follow(self, state: State, given: Given, rng: np.random.Generator) -> tuple[State, Array]:
        """A missing response is drawn again, so it counts only if a term is undefined."""
        moved = self._redrawn(State(state.parameters, *self._design(given), state.y), rng)
        with np.errstate(all="ignore"):
            new, old = (
                np.where(self._missing, 0 * self._eta(one), self._log_density(one))
                for one in (moved, state)
            )
        return moved, log_ratio(new, old)

    def accept(self, state: State, moved: State, rows: Array) -> None:
        state.x = np.where(rows[:, None], moved.x, state.x)
        state.offset = np.where(rows, moved.offset, state.offset)
        state.y = np.where(rows, moved.y, state.y)

    def complete(self, state: State, rng: np.random.Generator) -> Array:
        return state.y.copy()

    def cells(self, completion: Array) -> Columns:
        values = self._family.values(completion[self._missing])
        return {self._family.column: values} if len(values) else {}

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[Array, Columns]:
        y = self._family.simulate(self._eta(self.state_at(draw, given, None)), draw, rng)
        return y, {self._family.column: self._family.values(y)}

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        own = state.x[:, : len(self._terms.names)]
        return [np.column_stack([np.ones(len(own)), own, state.y])]

    def density_of(self, completion: Array, given: Given) -> Callable[[Draw], Array]:
        x, offset = self._design(given)
        return lambda draw: (
            self._counted * self._log_density(State({**draw}, x, offset, completion))
        )

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        state = self.state_at(draw, given, None)
        density = self._log_density(state) + self._family.log_jacobian(state.y)
        return np.where(self._missing, 0, density)

    def add_to_model(self, evaluate: Evaluate) -> Tensors:
        import pymc as pm
        import pytensor.tensor as pt

        both = evaluate(lambda given: np.column_stack(self._design(given)))
        coef = pm.Normal("coef", 0, self._coef_sd, dims="term")
        y = pt.constant(np.nan_to_num(self._y))
        if len(unknown := np.flatnonzero(self._missing & self._counted)):
            pm.modelcontext(None).add_coord("missing_row", unknown)
            y = y[unknown].set(pm.Flat("missing", dims="missing_row"))
        distribution = self._family.distribution(self._family.eta(both[:, :-1], both[:, -1], coef))
        pm.Potential("likelihood", pm.logp(distribution, y)[np.flatnonzero(self._counted)].sum())
        return Tensors([y], np.asarray)
