"""A count whose variance is μ + αμ², with a log link and a log-normal prior on the dispersion α."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmi._typing import Array
from pmi.analyses import _gamma_poisson
from pmi.imputers._families._metropolis import metropolis_step
from pmi.imputers._families._poisson import Poisson
from pmi.imputers._protocol import Draw, Point

LOG_DISPERSION_MEAN, LOG_DISPERSION_SD = -1.0, 2.0


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    @property
    def own_parameters(self) -> dict[str, dict[str, Sequence[Any]]]:
        return {"dispersion": {"response": self.names}}

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        alpha, mean = draw["dispersion"][0], np.exp(eta[0])
        inflation = 1 + alpha * mean
        density = y * eta[0] - (y + 1 / alpha) * np.log1p(alpha * mean)
        return density, (y - mean) / inflation, mean / inflation

    def log_density(self, y: Array, eta: Array, draw: Draw) -> Array:
        alpha = draw["dispersion"][0]
        return _gamma_poisson.terms(y, np.exp(eta[0]), alpha)[0] + _gamma_poisson.constant(y)

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        return 1 / (1 / (y + 0.3) + draw["dispersion"][0])

    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        alpha = draw["dispersion"][0]
        return super().simulate(y, eta + np.log(rng.gamma(1 / alpha, alpha, len(y))), draw, rng)

    def start(self, y: Array, rng: np.random.Generator) -> Point:
        return {"dispersion": rng.uniform(0.3, 1.5, 1)}

    def update(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Point:
        """The information on log α is taken from the rows' squared scores, so it is positive."""
        mean, here = np.exp(eta[0]), math.log(draw["dispersion"][0])

        def expand(step: Array) -> tuple[float, Array, Array]:
            alpha = np.exp(here + step[0])
            distance = (here + step[0] - LOG_DISPERSION_MEAN) / LOG_DISPERSION_SD
            density, slopes, _ = _gamma_poisson.terms(y, mean, alpha)
            score = alpha * slopes.sum() - distance / LOG_DISPERSION_SD
            information = alpha**2 * (slopes @ slopes) + LOG_DISPERSION_SD**-2
            return density.sum() - distance**2 / 2, np.array([score]), np.array([[information]])

        return {"dispersion": draw["dispersion"] * np.exp(metropolis_step(expand, 1, rng))}

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm

        alpha = pm.LogNormal(
            f"{prefix}dispersion", LOG_DISPERSION_MEAN, LOG_DISPERSION_SD, dims=f"{prefix}response"
        )
        return pm.logp(pm.NegativeBinomial.dist(mu=pm.math.exp(eta[0]), alpha=1 / alpha[0]), y)
