"""A proposal for a latent normal factor's constrained cells. `_constrained_steps` draws it."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._factor import Confined
from pmi.imputers._factors._latent_normal import _cells, _constrained_steps
from pmi.imputers._factors._latent_normal._layout import State
from pmi.imputers._factors._latent_normal._levers import Lever
from pmi.imputers._plan._margins import Edges, Margin, Numeric

if TYPE_CHECKING:
    from pmi.imputers._factors._latent_normal._factor import LatentNormal

# Half of the proposals are fresh, and half are short steps.
_CORRELATIONS = np.array([0.0, 0.0, 0.8, 0.98])
# It rules a proposal out, unless the row is still outside its constraints.
_IRREVERSIBLE = -1e100


class ConstrainedCells:
    """What every proposal of one factor shares. `limits` are the targets of the cells' draws."""

    def __init__(self, factor: "LatentNormal", confined: Confined) -> None:
        self.rows = rows = confined.rows
        self.layout = factor.layout._replace(group=factor.layout.group[rows])
        self.whole_layout = factor.layout
        self.reached = factor.layout.reached[rows]
        self.margins: dict[Hashable, tuple[Margin, slice]] = {}
        self.limits = np.zeros((len(rows), factor.q, 3))
        for margin, span in zip(factor.plan.margins, factor.spans, strict=True):
            if margin.column in confined.cells:
                self.margins[margin.column] = margin, span
                self.limits[:, span] = _target(margin.between(*confined.ends[margin.column]))
        self.latents = np.concatenate([np.arange(factor.q)[s] for _, s in self.margins.values()])


def _target(edges: Edges) -> Array:
    target = np.empty((*edges.low.shape, 3))
    target[..., 0], target[..., 1] = edges.low, edges.high
    target[..., 2] = np.reshape(edges.log_jacobian, (-1, 1))
    return target


class ConstrainedMove:
    """Each cell is drawn or put at most once. A `lever`'s row takes the coefficients with it."""

    def __init__(self, shared: ConstrainedCells, state: State, lever: Lever | None) -> None:
        self._shared, self._state, self._lever = shared, state, lever
        self._layout, self._rows = shared.layout, shared.rows
        self._old = self._new = self._in_rows(state, state.z[self._rows])
        self._z = self._old.z.copy()
        self._moved, self._correlations = np.zeros(self._z.shape, bool), np.zeros(self._z.shape)
        self._forward, self._backward = shared.limits.copy(), shared.limits.copy()
        self._values: dict[Hashable, Array] = {}
        self._leaves_a_mass = np.zeros(len(self._rows), bool)

    def _in_rows(self, state: State, z: Array) -> State:
        """Return the state of the rows alone, with these latents."""
        layout, regressors, active = (
            self._layout,
            state.regressors[self._rows],
            np.empty(z.shape, bool),
        )
        _cells.set_regressors(layout, z, state.lines, regressors, active)
        own = state._replace(
            z=z,
            regressors=regressors,
            active=active & self._shared.reached,
            residuals=np.empty(z.shape),
            weights=np.empty(z.shape),
        )
        _cells.refresh_residuals(layout, own)
        return own

    def values(self) -> dict[Hashable, Array]:
        shared = self._shared
        if stale := [name for name in shared.margins if name not in self._values]:
            lines, knots = self._state.lines, self._layout.knots
            working = _constrained_steps.working_values(lines, knots, self._z, shared.latents)
            for name in stale:
                margin, span = shared.margins[name]
                self._values[name] = margin.values(working[:, span])
        return self._values

    def draw(self, cells: Mapping[Hashable, Array], rng: np.random.Generator) -> None:
        chosen = np.zeros(self._z.shape, bool)
        for name, (_, span) in self._shared.margins.items():
            chosen[:, span] = cells[name][:, None]
        # A nominal column's later stages may have no latent to step from.
        can_step = chosen & (self._layout.variance_scale > 0)
        self._correlations = can_step * _CORRELATIONS[rng.integers(4, size=(len(chosen), 1))]
        if lever := self._lever:
            self._correlations[lever.position] = (self._layout.variance_scale > 0) * lever.step
        self._propose(chosen, rng)

    def put(self, values: Mapping[Hashable, Array], rng: np.random.Generator) -> None:
        chosen, current = np.zeros(self._z.shape, bool), self.values()
        for name in values.keys() & self._shared.margins.keys():
            margin, span = self._shared.margins[name]
            nearest = margin.nearest(values[name])
            rows = np.flatnonzero(~np.isnan(nearest))
            both = _target(
                margin.preimage(np.append(nearest[rows], current[name][rows].astype(float)))
            )
            self._forward[rows, span], self._backward[rows, span] = (
                both[: len(rows)],
                both[len(rows) :],
            )
            chosen[rows, span] = True
            if isinstance(margin, Numeric) and not margin.grid:
                # No continuous draw leads back to a solution that lies on a floor or a spike.
                is_point = both[:, 0, 0] == both[:, 0, 1]
                self._leaves_a_mass[rows] |= is_point[: len(rows)] & ~is_point[len(rows) :]
        self._propose(chosen, rng)

    def _propose(self, chosen: Array, rng: np.random.Generator) -> None:
        knots, targets = self._layout.knots, self._forward
        _constrained_steps.propose(
            self._old, knots, chosen, targets, self._correlations, self._z, rng
        )
        self._moved |= chosen
        is_changed = chosen.any(axis=0)
        self._values = {
            name: values
            for name, values in self._values.items()
            if not is_changed[self._shared.margins[name][1].start]
        }

    def log_ratio(self, followed: State | None) -> Array:
        """If the proposal changes this factor's design, `followed` is its state under that."""
        state = followed or self._state
        old = self._in_rows(followed, self._old.z) if followed else self._old
        self._new = new = self._in_rows(state, self._z)
        targets = self._moved, self._forward, self._backward, self._correlations
        total = _constrained_steps.log_proposal_ratios(self._old, new, self._layout.knots, *targets)
        total[self._leaves_a_mass] = _IRREVERSIBLE
        return total + _constrained_steps.log_densities(new) - _constrained_steps.log_densities(old)

    def applied(self) -> State:
        """Return a copy of the state, with the proposal in all of the rows."""
        names = ("z", "regressors", "active")
        moved = self._state._replace(**{name: getattr(self._state, name).copy() for name in names})
        self._write(moved, self._new, np.ones(len(self._rows), bool))
        return moved

    def accept(self, allowances: Array) -> None:
        """Keep the proposal in each row whose log ratio exceeds its threshold, by the allowance."""
        state, accepted, old, new = self._state, allowances > 0, self._old, self._new
        if not (lever := self._lever) or not np.isfinite(allowance := allowances[lever.position]):
            self._write(state, new, accepted)
            return
        is_lever = np.arange(len(accepted)) == lever.position
        self._write(state, new, accepted | is_lever)
        changes = (new.residuals - old.residuals)[lever.position]
        if not lever.shift(self._shared.whole_layout, state, changes, allowance):
            self._write(state, old, is_lever)

    def _write(self, state: State, source: State, chosen: Array) -> None:
        rows = self._rows[chosen]
        state.z[rows] = source.z[chosen]
        state.regressors[rows] = source.regressors[chosen]
        state.active[rows] = source.active[chosen]
