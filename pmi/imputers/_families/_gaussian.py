"""A normal response, or one whose log is normal."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._families._family import Family, check_possible, unsuited
from pmi.imputers._plan._margins import Numeric
from pmi.imputers._plan._scales import Identity, Log
from pmi.imputers._protocol import Draw, Point

VARIANCE_SHAPE = 0.5
VARIANCE_SCALE = 1e-4


@dataclass(frozen=True)
class Gaussian(Family):
    margin: Numeric
    own_parameters = ("variance",)

    @classmethod
    def of(cls, column: pd.Series, logged: bool) -> Self:
        if not is_numeric(column) or column.nunique() < 2:
            raise unsuited(column, "gaussian", "numbers that vary")
        y = as_floats(column.dropna())
        check_possible(column, y, (y <= 0) & logged)
        scale = Log() if logged else Identity()
        t = scale.forward(y)
        margin = Numeric(column=column.name, scale=scale, centre=t.mean(), spread=t.std())
        return cls(column.name, margin)

    def working(self, column: pd.Series) -> Array:
        return self.margin.working(self.margin.checked(column))

    def values(self, working: Array) -> Array:
        return self.margin.values(working[:, None])

    def log_jacobian(self, working: Array) -> Array:
        return self.margin.log_jacobian(self.values(working))

    def eta(self, x: Any, offset: Any, coef: Any) -> Any:
        return x @ coef + offset / self.margin.spread

    def terms(self, y: Array, eta: Array, draw: Draw) -> tuple[Array, Array, Array]:
        variance = draw["variance"][0]
        density = -((y - eta) ** 2 / variance + math.log(2 * math.pi * variance)) / 2
        return density, (y - eta) / variance, np.full(len(y), 1 / variance)

    def simulate(self, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        return eta + math.sqrt(draw["variance"][0]) * rng.standard_normal(len(eta))

    def distribution(self, eta: Any) -> Any:
        import pymc as pm

        variance = pm.InverseGamma("variance", VARIANCE_SHAPE, VARIANCE_SCALE, dims="response")
        return pm.Normal.dist(eta, pm.math.sqrt(variance[0]))

    def update(
        self,
        x: Array,
        offset: Array,
        y: Array,
        coef_sd: Array,
        draw: Draw,
        rng: np.random.Generator,
    ) -> Point:
        """Draw `coef` from its normal conditional, and the variance from its inverse gamma one."""
        variance = draw["variance"][0]
        y = y - offset / self.margin.spread
        root = np.linalg.cholesky(x.T @ x / variance + np.diag(coef_sd**-2))
        whitened = np.linalg.solve(root, x.T @ y / variance) + rng.standard_normal(len(root))
        coef = np.linalg.solve(root.T, whitened)
        rate = VARIANCE_SCALE + ((y - x @ coef) ** 2).sum() / 2
        return {"coef": coef, "variance": rate / rng.standard_gamma(VARIANCE_SHAPE + len(y) / 2, 1)}
