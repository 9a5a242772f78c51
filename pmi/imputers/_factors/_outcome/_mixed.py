"""A regression of one response on the analyst's terms, with random effects for clusters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._factors._factor import Evaluate, Watched
from pmi.imputers._factors._outcome._coefficients import Likelihood
from pmi.imputers._factors._outcome._effects import (
    Effects,
    Membership,
    lower_triangle,
    precision_of,
)
from pmi.imputers._factors._outcome._factor import Completion, Outcome, State
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._plan import OutcomePlan
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw, Point


class MixedOutcome(Outcome):
    """`_effects` describes the model. `effect_root` holds each L by rows."""

    settling_sweeps = (30, 4)

    def __init__(self, plan: OutcomePlan, table: pd.DataFrame, *, held: bool) -> None:
        super().__init__(plan, table, held=held)
        assert plan.random is not None
        self._random, self._clusters = plan.random, Clusters(table, plan.random.cluster)
        codes, count, names = self._clusters.codes, self._clusters.count, plan.random.terms.names
        self._everyone = Membership(codes, count)
        self._members = Membership(codes[self._counted], count)
        self._triangle = lower_triangle(len(names))
        entries = [f"{a + 1}, {b + 1}" for a, b in zip(*self._triangle, strict=True)]
        levels = self._family.levels_predicted
        labels = [f"{level}: {entry}" for level in levels for entry in entries] or entries
        self._declare("effect_root", {"root_entry": labels})
        # The mean of a response times z stands in for a cluster's effect.
        products = [f"mean({own} * {name})" for own in self._family.names for name in names]
        sources = [(*self.columns, *plan.random.terms.columns)] * len(products)
        self.watched = [*self.watched, Watched(["Intercept", *products], [(), *sources], count)]

    def _design(self, given: Given) -> dict[str, Any]:
        return super()._design(given) | {"z": self._random.terms.matrix(given)}

    def _eta(self, state: State) -> Array:
        return super()._eta(state) + [self._everyone.spread(state.z, b) for b in state.effects]

    def _unfitted(self, given: Given, near: Completion | None) -> State:
        state = super()._unfitted(given, near)
        if near is None:
            state.effects = np.zeros((len(state.coef), self._clusters.count, state.z.shape[1]))
        return state

    def _with_parameters(self, state: State, draw: Draw) -> State:
        state, size = super()._with_parameters(state, draw), state.z.shape[1]
        state.roots = np.zeros((len(state.coef), size, size))
        entries = draw[f"{self.plan.prefix}effect_root"]
        state.roots[:, self._triangle[0], self._triangle[1]] = entries.reshape(len(state.coef), -1)
        return state

    def parameters(self, state: State) -> Point:
        entries = state.roots[:, self._triangle[0], self._triangle[1]].ravel()
        return super().parameters(state) | {f"{self.plan.prefix}effect_root": entries}

    def _effects(
        self, state: State, rows: Likelihood, members: Membership, z: Array
    ) -> list[Effects]:
        pairs = enumerate(zip(state.effects, state.roots, strict=True))
        return [Effects(rows, members, z, k, values, root) for k, (values, root) in pairs]

    def start(self, given: Given, rng: np.random.Generator) -> State:
        state = super().start(given, rng)
        scales = rng.uniform(0.3, 1, (len(state.coef), 1, state.z.shape[1]))
        state.roots = scales * np.eye(state.z.shape[1])
        return state

    def update(self, state: State, rng: np.random.Generator, *, parameters: bool) -> State:
        rows = self._rows(state)
        each = self._effects(state, rows, self._members, state.z[self._counted])
        for effects in each:
            effects.draw(rng)
        if parameters:
            x = state.x[self._counted]
            for coef, precisions, effects in zip(state.coef, self._coef_sd**-2, each, strict=True):
                coef += effects.draw_coefficients(x, -precisions * coef, np.diag(precisions), rng)
                effects.draw_root(self._random.prior_sd, rng)
            state.own = self._family.update(rows.y, rows.eta, state.own, rng)
        return super().update(state, rng, parameters=False)

    def follow(
        self, state: State, given: Given, rng: np.random.Generator, *, of_clusters: bool = False
    ) -> tuple[State, Array]:
        """The effects take up a change in a cluster's column, or its rows would hold it still."""
        moved = self._under(state, given)
        if not of_clusters or not np.array_equal(moved.z, state.z):
            return moved, self._followed(state, moved, rng)
        moved.effects, seen = state.effects.copy(), np.flatnonzero(~self._blank)
        changes = np.nan_to_num(self._eta(moved) - self._eta(state))[:, seen, None]
        rows = Likelihood(self._family, state.y[seen], np.empty(0), state.own)
        members = Membership(self._clusters.codes[seen], self._clusters.count)
        gains = np.zeros(members.count)
        for one, change in zip(
            self._effects(moved, rows, members, state.z[seen]), changes, strict=True
        ):
            step = -one.absorbed(change)[..., 0]
            gains -= (step @ precision_of(one.root) * (one.values + step / 2)).sum(axis=1)
            one.values += step
        return moved, self._followed(state, moved, rng) + self._clusters.shared(gains)

    def accept(self, state: State, moved: State, rows: Array, sources: Array) -> None:
        super().accept(state, moved, rows, sources)
        if moved.effects is not state.effects:
            clusters = self._clusters.codes[rows]
            state.effects[:, clusters] = moved.effects[:, clusters]

    def _with_new_effects(self, state: State, rng: np.random.Generator) -> State:
        """The clusters of a replicate are new ones."""
        effects = rng.standard_normal(state.effects.shape) @ state.roots.mT
        return dataclasses.replace(state, effects=effects)

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        (rows,), sizes = super().completed(state, rng), self._clusters.sizes[:, None]
        products = self._everyone.products(rows[:, -len(self._family.names) :], state.z)
        return [rows, np.hstack([sizes, products.reshape(len(sizes), -1)]) / sizes]

    def _integrated(self, state: State, counted: Any, members: Membership) -> Array:
        """Move the effects to their mode, and return each row's share of Laplace's correction."""
        rows = Likelihood(self._family, state.y[counted], self._eta(state)[:, counted], state.own)
        each = self._effects(state, rows, members, state.z[counted])
        for effects in each * 2 * (len(each) > 1):  # The levels of a response bear on each other.
            effects.climb()
        return self._clusters.shared(np.sum([effects.climb() for effects in each], axis=0))

    def density_of(self, completion: Completion, given: Given) -> Callable[[Draw], Array]:
        """Only a cluster has a likelihood of its own. Its rows share that equally."""
        unfitted = self._unfitted(given, completion)

        def density(draw: Draw) -> Array:
            state = self._with_parameters(unfitted, draw)
            correction = self._integrated(state, self._counted, self._members)
            own = self._counts * self._family.log_density(state.y, self._eta(state), state.own)
            return self._clusters.shared(self._everyone.sums(own)) + correction

        return density

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        state = self._with_parameters(self._unfitted(given, None), draw)
        seen = np.setdiff1d(np.arange(len(self._y)), self._lacking)
        with np.errstate(all="ignore"):
            members = Membership(self._clusters.codes[seen], self._clusters.count)
            correction = self._integrated(state, seen, members)
            y = self._conditioned(self._y, given)
            own = self._family.log_likelihood(y, self._eta(state), state.own)
        return self._clusters.shared(self._everyone.sums(own)) + correction

    def _eta_in_model(self, evaluate: Evaluate) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        prefix, count, names = self.plan.prefix, len(self._coef_sd), self._random.terms.names
        rows, columns = self._triangle
        entries = pm.TruncatedNormal(
            f"{prefix}effect_root",
            sigma=self._random.prior_sd,
            lower=np.tile(np.where(rows == columns, 0, -np.inf), count),
            dims=f"{prefix}root_entry",
            default_transform=None,
        )
        roots = pt.zeros((count, len(names), len(names)))[:, rows, columns]
        shape = count, self._clusters.count, len(names)
        standard = pm.Normal(f"{prefix}standard_effect", shape=shape)
        effects = standard @ roots.set(entries.reshape((count, -1))).mT
        z = evaluate(self._random.terms.matrix)
        return super()._eta_in_model(evaluate) + (effects[:, self._clusters.codes] * z).sum(axis=2)
