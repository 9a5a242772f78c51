"""Hundreds of completions and likelihoods, quickly, from a model that has latents to settle."""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np

from pmi._typing import Array
from pmi.imputers._joint_model import JointModel
from pmi.imputers._protocol import Draw

_ANCHORS = 5


class WarmStarted:
    """Goes from draw to draw of a posterior, and starts each completion from the last one."""

    def __init__(self, model: JointModel, centre: Draw, rng: np.random.Generator) -> None:
        self._model, self._centre, self._rng = model, centre, rng
        self._first = self._last = model.settle(centre, rng, None)

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        self._last = self._model.settle(draw, rng, self._last)
        return self._model.cells(self._last)

    @functools.cached_property
    def _anchors(self) -> list[tuple[Callable[[Draw], Array], Array]]:
        """The densities of a few completions at the posterior's centre."""
        anchors, completion = [], self._first
        for _ in range(_ANCHORS):
            completion = self._model.settle(self._centre, self._rng, completion)
            density = self._model.density_of(completion)
            anchors.append((density, density(self._centre)))
        return anchors

    def log_likelihood(self, draw: Draw) -> Array:
        """Return it less its value at the centre: the ratio of Geyer and Thompson (1992)."""
        gains = [density(draw) - at_centre for density, at_centre in self._anchors]
        return np.logaddexp.reduce(gains) - math.log(len(gains))
