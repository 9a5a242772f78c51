"""Newton's method on numerical derivatives, within bounds.

A parameter that reaches a bound is held there, until the others have converged and moving it back
in gains something.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from pmi._errors import listing
from pmi._linalg import is_positive_definite
from pmi._typing import Array
from pmi.analyses._custom._differences import (
    BEND,
    Function,
    NoRoom,
    Stencil,
    directions_of,
    first_directions,
)
from pmi.analyses._protocol import Fit, FitFailure

_ITERATIONS = 150
# Twice the log-likelihood still to gain, before one last step that about squares it.
_DECREMENT = 1e-10
_ROUGH = 0.05


@dataclass(frozen=True)
class Space:
    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array

    def on_bound(self, point: Array) -> Array:
        return (point == self.lower) | (point == self.upper)

    def contains(self, point: Array) -> bool:
        return bool(((self.lower <= point) & (point <= self.upper)).all())


class Search:
    """`covariance` is that of a fit to similar data, whose estimates are near `point`."""

    def __init__(
        self, function: Function, space: Space, point: Array, covariance: Array | None = None
    ) -> None:
        self._function, self._space = function, space
        self._point, self._value = point, function(point)
        self._held = space.on_bound(point)
        self._directions = first_directions(point)[:, ~self._held]
        self._warm = False
        if covariance is not None and np.array_equal(np.diag(covariance) == 0, self._held):
            self._directions, self._warm = directions_of(covariance), True

    def run(self) -> Fit:
        """The covariance is zero for parameters on a bound."""
        step = np.ones(len(self._point))
        try:
            if self._warm:
                self._approach()
            for _ in range(_ITERATIONS):
                stencil = self._stencil()
                curvatures, axes = np.linalg.eigh(stencil.information())
                # Absolute values keep the step uphill where the likelihood is not concave.
                sizes = np.maximum(np.abs(curvatures), 1e-7 * stencil.bend)
                root = stencil.steps @ axes / np.sqrt(sizes)
                slopes = stencil.gradient @ axes / np.sqrt(sizes)
                self._directions = root * np.sqrt(stencil.bend)
                step, decrement = root @ slopes, float(slopes @ slopes)
                if decrement >= _DECREMENT:
                    if not self._move(step, stretch=decrement > 1):
                        break
                elif len(sizes) and curvatures[0] < -1e-2 * stencil.bend:
                    if not self._move(step := root[:, 0]):
                        break
                elif not self._release():
                    self._check_peak(stencil, curvatures, root)
                    point = np.clip(self._point + step, self._space.lower, self._space.upper)
                    return Fit(point, root @ root.T, self._value + decrement / 2)
        except NoRoom as edge:
            step = edge.direction
        raise self._failure(step)

    def _stencil(self) -> Stencil:
        return Stencil(self._function, self._point, self._value, self._directions)

    def _approach(self) -> None:
        """Steps with the borrowed covariance, which need only the gradient."""
        root, last = self._directions / np.sqrt(BEND), np.inf
        for _ in range(8):
            slopes = np.array([self._slope(axis) for axis in root.T])
            decrement, held = float(slopes @ slopes), self._held.sum()
            if not decrement < last / 10 or not self._move(root @ slopes):
                return
            if decrement < 1e-8 or self._held.sum() > held:
                return
            last = decrement

    def _slope(self, axis: Array) -> float:
        up, down = (self._function(self._point + k * axis) for k in (1e-3, -1e-3))
        return (up - down) / 2e-3

    def _move(self, step: Array, stretch: bool = False) -> bool:
        floor = self._value - 1e-12 * (1 + abs(self._value))
        for _ in range(60):
            point = self._towards(step)
            if (value := self._function(point)) >= floor:
                break
            step, stretch = (point - self._point) / 2, False
        else:
            return False
        for _ in range(10 * stretch):
            further = self._towards(step := 2 * step)
            if not (better := self._function(further)) > value + 1e-3:
                break
            point, value = further, better
        self._settle(point, value)
        return True

    def _towards(self, step: Array) -> Array:
        """The end of the step, or the first bound on the way."""
        edges = np.where(step > 0, self._space.upper, self._space.lower)
        shares = np.full(len(step), np.inf)
        np.divide(edges - self._point, step, out=shares, where=step != 0)
        share = shares.min(initial=1.0)
        return np.where(shares == share, edges, self._point + share * step)

    def _settle(self, point: Array, value: float) -> None:
        self._point, self._value = point, value
        if not np.array_equal(held := self._space.on_bound(point), self._held):
            self._held, self._directions = held, first_directions(point)[:, ~held]

    def _release(self) -> bool:
        for j in np.flatnonzero(self._held):
            points = np.tile(self._point, (20, 1))
            points[:, j] += (self._space.start[j] - self._point[j]) / 4.0 ** np.arange(20)
            values = [self._function(point) for point in points]
            if max(values) > self._value + _DECREMENT + 1e-14 * abs(self._value):
                self._settle(points[np.argmax(values)], max(values))
                return True
        return False

    def _check_peak(self, stencil: Stencil, curvatures: Array, root: Array) -> None:
        if not len(curvatures):
            return
        free = root[~self._held]
        if curvatures[0] <= 1e-7 * stencil.bend or not is_positive_definite(free @ free.T):
            raise self._failure(root[:, 0])
        if (roughness := stencil.roughness()).max() > _ROUGH:
            raise self._failure(stencil.steps[:, roughness.argmax()])

    def _failure(self, direction: Array) -> FitFailure:
        sizes = np.abs(direction) / self._scales()
        names = [self._space.names[j] for j in np.flatnonzero(~(sizes < 0.1 * sizes.max()))]
        return FitFailure(
            f"no smooth maximum was found along {listing(names)}. The log-likelihood may be flat "
            "or ever rising there, have a kink, or peak at the edge of its domain. Fix a redundant "
            "parameter, declare an edge in bounds=, or try another start."
        )

    def _scales(self) -> Array:
        """A step of equal effect for each parameter, as far as that can be found."""
        scales = np.diag(directions := first_directions(self._point)).copy()
        for j in range(len(scales)):
            with contextlib.suppress(NoRoom):
                stencil = Stencil(self._function, self._point, self._value, directions[:, [j]])
                scales[j] = stencil.steps[j, 0]
        return scales
