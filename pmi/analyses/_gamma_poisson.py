"""The negative binomial log-probability, in a form that stays accurate down to the Poisson.

With θ = 1/α, Stirling's series takes the large parts out of log Γ(y + θ) − log Γ(θ):

    log P = y log[μ(1 + αy) / (y(1 + αμ))] + θ log[(1 + αy) / (1 + αμ)]
            − log(1 + αy)/2 + R(y + θ) − R(θ) + constant(y),

where R(z) = log Γ(z) − (z − 1/2) log z + z − log(2π)/2.
"""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from pmi._typing import Array

# R(1/w) in powers of w, and (u − log(1 + u))/u² in powers of u.
_STIRLING = np.array([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_STIRLING_DERIVATIVES = np.column_stack(
    [np.pad(polynomial.polyder(_STIRLING, order), (0, order)) for order in range(3)]
)
_LOGARITHM = [(-1) ** power / (power + 2) for power in range(8)]


def constant(y: Array) -> Array:
    return special.xlogy(y, y) - y - special.gammaln(y + 1)


def terms(y: Array, mean: Array, alpha: float) -> tuple[Array, Array, Array]:
    """By row: log P less `constant`, its derivative in α, and α times its second derivative."""
    at_y, at_mean = 1 + alpha * y, 1 + alpha * mean
    residual, positive = (y - mean) / at_mean, np.where(y > 0, y, 1)
    u = alpha * residual
    log_ratio = _log(at_y / at_mean, u)
    value = y * _log(mean * at_y / (positive * at_mean), -residual / positive)
    value = np.where(y > 0, value, 0) + (log_ratio / alpha if alpha > 1e-100 else residual)

    small = np.abs(u) < 0.01
    series = polynomial.polyval(np.where(small, u, 0), _LOGARITHM)
    first = residual**2 * np.where(small, series, (u - log_ratio) / np.where(small, 1, u) ** 2)
    second = residual**2 / at_y - 2 * first

    counts, which = np.unique(y, return_inverse=True)
    rest = _count_terms(counts, alpha)[:, which]
    return value + rest[0], first + rest[1], second + alpha * rest[2]


def _log(ratio: Array, excess: Array) -> Array:
    """The log of `ratio`, which is 1 + `excess`, from whichever holds more digits."""
    near = excess > -0.5
    return np.where(near, np.log1p(np.where(near, excess, 0)), np.log(ratio))


def _count_terms(y: Array, alpha: float) -> Array:
    """−log(1 + αy)/2 + R(y + θ) − R(θ), and its first two derivatives in α."""
    at_y = 1 + alpha * y
    value, first, second = _remainder(alpha / at_y)
    result = [
        value - np.log1p(alpha * y) / 2,
        first / at_y**2 - y / at_y / 2,
        second / at_y**4 - 2 * y * first / at_y**3 + (y / at_y) ** 2 / 2,
    ]
    return np.array(result) - _remainder(np.array([alpha]))


def _remainder(w: Array) -> Array:
    """R(1/w), and its first two derivatives in w."""
    result = polynomial.polyval(w, _STIRLING_DERIVATIVES)
    z = 1 / w[w > 0.05]
    value = special.gammaln(z) - (z - 0.5) * np.log(z) + z - math.log(2 * math.pi) / 2
    first = special.digamma(z) - np.log(z) + 0.5 / z
    second = special.polygamma(1, z) - 1 / z - 0.5 / z**2
    result[:, w > 0.05] = value, -(z**2) * first, 2 * z**3 * first + z**4 * second
    return result
