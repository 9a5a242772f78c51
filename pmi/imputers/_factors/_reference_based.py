"""Visits that are jointly normal, and that follow another arm after an event such as dropout.

The parameters are those of the normal model, fitted without the outcomes after an event. With μ and
A a subject's means and covariance in their own arm, ρ and R those in the reference arm, and t the
first visit after the event, Carpenter, Roger and Kenward (2013) give the means

    strategy      before t    from t on
    mar           μ           μ
    jump          μ           ρ
    copy          ρ           ρ
    increments    μ           μ(t − 1) + ρ − ρ(t − 1)
    last-mean     μ           μ(t − 1)

With jump and increments, the earlier visits have A, and the later ones have R's regression on them.
Copy has R, and the other two have A. A gap before t is missing at random.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._factors._collapsed_normal._factor import CollapsedNormal
from pmi.imputers._factors._factor import Columns, Evaluate, Factor
from pmi.imputers._plan._events import Events
from pmi.imputers._plan._plan import FactorPlan, GroupsPlan, NormalPlan, ReferencePlan
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr

type Moments = tuple[Array, Array]
"""The means over (row, column), and the covariance."""


def after_event(strategy: str, t: int, own: Moments, reference: Moments) -> Moments:
    """Return the moments of rows whose first visit after the event is t."""
    (means, covariance), (others, other_covariance) = own, reference
    if strategy in ("mar", "copy"):
        return reference if strategy == "copy" else own
    means = means.copy()
    if strategy == "last-mean":
        means[:, t:] = means[:, [t - 1]]
        return means, covariance
    gained = means[:, [t - 1]] - others[:, [t - 1]]
    means[:, t:] = others[:, t:] + (strategy == "increments") * gained
    slopes = np.linalg.solve(other_covariance[:t, :t], other_covariance[:t])
    return means, other_covariance + slopes.T @ (covariance - other_covariance)[:t, :t] @ slopes


def _given(y: Array, seen: Array, moments: Moments) -> Moments:
    """Return the moments of every column, given the `seen` ones."""
    means, covariance = moments
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen])
    return means + (y - means)[:, seen] @ slopes, covariance - covariance[:, seen] @ slopes


def _drawn(y: Array, wanted: Array, moments: Moments, rng: np.random.Generator) -> Array:
    """Draw the `wanted` cells of rows that lack the same ones, given those that they have."""
    means, covariance = _given(y, ~np.isnan(y[0]), moments)
    root = np.linalg.cholesky(covariance[np.ix_(wanted, wanted)])
    return means[:, wanted] + rng.standard_normal((len(y), len(root))) @ root.T


class State(NamedTuple):
    fit: Any
    parameters: Point
    """Those of every arm, though new rows may lack one."""


class ReferenceBasedVisits(Factor[State, Array]):
    """A completion holds the visits, after any incomplete covariates, in the table's units."""

    def __init__(
        self,
        plan: ReferencePlan,
        table: pd.DataFrame,
        bind: Callable[[FactorPlan, pd.DataFrame], Factor[Any, Any]],
    ) -> None:
        self._plan, self._events = plan, Events(plan.trial, table)
        self._fit = bind(plan.fit, self._events.before(table))
        self.dims, self.coords, self.watched = self._fit.dims, self._fit.coords, self._fit.watched
        self.columns = (*plan.covariates, *plan.trial.visits)
        self._y = table[list(self.columns)].to_numpy(dtype=float, na_value=np.nan)
        # Each arm's model of every row, as if the row were in that arm.
        self._arms = []
        for k, level in enumerate(plan.trial.arms):
            own = plan.fit.plans[k].factors[0] if isinstance(plan.fit, GroupsPlan) else plan.fit
            assert isinstance(own, NormalPlan)
            as_if = table.copy(deep=False)
            as_if[plan.trial.arm] = pd.Series([level] * len(table), table.index)
            self._arms.append(CollapsedNormal(own, as_if))

    def start(self, given: Given, rng: np.random.Generator) -> State:
        fit = self._fit.start(given, rng)
        return State(fit, self._fit.parameters(fit))

    def state_at(self, draw: Draw, given: Given, near: object) -> State:
        return State(self._fit.state_at(draw, given, None), dict(draw))

    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        if not parameters:
            return state
        fit = self._fit.update(state.fit, rng, parameters=True)
        return State(fit, self._fit.parameters(fit))

    def parameters(self, state: State) -> Point:
        return state.parameters

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        return self._fit.completed(state.fit, rng)

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        return self._fit.log_likelihood(draw, given)

    def review(self, posterior: "xr.Dataset") -> None:
        self._fit.review(posterior)

    def add_to_model(self, evaluate: Evaluate) -> None:
        self._fit.add_to_model(evaluate)

    def _filled(self, y: Array, draw: Draw, rng: np.random.Generator) -> Array:
        """Draw the missing cells of `y`: those before each row's event, and then the others."""
        is_shared, y = isinstance(self._plan.fit, NormalPlan), y.copy()
        arms = [
            arm.moments(draw if is_shared else {n: draw[f"group{k + 1}_{n}"] for n in arm.dims})
            for k, arm in enumerate(self._arms)
        ]
        for (arm, strategy, visit), rows in self._events.alike(np.isnan(y)):
            own, reference = (
                (arms[k][0][rows], arms[k][1]) for k in (arm, self._plan.trial.reference)
            )
            part, c = y[rows], len(self._plan.covariates)
            missing, is_before = np.isnan(part[0]), np.arange(y.shape[1]) < c + visit
            if (gaps := missing & is_before).any():
                part[:, gaps] = _drawn(np.where(is_before, part, np.nan), gaps, own, rng)
            if (later := missing & ~is_before).any():
                # Both arms' moments are at the subject's own covariates.
                pairs = (_given(part, np.arange(len(later)) < c, one) for one in (own, reference))
                moments = after_event(strategy, visit, *((m[:, c:], v[c:, c:]) for m, v in pairs))
                part[:, later] = _drawn(part[:, c:], later[c:], moments, rng)
            y[rows] = part
        return y

    def complete(self, state: State, rng: np.random.Generator) -> Array:
        return self._filled(self._y, state.parameters, rng)

    def cells(self, completion: Array) -> Columns:
        missing = np.isnan(self._y)
        return {name: completion[missing[:, j], j] for j, name in enumerate(self.columns)}

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[Array, Columns]:
        """A replicate has the same events, and follows the same strategies after them."""
        y = self._filled(np.full(self._y.shape, np.nan), draw, rng)
        return y, dict(zip(self.columns, y.T, strict=True))
