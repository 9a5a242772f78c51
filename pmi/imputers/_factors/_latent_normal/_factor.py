"""Some columns as latent normals, given a design. `_layout` describes the model."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._factors._factor import (
    Chances,
    Columns,
    Confined,
    Evaluate,
    Factor,
    Tensors,
    Watched,
    log_ratio,
)
from pmi.imputers._factors._latent_normal import _cells, _density
from pmi.imputers._factors._latent_normal._bends import draw_bends, set_line
from pmi.imputers._factors._latent_normal._collapsed import draw_collapsed, draw_collapsed_leaf
from pmi.imputers._factors._latent_normal._constrained import ConstrainedCells, ConstrainedMove
from pmi.imputers._factors._latent_normal._layout import (
    MISSING,
    RELAXATION,
    State,
    held_still,
    lay_out,
    worth_collapsing,
)
from pmi.imputers._factors._latent_normal._levels import draw_levels
from pmi.imputers._factors._latent_normal._levers import Lever, find_levers
from pmi.imputers._factors._latent_normal._missing import draw_missing
from pmi.imputers._factors._latent_normal._regressions import (
    draw_regressions,
    draw_shrinkage,
    rescale_censored,
)
from pmi.imputers._factors._latent_normal._start import start_regressions
from pmi.imputers._factors._latent_normal._values import fill_in
from pmi.imputers._plan._margins import Edges, Levelled, Ordinal
from pmi.imputers._plan._plan import LatentPlan
from pmi.imputers._plan._predictors import Given, design, design_names
from pmi.imputers._protocol import Draw, Point

# A collapsed step costs a pass over the rows, so a sweep takes about this many, or more
# if there are many latents.
_COLLAPSED_PER_SWEEP = 6
_LATENTS_PER_COLLAPSED = 6
_SEARCH_SWEEPS = 150
_WORK_PER_LATENT = 6


class LatentNormal(Factor[State, Array]):
    """A completion is (rows, latents) on the working scale.

    `group` and `effects` give the rows' clusters and the coefficients that vary between them. A
    draw then holds their values as `effect`.
    """

    has_latents = True

    def __init__(
        self,
        plan: LatentPlan,
        table: Given,
        *,
        held: bool = False,
        whole_rows: bool = False,
        confined: Confined | None = None,
        group: Array | None = None,
        effects: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.plan = plan
        self.columns = tuple(margin.column for margin in plan.margins)
        self.reads = tuple(name for predictor in plan.predictors for name in predictor.columns)
        parts = [margin.edges(table[margin.column]) for margin in plan.margins]
        edges = Edges(np.hstack([e.low for e in parts]), np.hstack([e.high for e in parts]))
        self.log_jacobian = sum(part.log_jacobian for part in parts)
        self.n, self.q = edges.low.shape
        self._linear = len(plan.coef_sd) - self.q
        self.d = self._linear + len(plan.curves) + len(plan.terms)
        self.work = self.n * (self.d + _WORK_PER_LATENT * self.q)
        is_constrained = np.zeros((self.n, self.q), bool)
        for j, name in enumerate(m.column for m in plan.margins for _ in m.latents):
            is_constrained[:, j] = confined.cells.get(name, False) if confined else False
        self.layout = layout = lay_out(
            plan,
            edges,
            is_constrained,
            np.zeros(self.n, np.int64) if group is None else group,
            np.array(effects, np.int64).reshape(-1, 2),
            whole_rows=held or whole_rows,
        )
        self._held = held
        # The factor's own steps move no constrained cell, and if it is held no missing cell at all.
        self.unconstrained = held_still(layout, is_constrained)
        self.updated = held_still(layout, layout.kind == MISSING) if held else self.unconstrained
        self.collapsed: Array | None = None
        self._levers: list[Lever] = []
        self._last_design: tuple[list[Any], Array] | None = None
        self._summed_out = ~layout.reached
        self._flexible = np.flatnonzero(layout.knot_count).tolist()
        self.spans = [slice(j, layout.stop[j]) for j in np.unique(layout.start)]
        self._missing = [np.flatnonzero(layout.kind[:, s.start] == MISSING) for s in self.spans]
        self._has_bins = bool(len(layout.proposed) or layout.pinned.any())
        self._has_intervals, self._has_shrinkage = layout.bounded.any(), layout.shrinkage.any()
        is_exact = not (self._has_intervals or self._has_bins or is_constrained.any())
        self.settling_sweeps = (1, 1) if is_exact else (100, 6)
        self._name_variables()
        self.has_constraints = bool(is_constrained.any())
        if confined and self.has_constraints:
            self._constrained = ConstrainedCells(self, confined)

    def _name_variables(self) -> None:
        plan, layout, latents = self.plan, self.layout, np.array(self.plan.latents, dtype=object)
        sources = [margin.column for margin in plan.margins for _ in margin.latents]
        own = list(zip(plan.latent_regressors, sources, strict=True))
        self.watched = [Watched.of(plan.predictors, own, self.n)]
        terms = list(self.watched[0].names)
        nonlinear = [*design_names(plan.curves)[1:], *(term.name for term in plan.terms)]
        terms[self._linear : self._linear] = nonlinear
        # Which elements of the state's arrays are parameters.
        self.free = {
            "coef": layout.parents,
            "coef_scale": layout.shrinkage > 0,
            "variance": layout.variance_scale > 0,
            "bend": np.isfinite(layout.knots),
        }
        labels = {
            "link": [f"{latents[j]} ~ {terms[a]}" for j, a in np.argwhere(self.free["coef"])],
            "regression": list(latents[self.free["coef_scale"]]),
            "response": list(latents[self.free["variance"]]),
            "knot": [f"{latents[j]} {k + 1}" for j, k in np.argwhere(self.free["bend"])],
        }
        pairs = [(n, dim) for n, dim in zip(self.free, labels, strict=True) if labels[dim]]
        self.dims = {plan.prefix + name: (plan.prefix + dim,) for name, dim in pairs}
        self.coords = {plan.prefix + dim: labels[dim] for _, dim in pairs}

    def design(self, given: Given) -> Array:
        """The terms of incomplete columns are left at 0."""
        x = design((*self.plan.predictors, *self.plan.curves), given, self.n)
        return np.pad(x, [(0, 0), (0, len(self.plan.terms))]) if self.plan.terms else x

    def parameters(self, state: State) -> Point:
        arrays = state.coef, np.sqrt(state.coef_variances), state.variances, state.bends
        return {
            self.plan.prefix + name: values[free]
            for (name, free), values in zip(self.free.items(), arrays, strict=True)
            if self.plan.prefix + name in self.dims
        }

    def resting(self, state: State) -> State:
        """Keep only the regressors that the latents do not give."""
        fixed = state.regressors[:, : self.d - len(self.plan.terms)].copy()
        return state._replace(regressors=fixed, residuals=np.empty(0), weights=np.empty(0))

    def woken(self, state: State) -> State:
        return state._replace(
            regressors=self._regressors(state.regressors, state.z, state.lines)[0],
            residuals=np.empty(state.z.shape),
            weights=np.empty(state.z.shape),
        )

    def _regressors(self, x: Array, z: Array, lines: Array) -> tuple[Array, Array]:
        """Return the regressors, and which cells are active. `x` may stop short of the terms."""
        regressors, asked = np.empty((self.n, self.d + self.q)), np.empty(z.shape, bool)
        regressors[:, : x.shape[-1]] = x
        _cells.set_regressors(self.layout, z, lines, regressors, asked)
        return regressors, asked & self.layout.reached

    def _typical(self) -> Array:
        """Return a working value for each cell. A column at a time takes less memory."""
        values = np.empty((self.n, self.q))
        for j in range(self.q):
            values[:, j] = Edges(self.layout.low[:, j], self.layout.high[:, j]).typical()
        return values

    def state_at(self, draw: Draw, given: Given, near: Array | None) -> State:
        return self.state_for(draw, self._remembered_design(given), near)

    def _remembered_design(self, given: Given) -> Array:
        """Hundreds of draws in turn are given the very same complete columns."""
        columns, last = [given[name] for name in given], self._last_design
        if last is None or list(map(id, columns)) != list(map(id, last[0])):
            last = self._last_design = columns, self.design(given)
        return last[1]

    def state_for(self, draw: Draw, x: Array, working: Array | None) -> State:
        """As `state_at`, for a design that is already evaluated."""
        layout, arrays = self.layout, {}
        for name, free in self.free.items():
            arrays[name] = np.full(free.shape, float(name in ("coef_scale", "variance")))
            if (stored := self.plan.prefix + name) in draw:
                arrays[name][free] = draw[stored]
        lines = np.zeros((self.q, 2, layout.segments.shape[2]))
        lines[:, 0] = 1
        for j in self._flexible:
            shape = layout.knots[j], layout.segments[j], layout.knot_count[j]
            set_line(lines[j], arrays["bend"][j], *shape)
        effects = np.zeros((layout.group.max() + 1, len(layout.effects)))
        effects[:] = draw.get("effect", 0.0) if len(layout.effects) else 0.0
        z = _density.to_latent(layout, self._typical() if working is None else working, lines)
        regressors, active = self._regressors(x, z, lines)
        return State(
            z=z,
            regressors=regressors,
            active=active,
            residuals=np.empty(z.shape),
            weights=np.empty(z.shape),
            coef=arrays["coef"],
            effects=effects,
            variances=arrays["variance"],
            coef_variances=arrays["coef_scale"] ** 2,
            prior_precisions=layout.coef_sd**-2.0,
            bends=arrays["bend"],
            lines=lines,
        )

    def start(self, given: Given, rng: np.random.Generator) -> State:
        layout, x = self.layout, self.design(given)
        if self.collapsed is None:
            self.collapsed = worth_collapsing(self.updated, x)
            if self.has_constraints:
                self._levers = find_levers(layout, x, self._constrained.rows)
        # These slopes give each latent roughly a logistic distribution.
        slopes = (layout.segments[:, 0] + 0.01) / (layout.segments[:, 2] + 0.01)
        bends = np.diff(np.log(slopes))[self.free["bend"]] * rng.uniform(0.5, 1)
        state = self.state_for({f"{self.plan.prefix}bend": bends}, x, None)
        # A factor that reads these columns may be undefined at a drawn value.
        start_regressions(layout, state, rng, fill=not self._held)
        return self.state_for(self.parameters(state), x, self.to_working(state.z, state))

    def update_cells(self, state: State, rng: np.random.Generator, *, parameters: bool) -> Array:
        """Draw the latents, and with the `parameters` the margins. Return the links."""
        layout = self.updated
        links = _cells.refresh_residuals(layout, state)
        if len(layout.proposed):
            draw_levels(layout, state, links, rng)
        # A step that has nothing to do is not called, since a call costs as much as 1,000 cells.
        if self._has_intervals:
            _cells.draw_intervals(layout, state, links, parameters, rng)
        if not self._held:
            draw_missing(layout, state, links, np.array([parameters * RELAXATION]), rng)
        if parameters:
            if self._flexible:
                draw_bends(layout, state, links, rng)
            if self._has_shrinkage:
                draw_shrinkage(layout, state, rng)
        return links

    def update(
        self,
        state: State,
        rng: np.random.Generator,
        *,
        parameters: bool,
        variance_scale: Array | None = None,
    ) -> State:
        """`variance_scale` replaces the plan's, where that has a prior of its own."""
        layout, links = self.updated, self.update_cells(state, rng, parameters=parameters)
        if variance_scale is not None:
            layout = layout._replace(variance_scale=variance_scale)
        if parameters:
            assert self.collapsed is not None
            is_drawn, count = np.zeros(self.q, bool), len(self.collapsed)
            budget = max(_COLLAPSED_PER_SWEEP, self.q / _LATENTS_PER_COLLAPSED)
            for j in self.collapsed[count * rng.random(count) < budget].tolist():
                step = draw_collapsed_leaf if layout.leaves[j] else draw_collapsed
                step(layout, state, links, j, rng)
                is_drawn[j : layout.stop[j] if layout.leaves[j] else j + 1] = True
            if self._has_intervals:
                rescale_censored(layout, state, rng)
            draw_regressions(layout, state, is_drawn, rng)
            if not np.isfinite(state.coef).all():
                raise np.linalg.LinAlgError("A regression of the latent model is singular.")
        return state

    def in_rows(self, state: State, rows: Array) -> State:
        z, regressors, active = (
            values.take(rows, axis=0) for values in (state.z, state.regressors, state.active)
        )
        scratch = {name: np.empty(z.shape) for name in ("residuals", "weights")}
        return state._replace(z=z, regressors=regressors, active=active, **scratch)

    def propose(
        self, state: State, correlations: Array, rng: np.random.Generator, *, of_clusters: bool
    ) -> State:
        """A row's cells are drawn given its other latents."""
        moved = state._replace(z=state.z.copy(), regressors=state.regressors.copy())
        links = _cells.refresh_residuals(self.layout, moved)
        draw_missing(self.unconstrained, moved, links, correlations, rng)
        return moved

    def follow(
        self, state: State, given: Given, rng: np.random.Generator, *, of_clusters: bool = False
    ) -> tuple[State, Array]:
        moved = state._replace(regressors=state.regressors.copy())
        moved.regressors[:, : self.d] = self.design(given)
        densities = []
        for one in (moved, state):
            _cells.refresh_residuals(self.layout, one)
            with np.errstate(all="ignore"):
                densities.append(-(one.residuals**2 * one.weights).sum(axis=1) / 2)
        return moved, log_ratio(*densities)

    def accept(self, state: State, moved: State, rows: Array, sources: Array) -> None:
        state.z[rows] = moved.z.take(sources, axis=0)
        state.regressors[rows] = moved.regressors.take(sources, axis=0)

    def constrained_move(
        self, state: State, rng: np.random.Generator, *, parameters: bool
    ) -> ConstrainedMove:
        levers = self._levers if parameters else []
        lever = levers[rng.integers(len(levers))] if levers else None
        return ConstrainedMove(self._constrained, state, lever)

    def complete(self, state: State, rng: np.random.Generator) -> Array:
        return self.to_working(self._simulated(state, self._summed_out, rng), state)

    def _simulated(self, state: State, cells: Array, rng: np.random.Generator) -> Array:
        """Return the latents with some `cells` drawn afresh, in the state's scratch space."""
        np.copyto(state.residuals, state.z)
        if cells.any():
            _cells.simulate(self.layout, state, cells, state.residuals, rng)
        return state.residuals

    def to_working(self, z: Array, state: State) -> Array:
        return _density.to_working(self.layout, z, state.lines)

    def values(self, working: Array) -> Columns:
        """Return the whole columns that a completion gives."""
        pairs = zip(self.plan.margins, self.spans, strict=True)
        return {margin.column: margin.values(working[:, span]) for margin, span in pairs}

    def cells(self, completion: Array) -> Columns:
        parts = zip(self.plan.margins, self.spans, self._missing, strict=True)
        return {
            margin.column: margin.values(completion[rows, span])
            for margin, span, rows in parts
            if len(rows)
        }

    def chances(
        self, column: Hashable, draw: Draw, given: Given, completion: Array
    ) -> Chances | None:
        position = self.columns.index(column)
        margin, span = self.plan.margins[position], self.spans[position]
        if not isinstance(margin, Levelled):
            return None
        state = self.state_at(draw, given, completion)
        _cells.refresh_residuals(self.layout, state)
        means = (state.z - state.residuals)[:, span]
        if isinstance(margin, Ordinal):
            working = np.zeros((len(margin.cuts), self.q))
            working[:, span.start] = margin.cuts
            cuts = _density.to_latent(self.layout, working, state.lines)[:, span.start]
            above = special.ndtr((means - cuts) / np.sqrt(state.variances[span]))
        else:
            above = special.ndtr(-means).cumprod(axis=1)
        return Chances(margin.levels, -np.diff(above, prepend=1, append=0))

    def simulate(self, draw: Draw, given: Given, rng: np.random.Generator) -> tuple[Array, Columns]:
        state = self.state_at(draw, given, None)
        z = self._simulated(state, np.ones(state.z.shape, bool), rng)
        working = self.to_working(z, state)
        return working, self.values(working)

    def completed(self, state: State, rng: np.random.Generator) -> list[Array]:
        """The matrix has the columns on their working scales, and an indicator for each level."""
        z = self._simulated(state, self._summed_out, rng)
        matrix = self._observed_values.copy()
        matrix[:, : self._linear] = state.regressors[:, : self._linear]
        fill_in(self.layout, z, state.lines, self._working_range, self._missing_cells, matrix)
        return [matrix]

    def _first_latents(self, cells: Array) -> Array:
        return np.argwhere(cells & (self.layout.start == np.arange(self.q))).copy()

    @functools.cached_property
    def _missing_cells(self) -> Array:
        return self._first_latents(self.layout.kind == MISSING)

    @functools.cached_property
    def _observed_values(self) -> Array:
        straight = np.zeros((self.q, 2, self.layout.segments.shape[2]))
        straight[:, 0] = 1
        ends, values = (
            np.outer([-np.inf, np.inf], np.ones(self.q)),
            np.zeros((self.n, self._linear + self.q)),
        )
        cells = self._first_latents(self.layout.kind != MISSING)
        fill_in(self.layout, self._typical(), straight, ends, cells, values)
        return values

    @functools.cached_property
    def _working_range(self) -> Array:
        """Beyond these working values, the draws of a column hardly differ."""
        limits = [margin.working_range() for margin in self.plan.margins for _ in margin.latents]
        return np.array(limits).T.copy()

    def density_of(self, completion: Array, given: Given) -> Callable[[Draw], Array]:
        x = self._remembered_design(given)
        return lambda draw: self.cell_densities(draw, x, completion).sum(axis=1)

    def cell_densities(self, draw: Draw, x: Array, completion: Array) -> Array:
        return _density.of_cells(self.layout, self.state_for(draw, x, completion), completion)

    def log_likelihood(self, draw: Draw, given: Given) -> Array:
        """A missing cell's bin is summed over those that the first half of a chain visits.

        The second half tells what share of the probability those hold.
        """
        layout, state = self.layout, self.state_at(draw, given, None)
        rng, rows = np.random.default_rng(0), np.arange(self.n)
        visited, hits = [np.column_stack([rows, _density.bins_of(layout, state)])], np.ones(self.n)
        sweeps = _SEARCH_SWEEPS if self._has_bins else 0
        for sweep in range(2 * sweeps):
            self.update(state, rng, parameters=False)
            current = np.column_stack([rows, _density.bins_of(layout, state)])
            if sweep < sweeps:
                visited = [np.unique(np.vstack([*visited, current]), axis=0)]
            else:
                owners = visited[0][:, 0]
                hits += np.bincount(owners, (visited[0] == current[owners]).all(axis=1))
        owners, bins = visited[0][:, 0], visited[0][:, 1:]
        densities = _density.of_data(layout, state, owners, bins)
        total = np.logaddexp.reduceat(densities, np.searchsorted(owners, rows))
        return total - np.log(hits / (sweeps + 1)) + self.log_jacobian

    def add_to_model(self, evaluate: Evaluate, **of_two_levels: Any) -> Tensors:
        import pytensor.tensor as pt

        from pmi.imputers._factors._latent_normal._pymc import add_latent_normal

        z, bends = add_latent_normal(self, pt.as_tensor(evaluate(self.design)), **of_two_levels)

        def completion(z: Array, bends: Array) -> Array:
            state = self.state_for({f"{self.plan.prefix}bend": bends}, np.zeros(self.d), None)
            return self.to_working(z, state)

        return Tensors([z, bends], completion)
