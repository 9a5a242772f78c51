"""The analyst's own regression, as one factor of a compatible imputation model."""

import math

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import Derivatives
from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels

FAMILIES = ("gaussian", "binomial", "poisson")
VARIANCE_SHAPE, VARIANCE_SCALE = 0.5, 1e-4
_PROPOSAL_DF = 10


class Outcome:
    """Values are on a working scale: standardised, 0 and 1, or counts."""

    def __init__(self, column: pd.Series, family: str, logged: bool, size: int) -> None:
        self.family, self._logged = family, logged
        # The design is orthogonal, with the intercept first, so each other effect is of order one.
        self.coef_sd = np.append(25.0, np.full(size - 1, 2.5))
        self._centre, self._scale, self._levels = 0.0, 1.0, np.empty(0)
        if family == "binomial":
            self._levels = observed_levels(column)
        seen = self.working(column.dropna()) if is_numeric(column) or len(self._levels) else None
        if seen is None or len(self._levels) > 2 or np.ptp(seen) == 0:
            kind = "two levels" if family == "binomial" else "numbers that vary"
            raise PmiError(
                f"A {family} response needs {kind}, which {column.name!r} has not. "
                "Choose another family."
            )
        if family == "gaussian":
            self._centre, self._scale = float(seen.mean()), float(seen.std())

    def working(self, column: pd.Series) -> Array:
        if self.family == "binomial":
            codes = level_codes(column, self._levels)
            return np.where(codes < 0, np.nan, codes)
        y = as_floats(column)
        impossible = (
            y <= 0 if self._logged else (self.family == "poisson") & ((y < 0) | (y % 1 > 0))
        )
        if impossible.any():
            raise PmiError(
                f"The response {column.name!r} holds {listing(np.unique(y[impossible]))}, which "
                "the analysis rules out. Correct those values, or the analysis."
            )
        return ((np.log(y) if self._logged else y) - self._centre) / self._scale

    def values(self, working: Array) -> Array:
        if self.family == "binomial":
            return self._levels[working.astype(int)]
        y = self._centre + self._scale * working
        return np.exp(y) if self._logged else y

    def log_jacobian(self, working: Array) -> Array:
        """log d(working)/d(value)."""
        return -math.log(self._scale) - self._logged * (self._centre + self._scale * working)

    def predictor(self, x: Array, offset: Array, coef: Array) -> Array:
        return x @ coef + offset / self._scale

    def log_density(self, y: Array, eta: Array, variance: float) -> Array:
        if self.family == "gaussian":
            return -((y - eta) ** 2 / variance + math.log(2 * math.pi * variance)) / 2
        if self.family == "binomial":
            return y * eta - np.logaddexp(0, eta)
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def draw(self, eta: Array, variance: float, rng: np.random.Generator) -> Array:
        if self.family == "gaussian":
            return eta + math.sqrt(variance) * rng.standard_normal(len(eta))
        if self.family == "binomial":
            return (rng.random(len(eta)) < special.expit(eta)) * 1.0
        return rng.poisson(np.exp(np.minimum(np.nan_to_num(eta), 40))) * 1.0

    def update(
        self,
        x: Array,
        offset: Array,
        y: Array,
        coef: Array,
        variance: float,
        rng: np.random.Generator,
    ) -> tuple[Array, float]:
        """A Gibbs step for a linear model; else a Metropolis step from a t at the mode."""
        prior = np.diag(self.coef_sd**-2)
        if self.family == "gaussian":
            y = y - offset / self._scale
            root = np.linalg.cholesky(x.T @ x / variance + prior)
            coef = np.linalg.solve(
                root.T, np.linalg.solve(root, x.T @ y / variance) + rng.standard_normal(len(coef))
            )
            rate = VARIANCE_SCALE + float(((y - x @ coef) ** 2).sum()) / 2
            return coef, rate / rng.standard_gamma(VARIANCE_SHAPE + len(y) / 2)

        def posterior(point: Array) -> Derivatives:
            eta = x @ point + offset
            mean = special.expit(eta) if self.family == "binomial" else np.exp(eta)
            weight = mean * (1 - mean) if self.family == "binomial" else mean
            value = self.log_density(y, eta, 1.0).sum() - point @ prior @ point / 2
            return Derivatives(value, (y - mean) @ x - prior @ point, (x.T * weight) @ x + prior)

        try:
            mode = maximise(posterior, coef)
        except NoMaximum as error:
            raise np.linalg.LinAlgError("The analysis has no posterior mode.") from error
        root = np.linalg.cholesky(mode.covariance)
        stretch = math.sqrt(_PROPOSAL_DF / rng.chisquare(_PROPOSAL_DF))
        proposal = mode.estimates + stretch * root @ rng.standard_normal(len(coef))

        def excess(point: Array) -> float:
            distance = float((np.linalg.solve(root, point - mode.estimates) ** 2).sum())
            tail = (_PROPOSAL_DF + len(point)) / 2 * math.log1p(distance / _PROPOSAL_DF)
            return posterior(point).value + tail

        with np.errstate(over="ignore", invalid="ignore"):
            accepted = math.log(1 - rng.random()) < excess(proposal) - excess(coef)
        return proposal if accepted else coef, variance
