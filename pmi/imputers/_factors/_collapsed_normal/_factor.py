"""Jointly normal columns, with means linear in the complete ones."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from pmi._errors import listing, warn
from pmi._typing import Array
from pmi.imputers._factors._collapsed_normal._gibbs import NormalGibbs, State
from pmi.imputers._factors._collapsed_normal._patterns import PatternRows
from pmi.imputers._factors._factor import Columns, Evaluate, Factor, Watched
from pmi.imputers._plan._plan import NormalPlan
from pmi.imputers._plan._predictors import Given, Number, design
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr


class CollapsedNormal(Factor[State, list[Array]]):
    """The posterior is in the table's units. A completion is each column's missing cells."""

    def __init__(self, plan: NormalPlan, table: pd.DataFrame) -> None:
        self._plan = plan
        self.columns = tuple(margin.column for margin in plan.margins)
        x = np.delete(design(plan.predictors, table, len(table)), plan.redundant, axis=1)
        y = np.column_stack([m.working(m.checked(table[m.column])) for m in plan.margins])
        self._rows = PatternRows(x, y)
        self._centre = np.array([margin.centre for margin in plan.margins])
        self._spread = np.array([margin.spread for margin in plan.margins])
        spreads = [
            p.spread if isinstance(p, Number) else 1 for p in plan.predictors for _ in p.names
        ]
        self._x_spread = np.delete([1.0, *spreads], plan.redundant)[1:]
        self._pairs = np.triu_indices(len(self.columns), 1)

        names = list(map(str, self.columns))
        whole = Watched.of(plan.predictors, list(zip(names, self.columns, strict=True)), len(table))
        kept = [a for a in range(len(whole.names)) if a not in plan.redundant]
        self.watched = [
            Watched([whole.names[a] for a in kept], [whole.sources[a] for a in kept], len(table))
        ]
        self.dims = {"mean": ("response",), "sd": ("response",)}
        self.coords = {"response": names}
        if x.shape[1] > 1:
            # `response` first, as in the other variables: otherwise az.summary mislabels its rows.
            self.dims["coef"] = ("response", "predictor")
            self.coords["predictor"] = self.watched[0].names[1 : x.shape[1]]
        if len(names) > 1:
            self.dims["corr"] = ("pair",)
            self.coords["pair"] = [f"{a} ~ {b}" for a, b in itertools.combinations(names, 2)]

    @functools.cached_property
    def _gibbs(self) -> NormalGibbs:
        return NormalGibbs(self._rows, self._plan.ridge, np.array(self._plan.prior_scale))

    def start(self, given: Given, rng: np.random.Generator) -> State:
        d, q = self._rows.x.shape[1], len(self.columns)
        coef = self._gibbs.to_basis @ rng.standard_normal((d, q)) / (2 * np.sqrt(d))
        return State(coef, np.diag(rng.uniform(0.5, 1.5, q)))

    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        if parameters:
            self._gibbs.sweep(state, rng)
        return state

    def parameters(self, state: State) -> Point:
        return self._in_units(state.coef, state.root)

    def _in_units(self, coef: Any, root: Any) -> dict[str, Any]:
        """Arrays and tensors will both do."""
        sd = (root**2).sum(axis=1) ** 0.5
        variables = {
            "mean": coef[0] * self._spread + self._centre,
            "sd": sd * self._spread,
            "coef": coef[1:].T * (self._spread[:, None] / self._x_spread),
            "corr": (root @ root.T / sd / sd[:, None])[self._pairs],
        }
        return {name: variables[name] for name in self.dims}

    def state_at(self, draw: Draw, given: Given, near: object = None) -> State:
        q = len(self.columns)
        slopes = draw.get("coef", np.empty((q, 0))) * self._x_spread
        coef = np.vstack([draw["mean"] - self._centre, slopes.T]) / self._spread
        corr = np.eye(q)
        corr.T[self._pairs] = draw.get("corr", 0.0)  # The factorisation reads this triangle only.
        return State(coef, np.linalg.cholesky(corr) * (draw["sd"] / self._spread)[:, None])

    def moments(self, draw: Draw) -> tuple[Array, Array]:
        """Return each row's means, and their covariance, in the table's units."""
        state = self.state_at(draw, {})
        root = state.root * self._spread[:, None]
        return self._rows.x @ state.coef * self._spread + self._centre, root @ root.T

    def complete(self, state: State, rng: np.random.Generator) -> list[Array]:
        noise = rng.standard_normal(self._rows.missing_cells)
        return self._rows.cells(state.coef, _precision(state), noise)

    def cells(self, completion: list[Array]) -> Columns:
        pairs = zip(self._plan.margins, completion, strict=True)
        return {margin.column: margin.values(working[:, None]) for margin, working in pairs}

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[None, Columns]:
        state, rows = self.state_at(draw, given), self._rows
        working = rows.x @ state.coef + rng.standard_normal(rows.y.shape) @ state.root.T
        return None, self.cells(list(working.T))

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        assert state.table is not None
        return [state.table]

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        state = self.state_at(draw, given)
        jacobian = self._rows.observed @ np.log(self._spread)
        return self._rows.log_density(state.coef, _precision(state)) - jacobian

    def add_to_model(self, evaluate: Evaluate) -> None:
        import pymc as pm

        from pmi.imputers._factors._collapsed_normal._pymc import add_normal

        plan, responses = self._plan, list(self.coords["response"])
        gibbs = self._gibbs
        coef, root = add_normal(gibbs.compressed, plan.ridge, np.array(plan.prior_scale), responses)
        for name, values in self._in_units(pm.math.dot(gibbs.to_basis, coef), root).items():
            pm.Deterministic(PYMC_NAMES.get(name, name), values, dims=self.dims[name])

    def review(self, posterior: "xr.Dataset") -> None:
        mean = {str(name): v.to_numpy().mean(axis=(0, 1)) for name, v in posterior.items()}
        shares = np.diag(_precision(self.state_at(mean, {}))) * self._plan.prior_scale
        shares /= self._rows.observed.sum(axis=0)
        if swamped := [name for name, s in zip(self.columns, shares, strict=True) if s > 0.2]:
            warn(
                f"The ridge prior supplies over a fifth of the noise in the imputations of "
                f"{listing(swamped)}, which weakens their associations. Try a smaller ridge, "
                "or exclude columns until more rows are complete."
            )


# In the PyMC model, `coef` is the free variable in the orthogonal basis.
PYMC_NAMES = {"coef": "slope"}


def _precision(state: State) -> Array:
    inverse = lapack.dtrtri(state.root, lower=True)[0]
    return inverse.T @ inverse
