"""A count, with a log link."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.analyses._families import poisson_constant, poisson_terms
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._families._family import Family, check_possible, unsuited
from pmi.imputers._protocol import Draw

# NumPy cannot draw a count whose mean has a larger log than about 43.
_LARGEST_ETA = 40


@dataclass(frozen=True)
class Poisson(Family):
    @classmethod
    def of(cls, column: pd.Series, logged: bool) -> Self:
        if not is_numeric(column) or column.nunique() < 2:
            raise unsuited(column, "poisson", "numbers that vary")
        return cls(column.name)

    def working(self, column: pd.Series) -> Array:
        y = as_floats(column)
        check_possible(column, y, (y < 0) | (y % 1 > 0))
        return y

    def values(self, working: Array) -> Array:
        return working

    def as_regressor(self, working: Any) -> Any:
        return np.log1p(working)

    def terms(self, y: Array, eta: Array, draw: Draw) -> tuple[Array, Array, Array]:
        value, slope, curvature = poisson_terms(y, eta)
        return value + poisson_constant(y), slope, curvature

    def simulate(self, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(np.minimum(np.nan_to_num(eta), _LARGEST_ETA))) * 1.0

    def distribution(self, eta: Any) -> Any:
        import pymc as pm

        return pm.Poisson.dist(pm.math.exp(eta))
