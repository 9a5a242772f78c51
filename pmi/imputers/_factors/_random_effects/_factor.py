"""The two-level factor: p(the clusters' columns and effects) · p(the rows | those effects)."""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError, counted, listing, warn
from pmi._typing import Array
from pmi.imputers._factors._factor import (
    Chances,
    Columns,
    Confined,
    Evaluate,
    Factor,
    Tensors,
    Watched,
)
from pmi.imputers._factors._latent_normal import _cells
from pmi.imputers._factors._latent_normal._constrained import ConstrainedMove
from pmi.imputers._factors._latent_normal._factor import LatentNormal
from pmi.imputers._factors._latent_normal._layout import MISSING, VARIANCE_SHAPE, State
from pmi.imputers._factors._random_effects._effects import SCALE_RATE, draw_effects
from pmi.imputers._factors._random_effects._with_cells import draw_intercepts, draw_slopes
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._plan import TwoLevelPlan
from pmi.imputers._plan._predictors import ClusterMeans, Given, design
from pmi.imputers._protocol import Draw, Point

if TYPE_CHECKING:
    import xarray as xr

_FEW_CLUSTERS = 10
_IMPORTANCE_DRAWS = 200
_PROPOSAL_DF = 8

type States = tuple[State | None, State]
type Completion = tuple[Array | None, Array]
"""Of the rows, if any of their columns is modelled, and of the clusters with their effects."""


