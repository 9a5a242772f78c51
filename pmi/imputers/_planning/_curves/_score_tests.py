"""Score tests of the terms that a rough regression lacks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmi._typing import Array

_NEWTON_STEPS = 5
_RIDGE = 0.5
# A candidate must keep this share of its variance, beside the regressors that are in already.
_LEAST_NEW = 0.02


@dataclass(frozen=True)
class Fit:
    """A normal regression of a response that may be known only by intervals."""

    x: Array
    coef: Array
    sd: float
    residuals: Array
    """Their expected values, in units of `sd`."""

    weights: Array
    """By row, the share of an exact value's information."""

    def _inverse(self) -> Array:
        ridge = _RIDGE * self.sd**2 * np.eye(self.x.shape[1])
        return np.linalg.inv((self.x.T * self.weights) @ self.x + ridge + 1e-9 * np.eye(len(ridge)))

    def strengths(self) -> Array:
        """Return each coefficient's Wald statistic."""
        return self.coef**2 / (np.diag(self._inverse()) * self.sd**2)

    def select(self, candidates: Array, thresholds: Array, most: int) -> dict[int, float]:
        """Add the candidates one at a time, while one beats its threshold. Return their χ².

        The variance of a score is the greater of the model's and the sandwich's. So neither unequal
        spreads nor a few outliers pass for a curve.
        """
        weights, residuals, found = self.weights, self.residuals, {}
        whole = weights @ candidates**2
        rest = candidates - self.x @ (self._inverse() @ ((self.x.T * weights) @ candidates))
        for _ in range(most):
            squares = rest**2
            information = weights @ squares
            scale = residuals @ residuals / weights.sum()
            variances = np.maximum(residuals**2 @ squares, scale * information)
            statistics = (residuals @ rest) ** 2 / np.maximum(variances, 1e-12)
            statistics[information <= _LEAST_NEW * whole] = 0
            best = int(np.argmax(statistics - thresholds))
            if statistics[best] <= thresholds[best]:
                break
            found[best] = float(statistics[best])
            own = rest[:, best] / math.sqrt(information[best])
            residuals = residuals - weights * own * (residuals @ own)
            rest = rest - np.outer(own, (weights * own) @ rest)
        return found


def fit_intervals(x: Array, low: Array, high: Array, *, is_probit: bool) -> Fit:
    """Take Newton steps for the coefficients, and EM steps for the spread."""
    coef, sd, ridge = np.zeros(x.shape[1]), 1.0, np.eye(x.shape[1])
    is_wide = low < high
    for step in range(1 + (_NEWTON_STEPS if is_wide.any() else 1)):
        mean = x @ coef
        gaps, variances = low - mean, np.zeros(len(x))
        ends = ((side[is_wide] - mean[is_wide]) / sd for side in (low, high))
        scores, variances[is_wide] = _truncated_moments(*ends)
        gaps[is_wide] = sd * scores
        if step and not is_probit:
            sd = max(math.sqrt(np.mean(gaps**2 + sd**2 * variances)), 1e-4)
        weights = 1 - variances
        fit = Fit(x, coef, sd, gaps / sd, weights)
        prior = _RIDGE * sd**2 * ridge if is_wide.any() else 1e-6 * ridge
        coef = coef + np.linalg.solve((x.T * weights) @ x + prior, gaps @ x - prior @ coef)
    return fit


def _truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a standard normal within intervals."""
    sign = np.where(low > -high, -1.0, 1.0)  # Φ is accurate in the lower tail.
    low, high = np.sort([sign * low, sign * high], axis=0)
    high = np.clip(high, -20, 40)
    low = np.clip(low, -40, high - 1e-3)
    mass = special.ndtr(high) - special.ndtr(low)
    left, right = (np.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) / mass for end in (low, high))
    mean = left - right
    return sign * mean, np.clip(1 + low * left - high * right - mean**2, 0, 1 - 1e-6)
