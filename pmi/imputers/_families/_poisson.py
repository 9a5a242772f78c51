"""A count, with a log link."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.analyses._families import poisson_constant, poisson_terms
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._families._family import Family, as_series, check_possible, unsuited
from pmi.imputers._plan._predictors import Given
from pmi.imputers._protocol import Draw

# NumPy cannot draw a count whose mean has a larger log than about 43.
_LARGEST_ETA = 40


@dataclass(frozen=True)
class Poisson(Family):
    @classmethod
    def of(cls, column: pd.Series) -> Self:
        if not is_numeric(column) or column.nunique() < 2:
            raise unsuited(column, "count", "numbers that vary")
        return cls(column.name)

    def working(self, given: Given) -> Array:
        y = as_floats(as_series(given, self.column))
        check_possible(self.column, y, (y < 0) | (y % 1 > 0))
        return y

    def values(self, y: Array) -> dict[Hashable, Array]:
        return {self.column: y}

    def regressors(self, y: Array) -> Array:
        return np.log1p(y)[:, None]

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        return poisson_terms(y, eta[0])

    def log_density(self, y: Array, eta: Array, draw: Draw) -> Array:
        return poisson_terms(y, eta[0])[0] + poisson_constant(y)

    def log_kernel(self, y: Array, eta: Array, draw: Draw) -> Array:
        return self.terms(y, eta, draw, 0)[0]

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        return y + 0.3

    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(np.minimum(np.nan_to_num(eta[0]), _LARGEST_ETA))) * 1.0

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm

        return pm.logp(pm.Poisson.dist(pm.math.exp(eta[0])), y)
