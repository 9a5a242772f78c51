"""Draw coefficients of one linear predictor, given the completed rows and a normal prior."""

from dataclasses import dataclass

import numpy as np

from pmi._typing import Array
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import Derivatives
from pmi.imputers._families import Family
from pmi.imputers._families._metropolis import metropolis_step
from pmi.imputers._protocol import Draw

_DISPERSION = 1.5


@dataclass
class Likelihood:
    """That of the rows that count. The steps keep `eta` in line with what they draw."""

    family: Family
    y: Array
    eta: Array
    own: Draw

    def moved(self, k: int, change: Array) -> Array:
        """Return the linear predictors with a change in the kth."""
        eta = self.eta.copy()
        eta[k] += change
        return eta

    def _expansion(
        self, k: int, x: Array, slope: Array, precision: Array, step: Array
    ) -> tuple[float, Array, Array]:
        if not step.any():
            value, score, information = self.family.expansion(self.y, self.eta, self.own, k, x)
            return value, score + slope, information + precision
        eta, pull = self.moved(k, x @ step), precision @ step
        value, score, information = self.family.expansion(self.y, eta, self.own, k, x)
        value += float(step @ (slope - pull / 2))
        return value, score + slope - pull, information + precision

    def step(
        self, k: int, x: Array, slope: Array, precision: Array, rng: np.random.Generator
    ) -> Array:
        """Draw a change in coefficients on `x`, whose log prior has this slope and precision."""
        step = metropolis_step(
            lambda step: self._expansion(k, x, slope, precision, step), x.shape[1], rng
        )
        self.eta[k] += x @ step
        return step

    def start(self, k: int, x: Array, precision: Array, rng: np.random.Generator) -> Array:
        """Move coefficients that are 0 to a point that is dispersed about their mode."""
        zero = np.zeros(x.shape[1])
        try:
            fit = maximise(
                lambda at: Derivatives(*self._expansion(k, x, zero, precision, at)), zero
            )
        except NoMaximum:
            return zero
        noise = np.linalg.cholesky(fit.covariance) @ rng.standard_normal(len(zero))
        coef = fit.estimates + _DISPERSION * noise
        self.eta[k] += x @ coef
        return coef