class TwoLevel(Factor[States, Completion]):
    """The effects are the last latents of `upper`, where they count as known."""

    has_latents = True
    settling_sweeps = (100, 6)

    def __init__(
        self, plan: TwoLevelPlan, table: pd.DataFrame, confined: Confined, *, held: bool
    ) -> None:
        self._plan, self._table, self._held = plan, table, held
        self._clusters = clusters = Clusters(table, plan.cluster)
        self._known = clusters.one_row_each(table, plan.cluster_columns)
        read = {name for predictor in plan.clusters.predictors for name in predictor.columns}
        if holes := [name for name in self._known if name in read and self._known[name].hasnans]:
            raise PmiError(
                f"{listing(holes)} was known for every cluster when the model was fitted, so it "
                "has no model of its own. Fill it in the new rows, or impute both tables together."
            )
        self._first = len(plan.clusters.latents) - len(plan.effects)
        self._by_cluster: dict[Hashable, Any] = dict(self._known.items())
        self._by_cluster[ClusterMeans.KEY] = clusters.means(
            design(plan.row_predictors, table, len(table))[:, 1:]
        )
        self.upper = self._upper_with(np.zeros((clusters.count, len(plan.effects))))
        self.upper.collapsed = np.flatnonzero(
            (self.upper.updated.kind == MISSING).mean(axis=0) > 0.25
        )
        self._upper_x = self.upper.design(self._by_cluster)
        self.rows: LatentNormal | None = None
        self.columns = plan.cluster_columns
        self.dims, self.coords = dict(self.upper.dims), dict(self.upper.coords)
        self.watched = list(self.upper.watched)
        self._holes = {n: table[n].isna().to_numpy() for n in self._known if table[n].hasnans}
        blocks = {False: plan.rows is not None, True: self._known.isna().any(axis=None)}
        self.proposes = tuple(of_clusters for of_clusters, has in blocks.items() if has)
        if plan.rows is not None:
            self._bind_rows(
                LatentNormal(
                    plan.rows,
                    table,
                    held=held,
                    confined=confined,
                    group=clusters.codes,
                    effects=plan.effects,
                )
            )

    def _upper_with(self, effects: Array) -> LatentNormal:
        margins = self._plan.clusters.margins
        last = margins[len(margins) - effects.shape[1] :]
        values = {margin.column: pd.Series(u) for margin, u in zip(last, effects.T, strict=True)}
        given = self._by_cluster | values
        return LatentNormal(self._plan.clusters, given, held=self._held, whole_rows=True)

    def _bind_rows(self, rows: LatentNormal) -> None:
        self.rows, clusters = rows, self._clusters
        self.columns, self.reads = self.columns + rows.columns, rows.reads
        self.work, self.has_constraints = rows.work, rows.has_constraints
        self.dims = {**rows.dims, **self.dims}
        self.coords = {**rows.coords, **self.coords}
        self._members = np.argsort(clusters.codes, kind="stable"), np.cumsum(clusters.sizes)
        reached = np.arange(rows.q) < rows.layout.depth[:, None]
        missing_shares = clusters.means((rows.updated.kind == MISSING) & reached)
        self._largely_missing = np.argwhere(missing_shares >= 0.5).copy()
        # Among the clusters, the mean of a latent times a regressor stands in for an effect.
        own, upper = rows.watched[0], self.upper.watched[0]
        sources = [own.sources[rows.d + j] for j, _ in self._plan.effects]
        kept = upper.sources[: self.upper.d + self._first]
        self.watched = [own, Watched(upper.names, [*kept, *sources], upper.rows)]

    def parameters(self, state: States) -> Point:
        rows, upper = state
        own = self.rows.parameters(rows) if self.rows and rows else {}
        return own | self.upper.parameters(upper)

    def start(self, given: Given, rng: np.random.Generator) -> States:
        effects = rng.normal(0, 0.3, (self._clusters.count, len(self._plan.effects)))
        upper = self._upper_with(effects).start(self._by_cluster, rng)
        return self.rows.start(given, rng) if self.rows else None, upper

    def state_at(self, draw: Draw, given: Given, near: Completion | None) -> States:
        below, above = (None, None) if near is None else near
        upper = self.upper.state_for(draw, self._upper_x, above)
        with_effects = {**draw, "effect": upper.z[:, self._first :]}
        return self.rows.state_at(with_effects, given, below) if self.rows else None, upper

    def update(self, state: States, rng: np.random.Generator, *, parameters: bool) -> States:
        rows, upper = state
        if self.rows is not None and rows is not None:
            layout, effects = self.rows.updated, upper.z[:, self._first :]
            rows.effects[:] = effects
            self.rows.update_cells(rows, rng, parameters=parameters)
            coef = _cells.cluster_coefficients(layout, rows)
            draw_intercepts(layout, *self._members, self._largely_missing, rows, coef, upper, rng)
            draw_slopes(layout, *self._members, rows, coef, upper, rng)
            draw_effects(layout, rows, upper, parameters, rng)
            rows.z[:] = rows.regressors[:, self.rows.d :]
            rows.effects[:] = effects[:] = upper.regressors[:, self.upper.d + self._first :]
        scales = self.upper.layout.variance_scale.copy()
        rates = SCALE_RATE + 1 / upper.variances[self._first :]
        scales[self._first :] = rng.gamma(VARIANCE_SHAPE + 0.5, 1 / rates)
        self.upper.update(upper, rng, parameters=parameters, variance_scale=scales)
        return state

    def propose(
        self, state: States, correlations: Array, rng: np.random.Generator, *, of_clusters: bool
    ) -> States:
        rows, upper = state
        if of_clusters or self.rows is None or rows is None:
            return rows, self.upper.propose(upper, correlations, rng, of_clusters=False)
        return self.rows.propose(rows, correlations, rng, of_clusters=False), upper

    def follow(
        self, state: States, given: Given, rng: np.random.Generator, *, of_clusters: bool = False
    ) -> tuple[States, Array]:
        """Only the rows' regressions read the earlier factors' cells."""
        assert self.rows is not None
        assert state[0] is not None
        rows, log_ratio = self.rows.follow(state[0], given, rng)
        return (rows, state[1]), log_ratio

    def accept(self, state: States, moved: States, rows: Array, sources: Array) -> None:
        if self.rows and state[0] is not None and moved[0] is not None and moved[0] is not state[0]:
            self.rows.accept(state[0], moved[0], rows, sources)
        if moved[1] is not state[1]:
            clusters = self._clusters.codes[rows]
            self.upper.accept(state[1], moved[1], clusters, clusters)

    def chances(
        self, column: Hashable, draw: Draw, given: Given, completion: Completion
    ) -> Chances | None:
        below, above = completion
        if self.rows is None or below is None or column not in self.rows.columns:
            return None
        return self.rows.chances(column, {**draw, "effect": above[:, self._first :]}, given, below)

    def constrained_move(
        self, state: States, rng: np.random.Generator, *, parameters: bool
    ) -> ConstrainedMove:
        assert self.rows is not None
        assert state[0] is not None
        return self.rows.constrained_move(state[0], rng, parameters=False)

    def constrained_part(self, state: States) -> State | None:
        return state[0]

    def with_constrained_part(self, state: States, part: State) -> States:
        return part, state[1]

    def complete(self, state: States, rng: np.random.Generator) -> Completion:
        rows, upper = state
        below = self.rows.complete(rows, rng) if self.rows and rows else None
        return below, self.upper.complete(upper, rng)

    def cells(self, completion: Completion) -> Columns:
        below, above = completion
        cells = self.rows.cells(below) if self.rows and below is not None else {}
        drawn = self.upper.values(above) if self._holes else {}
        for name, missing in self._holes.items():
            known = self._known[name].to_numpy(dtype=object)
            values = np.where(pd.isna(known), drawn.get(name), known)
            cells[name] = values[self._clusters.codes[missing]]
        return cells

    def simulate(
        self, draw: Draw, given: Given, rng: np.random.Generator
    ) -> tuple[Completion, Columns]:
        """The clusters are new ones, with the same predictors."""
        above, drawn = self.upper.simulate(draw, self._by_cluster, rng)
        below = None
        columns: Columns = {}
        if self.rows is not None:
            effects = above[:, self._first :]
            below, columns = self.rows.simulate({**draw, "effect": effects}, given, rng)
        for name, known in self._known.items():
            columns[name] = drawn.get(name, known.to_numpy(dtype=object))[self._clusters.codes]
        return (below, above), columns

    def completed(self, state: States, rng: np.random.Generator) -> list[Array]:
        rows, upper = state
        (above,) = self.upper.completed(upper, rng)
        if self.rows is None or rows is None:
            return [above]
        (below,) = self.rows.completed(rows, rng)
        latent, regressor = self.rows.layout.effects.T
        products = below[:, self.rows.d + latent] * below[:, regressor]
        above[:, self.upper.d + self._first :] = self._clusters.means(products)
        return [below, above]

    def density_of(self, completion: Completion, given: Given) -> Callable[[Draw], Array]:
        """Only a cluster has a likelihood of its own. Its rows share that equally."""
        x = self.rows.design(given) if self.rows else np.empty(0)
        return lambda draw: self._clusters.shared(self._cluster_densities(draw, x, *completion))

    def _cluster_densities(self, draw: Draw, x: Array, below: Array | None, above: Array) -> Array:
        """The effects are normal given the completion, and integrate out exactly."""
        first, sums = self._first, self._clusters.sums
        total = self.upper.cell_densities(draw, self._upper_x, above)[:, :first].sum(axis=1)
        if self.rows is None or below is None:
            return total
        upper = self.upper.state_for(draw, self._upper_x, above)
        known = upper.regressors[:, : self.upper.d + first]
        coef, variances = upper.coef[first:], upper.variances[first:]
        links = np.eye(len(coef)) - coef[:, known.shape[1] :]
        expected = np.linalg.solve(links, coef[:, : known.shape[1]] @ known.T).T
        at_expected = {**draw, "effect": expected}
        total += sums(self.rows.cell_densities(at_expected, x, below).sum(axis=1))

        rows = self.rows.state_for(at_expected, x, below)
        _cells.refresh_residuals(self.rows.layout, rows)
        latent, regressor = self.rows.layout.effects.T
        weighted = rows.regressors[:, regressor] * rows.weights[:, latent]
        score = sums(weighted * rows.residuals[:, latent])
        information = sums(weighted[:, :, None] * rows.regressors[:, None, regressor])
        information = information * (latent[:, None] == latent) + links.T / variances @ links
        gain = (score * np.linalg.solve(information, score[..., None])[..., 0]).sum(axis=1)
        return total + (gain - np.linalg.slogdet(information)[1] - np.log(variances).sum()) / 2

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        """The effects are integrated out by seeded importance sampling, from a multivariate t."""
        if self.rows is None:
            return self._clusters.shared(self.upper.log_likelihood(draw, self._by_cluster))
        rng, terms = np.random.default_rng(0), []
        centre, root = self._effects_given_data(draw, given, rng)
        size = centre.shape[1]
        constant = special.gammaln((_PROPOSAL_DF + size) / 2) - special.gammaln(_PROPOSAL_DF / 2)
        constant -= size / 2 * math.log(_PROPOSAL_DF * math.pi) + np.linalg.slogdet(root)[1]
        for _ in range(_IMPORTANCE_DRAWS):
            shocks = rng.standard_normal(centre.shape)
            shocks /= np.sqrt(rng.chisquare(_PROPOSAL_DF, (len(shocks), 1)))
            effects = centre + math.sqrt(_PROPOSAL_DF) * (root @ shocks[..., None])[..., 0]
            proposal = constant - (_PROPOSAL_DF + size) / 2 * np.log1p((shocks**2).sum(axis=1))
            prior = self._upper_with(effects).log_likelihood(draw, self._by_cluster)
            rows = self.rows.log_likelihood({**draw, "effect": effects}, given)
            terms.append(self._clusters.sums(rows) + prior - proposal)
        return self._clusters.shared(special.logsumexp(terms, axis=0) - math.log(len(terms)))

    def _effects_given_data(
        self, draw: Draw, given: Given, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return, by cluster, the effects' mean and the root of their covariance."""
        state, chain, burn_in = self.state_at(draw, given, None), [], self.settling_sweeps[0]
        for _ in range(burn_in + 100 + 50 * len(self._plan.effects)):
            self.update(state, rng, parameters=False)
            chain.append(state[1].z[:, self._first :].copy())
        kept = np.array(chain[burn_in:])
        deviations = np.moveaxis(kept - kept.mean(axis=0), 0, 2)
        return kept.mean(axis=0), np.linalg.cholesky(deviations @ deviations.mT / len(kept))

    def add_to_model(self, evaluate: Evaluate) -> Tensors:
        import pymc as pm

        if self.rows is None:
            upper = self.upper.add_to_model(lambda _: self._upper_x)
            return Tensors(upper.variables, lambda *values: (None, upper.completion(*values)))
        prefix, names = self.rows.plan.prefix, self._plan.clusters.latents[self._first :]
        dims = f"{prefix}cluster", f"{prefix}random_term"
        pm.modelcontext(None).add_coords({dims[0]: self._clusters.labels, dims[1]: names})
        effects = pm.Flat(f"{prefix}effect", dims=dims)
        scales = pm.Gamma(f"{prefix}effect_prior_scale", 0.5, SCALE_RATE, dims=dims[1])
        upper = self.upper.add_to_model(lambda _: self._upper_x, last=(effects, scales))
        rows = self.rows.add_to_model(evaluate, effects=effects)
        return Tensors(
            [*rows.variables, *upper.variables],
            lambda *values: (rows.completion(*values[:2]), upper.completion(*values[2:])),
        )

    def review(self, posterior: "xr.Dataset") -> None:
        count, regressors = self._clusters.count, self.upper.d + self.upper.q - 1
        if count < max(_FEW_CLUSTERS, regressors):
            warn(
                f"{counted(count, 'cluster')} say little about how clusters vary, in a model with "
                f"up to {counted(regressors, 'coefficient')} between them, so that part rests on "
                f"the prior. Use fewer columns or slopes, or make {self._plan.cluster!r} a "
                "categorical column in place of a cluster."
            )
