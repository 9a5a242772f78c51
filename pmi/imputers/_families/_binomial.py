"""A response of two levels, with a logit link. The second level is the event."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from pmi._typing import Array
from pmi.analyses._families import binomial_terms
from pmi.data._columns import observed_levels
from pmi.imputers._families._family import OfLevels, unsuited
from pmi.imputers._protocol import Draw


@dataclass(frozen=True)
class Binomial(OfLevels):
    @classmethod
    def of(cls, column: pd.Series) -> Self:
        if len(levels := observed_levels(column)) != 2:
            raise unsuited(column, "binomial", "two levels")
        return cls(column.name, tuple(levels))

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        return binomial_terms(y, 1.0, eta[0])

    def chances(self, eta: Array, draw: Draw) -> Array:
        return special.expit(np.vstack([-eta, eta]))

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm

        return pm.logp(pm.Bernoulli.dist(logit_p=eta[0]), y)
