"""A normal response, or one whose log is normal."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._families._family import Family, as_series, check_possible, unsuited
from pmi.imputers._plan._margins import Numeric
from pmi.imputers._plan._predictors import Given
from pmi.imputers._plan._scales import Identity, Log
from pmi.imputers._protocol import Draw, Point

VARIANCE_SHAPE = 0.5
VARIANCE_SCALE = 1e-4


@dataclass(frozen=True)
class Gaussian(Family):
    """The working scale is standardised."""

    margin: Numeric

    @classmethod
    def of(cls, column: pd.Series, logged: bool = False) -> Self:
        if not is_numeric(column) or column.nunique() < 2:
            raise unsuited(column, "gaussian", "numbers that vary")
        y = as_floats(column.dropna())
        check_possible(column.name, y, (y <= 0) & logged)
        scale = Log() if logged else Identity()
        t = scale.forward(y)
        margin = Numeric(column=column.name, scale=scale, centre=t.mean(), spread=t.std())
        return cls(column.name, margin)

    @property
    def own_parameters(self) -> dict[str, dict[str, Sequence[Any]]]:
        return {"variance": {"response": self.names}}

    @property
    def offset_weights(self) -> Array:
        return np.array([1 / self.margin.spread])

    def working(self, given: Given) -> Array:
        return self.margin.working(self.margin.checked(as_series(given, self.column)))

    def values(self, y: Array) -> dict[Hashable, Array]:
        return {self.column: self.margin.values(y[:, None])}

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        variance, residuals = draw["variance"][0], y - eta[0]
        slope = residuals / variance
        density = -(residuals * slope + math.log(2 * math.pi * variance)) / 2
        return density, slope, self.rough_curvature(y, draw)

    def log_likelihood(self, y: Array, eta: Array, draw: Draw) -> Array:
        jacobian = self.margin.log_jacobian(self.margin.values(y[:, None]))
        return np.where(np.isnan(y), 0, self.log_density(y, eta, draw) + jacobian)

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        return np.full(len(y), 1 / draw["variance"][0])

    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        return eta[0] + math.sqrt(draw["variance"][0]) * rng.standard_normal(len(y))

    def start(self, y: Array, rng: np.random.Generator) -> Point:
        return {"variance": rng.uniform(0.5, 2, 1)}

    def update(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Point:
        """Draw the variance from its inverse gamma conditional."""
        residuals = y - eta[0]
        rate = VARIANCE_SCALE + residuals @ residuals / 2
        return {"variance": rate / rng.standard_gamma(VARIANCE_SHAPE + len(y) / 2, 1)}

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm

        variance = pm.InverseGamma(
            f"{prefix}variance", VARIANCE_SHAPE, VARIANCE_SCALE, dims=f"{prefix}response"
        )
        return pm.logp(pm.Normal.dist(eta[0], pm.math.sqrt(variance[0])), y)
