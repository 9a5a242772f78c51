"""A response of two levels, with a logit link. The second level is the event."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from pmi._typing import Array
from pmi.analyses._families import binomial_terms
from pmi.data._columns import level_codes, observed_levels
from pmi.imputers._families._family import Family, unsuited
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._protocol import Draw


@dataclass(frozen=True)
class Binomial(Family):
    levels: tuple[Any, ...]

    @classmethod
    def of(cls, column: pd.Series, logged: bool) -> Self:
        if len(levels := observed_levels(column)) != 2:
            raise unsuited(column, "binomial", "two levels")
        return cls(column.name, tuple(levels))

    def working(self, column: pd.Series) -> Array:
        codes = level_codes(column, as_objects(self.levels))
        return np.where(codes < 0, np.nan, codes)

    def values(self, working: Array) -> Array:
        return as_objects(self.levels)[working.astype(int)]

    def terms(self, y: Array, eta: Array, draw: Draw) -> tuple[Array, Array, Array]:
        return binomial_terms(y, 1.0, eta)

    def simulate(self, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        return (rng.random(len(eta)) < special.expit(eta)) * 1.0

    def distribution(self, eta: Any) -> Any:
        import pymc as pm

        return pm.Bernoulli.dist(logit_p=eta)
