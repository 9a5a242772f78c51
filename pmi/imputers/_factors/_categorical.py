"""A Dirichlet-multinomial model for the cells of a cross-classification.

Given the probabilities, each distinct kind of row is spread over the cells that it could lie in by
a multinomial draw. Given those counts, the probabilities are Dirichlet(counts + prior).
"""

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmi._errors import warn
from pmi._typing import Array
from pmi.data._columns import level_codes
from pmi.imputers._factors._factor import Chances, Columns, Evaluate, Factor
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._plan import CategoricalPlan
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr


class CrossClassification(Factor[Array, Array]):
    """A state is the cells' probabilities, and a completion is each row's cell."""

    def __init__(self, plan: CategoricalPlan, table: pd.DataFrame) -> None:
        self.columns, self._prior = plan.columns, plan.prior
        self._levels = [as_objects(levels) for levels in plan.levels]
        self._cells = np.array(list(itertools.product(*(range(len(v)) for v in plan.levels))))
        pairs = zip(plan.columns, self._levels, strict=True)
        self._codes = np.column_stack([level_codes(table[name], levels) for name, levels in pairs])
        kinds, self._kind, self._counts = np.unique(
            self._codes, axis=0, return_inverse=True, return_counts=True
        )
        self._possible = np.array([((self._cells == k) | (k < 0)).all(axis=1) for k in kinds])
        self.dims = {"probability": ("cell",)}
        self.coords = {"cell": [", ".join(map(str, c)) for c in itertools.product(*plan.levels)]}

    def start(self, given: Given, rng: np.random.Generator) -> Array:
        return rng.dirichlet(np.ones(len(self._cells)))

    def state_at(self, draw: Draw, given: Given, near: Array | None) -> Array:
        return draw["probability"]

    def parameters(self, state: Array) -> Point:
        return {"probability": state}

    def _given_kind(self, probability: Array) -> Array:
        weights = self._possible * probability
        return weights / weights.sum(axis=1, keepdims=True)

    def update(self, state: Array, rng: np.random.Generator, *, parameters: bool) -> Array:
        if not parameters:
            return state
        counts = rng.multinomial(self._counts, self._given_kind(state)).sum(axis=0)
        return rng.dirichlet(counts + self._prior)

    def complete(self, state: Array, rng: np.random.Generator) -> Array:
        cells = np.empty(len(self._kind), dtype=int)
        members = np.split(np.argsort(self._kind, kind="stable"), np.cumsum(self._counts)[:-1])
        for rows, chances in zip(members, self._given_kind(state), strict=True):
            cells[rows] = rng.choice(len(chances), len(rows), p=chances)
        return cells

    def _values(self, cells: Array) -> Columns:
        parts = zip(self.columns, self._levels, self._cells[cells].T, strict=True)
        return {name: levels[codes] for name, levels, codes in parts}

    def cells(self, completion: Array) -> Columns:
        pairs = zip(self._values(completion).items(), self._codes.T < 0, strict=True)
        return {name: values[missing] for (name, values), missing in pairs if missing.any()}

    def chances(self, column: Hashable, draw: Draw, given: Given, completion: Array) -> Chances:
        j, shape = self.columns.index(column), [len(levels) for levels in self._levels]
        table = np.moveaxis(draw["probability"].reshape(shape), j, -1)
        weights = table[*np.delete(self._cells[completion], j, axis=1).T].reshape(-1, shape[j])
        shares = weights / weights.sum(axis=1, keepdims=True)
        return Chances(list(self._levels[j]), np.broadcast_to(shares, (len(completion), shape[j])))

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[None, Columns]:
        cells = rng.choice(len(self._cells), len(self._kind), p=draw["probability"])
        return None, self._values(cells)

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        return np.log(self._possible @ draw["probability"])[self._kind]

    def add_to_model(self, evaluate: Evaluate) -> None:
        import pymc as pm

        counts = np.full(len(self._cells), self._prior)
        probability = pm.Dirichlet("probability", counts, dims="cell")
        chances = pm.math.dot(self._possible.astype(float), probability)
        pm.Potential("observed", (self._counts * pm.math.log(chances)).sum())

    def review(self, posterior: "xr.Dataset") -> None:
        if (weight := self._prior * len(self._cells)) > len(self._kind) / 10:
            warn(
                f"The prior weighs as much as {weight:g} rows beside the table's "
                f"{len(self._kind)}, which weakens associations. Lower it, or use Latent()."
            )
