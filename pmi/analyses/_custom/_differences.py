"""Numerical derivatives of a log-likelihood, with steps measured in standard errors.

A step is right when the second difference along it has a set size, so units do not matter. Steps
along the axes of the information keep correlated parameters accurate too. Central differences at
one and two steps are extrapolated to fourth order (Richardson).
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pmi._typing import Array

type Function = Callable[[Array], float]
"""Its value is -inf outside the parameter space."""

# The second difference over 0.03 standard errors.
BEND = 1e-3
_ATTEMPTS = 40


class NoRoom(Exception):
    """The function is not finite on both sides of the point along `direction`."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Stencil:
    """Derivatives at `point`, per unit of the columns of `steps`: the rescaled `directions`."""

    def __init__(self, function: Function, point: Array, value: float, directions: Array) -> None:
        self._function, self._point, self._value = function, point, value
        self.bend = max(BEND, 1e-9 * abs(value))
        self.steps = directions.copy()
        sides = np.empty((4, directions.shape[1]))
        for k, direction in enumerate(directions.T):
            self.steps[:, k], sides[:, k] = self._calibrate(direction)
        up, down, far_up, far_down = sides
        self.gradient = (8 * (up - down) - (far_up - far_down)) / 12
        self._near, self._far = up + down, (far_up + far_down) / 4

    def _sides(self, step: Array) -> Array:
        values = [self._function(self._point + k * step) for k in (1, -1, 2, -2)]
        return np.array(values) - self._value

    def _calibrate(self, step: Array) -> tuple[Array, Array]:
        found, may_grow, given = None, True, step
        for _ in range(_ATTEMPTS):
            sides = self._sides(step)
            if not np.isfinite(sides).all():
                step, may_grow = step / 8, False
                continue
            found, bend = (step, sides), abs(sides[0] + sides[1])
            uneven = abs((sides[2] + sides[3]) / 4 - sides[0] - sides[1]) > 3e-3 * bend
            if bend > 4 * self.bend:
                step, may_grow = step * max(math.sqrt(self.bend / bend), 1e-2), False
            elif uneven and bend > self.bend / 100:
                step, may_grow = step / 3, False
            elif may_grow and bend < self.bend / 4 and np.abs(sides).max() < 1e5 * self.bend:
                step = step * math.sqrt(self.bend / max(bend, 1e-3 * self.bend))
            else:
                break
        if found is None:
            raise NoRoom(step)
        return found if found[1].any() else (given, found[1])

    def roughness(self) -> Array:
        """For each step, how far the curvature over two of them is from that over one."""
        return np.abs(self._far - self._near) / np.maximum(np.abs(self._near), 1e-300)

    def information(self) -> Array:
        diagonal = (self._far - 4 * self._near) / 3
        information = np.diag(diagonal)
        for a, b in itertools.combinations(range(len(diagonal)), 2):
            # The midpoint of two steps stays inside a convex parameter space.
            step = (self.steps[:, a] + self.steps[:, b]) / 2
            sides = self._sides(step)
            if not np.isfinite(sides).all():
                raise NoRoom(step)
            along = (sides[2] + sides[3] - 16 * (sides[0] + sides[1])) / 12
            information[a, b] = information[b, a] = 2 * along - (diagonal[a] + diagonal[b]) / 2
        return information

    def slopes(self, terms: Callable[[Array], Array]) -> Array:
        """The gradient of each of the terms that sum to the function, a row for each."""
        columns = []
        for step in self.steps.T:
            up, down, far_up, far_down = (terms(self._point + k * step) for k in (1, -1, 2, -2))
            columns.append((8 * (up - down) - (far_up - far_down)) / 12)
        return np.column_stack(columns)


def first_directions(point: Array) -> Array:
    return np.diag(np.where(point == 0, 1e-4, 1e-4 * np.abs(point)))


def directions_of(covariance: Array) -> Array:
    """Uncorrelated steps of the right length, for the parameters that have a variance."""
    free = np.diag(covariance) > 0
    directions = np.zeros((len(free), free.sum()))
    directions[free] = np.linalg.cholesky(covariance[np.ix_(free, free)])
    return math.sqrt(BEND) * directions
