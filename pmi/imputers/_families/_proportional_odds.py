"""An ordered response: logit P(y ≤ k) = threshold k − η.

The parameter `share` holds the levels' probabilities where η is 0, and has a uniform prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from pmi._typing import Array
from pmi.analyses._ordinal import ordinal_terms, threshold_derivatives
from pmi.data._columns import observed_levels
from pmi.imputers._families._family import OfLevels, unsuited
from pmi.imputers._families._metropolis import metropolis_step
from pmi.imputers._protocol import Draw, Point

_MOST_LEVELS = 100


def _thresholds(draw: Draw) -> Array:
    return special.logit(np.cumsum(draw["share"][:-1]))


@dataclass(frozen=True)
class ProportionalOdds(OfLevels):
    absorbs_intercept = True

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        if not 2 <= len(levels := observed_levels(column)) <= _MOST_LEVELS:
            raise unsuited(column, "proportional-odds", f"from 2 to {_MOST_LEVELS} levels")
        return cls(column.name, tuple(levels))

    @property
    def own_parameters(self) -> dict[str, dict[str, Sequence[Any]]]:
        return {"share": {"level": [str(level) for level in self.levels]}}

    def regressors(self, y: Array) -> Array:
        """The ranks are spread from −1.5 to 1.5."""
        return 3 * y[:, None] / (len(self.levels) - 1) - 1.5

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        density, below, above, _ = ordinal_terms(_thresholds(draw), y.astype(int), eta[0])
        return density, below - above, below * (1 - below) + above * (1 - above)

    def chances(self, eta: Array, draw: Draw) -> Array:
        cumulative = special.expit(_thresholds(draw)[:, None] - eta)
        return np.diff(cumulative, axis=0, prepend=0, append=1)

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        return np.full(len(y), 0.25)

    def start(self, y: Array, rng: np.random.Generator) -> Point:
        return {"share": rng.dirichlet(1 + np.bincount(y.astype(int), minlength=len(self.levels)))}

    def update(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Point:
        """Step in the first threshold and the logs of the gaps, which keeps them in order.

        A uniform prior on the shares is a logistic density on each threshold.
        """
        levels, weights, thresholds = y.astype(int), np.ones(len(y)), _thresholds(draw)
        gaps, is_gap = np.diff(thresholds), 1.0 * (np.arange(len(thresholds)) > 0)
        sums = np.tri(len(thresholds))

        def moved(step: Array) -> tuple[Array, Array]:
            """Return the thresholds, and their slopes in the step."""
            new_gaps = gaps * np.exp(step[1:])
            return sums @ np.append(thresholds[0] + step[0], new_gaps), sums * np.append(
                1, new_gaps
            )

        def expand(step: Array) -> tuple[float, Array, Array]:
            cuts, slopes = moved(step)
            density, *rest = ordinal_terms(cuts, levels, eta[0])
            score, information = threshold_derivatives(levels, weights, *rest)
            below, above = special.expit(cuts), special.expit(-cuts)
            return (
                density.sum() + np.log(below * above).sum() + is_gap @ step,
                (score + above - below) @ slopes + is_gap,
                slopes.T @ (information + np.diag(2 * below * above)) @ slopes + np.diag(is_gap),
            )

        cuts = moved(metropolis_step(expand, len(thresholds), rng))[0]
        return {"share": np.diff(special.expit(cuts), prepend=0, append=1)}

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm

        share = pm.Dirichlet(f"{prefix}share", np.ones(len(self.levels)), dims=f"{prefix}level")
        thresholds = pm.math.logit(pm.math.cumsum(share[:-1]))
        return pm.logp(pm.OrderedLogistic.dist(eta[0], thresholds), y.astype("int64"))
