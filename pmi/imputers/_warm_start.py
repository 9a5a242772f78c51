"""Hundreds of completions and likelihoods, quickly, from a model that has latents to settle."""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np

from pmi._typing import Array
from pmi.imputers._joint_model import JointModel, PerFactor
from pmi.imputers._protocol import Draw

_ANCHORS = 5


class WarmStarted:
    """Goes from draw to draw of a posterior, and starts each completion from the last one.

    One that comes `after` another goes on from its completions, and so need not settle anew.
    """

    def __init__(
        self,
        model: JointModel,
        centre: Draw,
        rng: np.random.Generator,
        after: "WarmStarted | None" = None,
    ) -> None:
        self._model, self._centre, self._rng = model, centre, rng
        self._at_centre: PerFactor = after._at_centre if after else model.settle(centre, rng, None)
        self._last: PerFactor = after._last if after else self._at_centre

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]:
        self._last = self._model.settle(draw, rng, self._last)
        return self._model.cells(self._last)

    @functools.cached_property
    def _anchors(self) -> list[tuple[Callable[[Draw], Array], Array]]:
        """The densities of a few completions at the posterior's centre."""
        anchors = []
        for _ in range(_ANCHORS):
            self._at_centre = self._model.settle(self._centre, self._rng, self._at_centre)
            density = self._model.density_of(self._at_centre)
            anchors.append((density, density(self._centre)))
        return anchors

    def log_likelihood(self, draw: Draw) -> Array:
        """Return it less its value at the centre: the ratio of Geyer and Thompson (1992)."""
        gains = [density(draw) - at_centre for density, at_centre in self._anchors]
        return np.logaddexp.reduce(gains) - math.log(len(gains))
