"""A response of several levels, each with its log odds against the first."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import level_codes, observed_levels
from pmi.imputers._families._family import OfLevels, unsuited
from pmi.imputers._protocol import Draw

_MOST_LEVELS = 50


@dataclass(frozen=True)
class Multinomial(OfLevels):
    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """Against the commonest level, the others' coefficients are least correlated."""
        if not 2 <= len(levels := observed_levels(column)) <= _MOST_LEVELS:
            raise unsuited(column, "multinomial", f"from 2 to {_MOST_LEVELS} levels")
        counts = np.bincount(level_codes(column.dropna(), levels))
        return cls(column.name, tuple(levels[np.argsort(-counts, kind="stable")]))

    @property
    def levels_predicted(self) -> list[str]:
        return [str(level) for level in self.levels[1:]]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[1:]]

    def regressors(self, y: Array) -> Array:
        return 1.0 * (y[:, None] == np.arange(1, len(self.levels)))

    def _log_total(self, eta: Array) -> Array:
        top = np.maximum(eta.max(axis=0), 0)
        return top + np.log(np.exp(-top) + np.exp(eta - top).sum(axis=0))

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        log_total, is_level = self._log_total(eta), y == k + 1
        chance = np.exp(eta[k] - log_total)
        return is_level * eta[k] - log_total, is_level - chance, chance * (1 - chance)

    def log_density(self, y: Array, eta: Array, draw: Draw) -> Array:
        return (self.regressors(y).T * eta).sum(axis=0) - self._log_total(eta)

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        logits = pt.concatenate([pt.zeros_like(eta[:1]), eta]).T
        return pm.logp(pm.Categorical.dist(logit_p=logits), y.astype("int64"))
