"""A variance from the units' influences on an estimate, and from bootstrapped imputations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmi._typing import Array


class InfluenceSums:
    """A unit's influence: the analyst's own, plus the estimate's covariance with its likelihood.

    `units` numbers the rows' clusters, or is None if the rows are independent.
    """

    def __init__(self, units: Array | None) -> None:
        self.count, self._units = 0, units

    def add(self, direct: Array, estimates: Array, log_likelihood: Array) -> None:
        """Take one draw, with the rows' own influences in its completed table."""
        if self._units is not None:
            direct = np.column_stack([np.bincount(self._units, column) for column in direct.T])
            log_likelihood = np.bincount(self._units, log_likelihood)
        if not self.count:
            self._origins = estimates, log_likelihood
            self._direct, self.squares, self._products = np.zeros((3, *direct.shape))
            self._estimates, self._likelihoods = 0 * estimates, 0 * log_likelihood
        estimates, log_likelihood = estimates - self._origins[0], log_likelihood - self._origins[1]
        self.count += 1
        self._direct += direct
        self.squares += direct**2
        self._products += np.outer(log_likelihood, estimates)
        self._estimates += estimates
        self._likelihoods += log_likelihood

    def total(self) -> Array:
        count = self.count
        products = self._products - np.outer(self._likelihoods, self._estimates) / count
        return self._direct / count + products / (count - 1)


@dataclass(frozen=True)
class Influences:
    batches: Array
    """Independent estimates of each unit's influence, over (batch, unit, parameter)."""

    sandwich: Array
    """Each unit's part in the analyst's own sandwich variance, over (unit, parameter)."""

    @classmethod
    def of(cls, batches: Sequence[InfluenceSums]) -> Self:
        squares = np.sum([sums.squares for sums in batches], axis=0)
        squares *= len(squares) / (len(squares) - 1) / sum(sums.count for sums in batches)
        return cls(np.array([sums.total() for sums in batches]), squares)

    @property
    def units(self) -> int:
        return len(self.sandwich)


def robust_covariance(influences: Influences) -> tuple[Array, Array, Array]:
    """The infinitesimal jackknife's covariance, and two standard errors of its diagonal.

    Only products of different batches are used, since a square would add their Monte Carlo noise.
    The errors count that noise, by the jackknife over batches, and the sampling of the units. The
    first is that of the variance itself, and the second that of its excess over the sandwich.
    """
    batches, units, _ = influences.batches.shape
    centred = influences.batches - influences.batches.mean(axis=1, keepdims=True)
    centred *= np.sqrt(units / (units - 1))
    total, pairs = centred.sum(axis=0), batches * (batches - 1)
    covariance = (total.T @ total - (centred.mT @ centred).sum(axis=0)) / pairs
    squares = (centred**2).sum(axis=0)
    by_unit = (total**2 - squares) / pairs
    without = [((total - one) ** 2 - squares + one**2).sum(axis=0) for one in centred]
    monte_carlo = (batches - 1) * np.var(without, axis=0) / ((batches - 1) * (batches - 2)) ** 2
    error = np.sqrt(monte_carlo + units * by_unit.var(axis=0))
    excess_error = np.sqrt(monte_carlo + units * (by_unit - influences.sandwich).var(axis=0))
    return covariance, error, excess_error


def bootstrap_covariance(estimates: Array) -> tuple[Array, Array]:
    """The covariance of the mean of `estimates` (resamples, m, k), and each element's df.

    By the analysis of variance of von Hippel and Bartlett (2021).
    """
    resamples, m, k = estimates.shape
    means = estimates.mean(axis=1)
    deviations = (estimates - means[:, None]).reshape(-1, k)
    between = (resamples + 1) / resamples * np.cov(means, rowvar=False).reshape(k, k)
    within = deviations.T @ deviations / (resamples * (m - 1)) / m
    noise = np.diag(between) ** 2 / (resamples - 1) + np.diag(within) ** 2 / (resamples * (m - 1))
    return between - within, np.diag(between - within) ** 2 / noise
