"""Compiled draws from normal distributions: multivariate, and truncated to an interval."""

import math

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._jit import jit, jit_inline, jit_sums

# The share of slice steps that draw afresh. The rest reflect, which alone would keep |z| as it is.
_FRESH = 0.05
_TABULATED, _PER_UNIT = 8, 64


@jit_sums
def draw_normal(
    precision: Array, linear: Array, size: int, relaxation: float, rng: np.random.Generator
) -> None:
    """Overwrite `linear` with a step from 0 toward N(P⁻¹ linear, P⁻¹), and P with its factor.

    The step has the correlation `relaxation` with its start, so 0 gives an exact draw. Only the
    first `size` elements, and the lower triangle of P, are used.
    """
    for a in range(size):
        for b in range(a + 1):
            value = precision[a, b]
            for c in range(b):
                value -= precision[a, c] * precision[b, c]
            # The diagonal holds reciprocals, which turns divisions into products.
            precision[a, b] = 1 / math.sqrt(value) if a == b else value * precision[b, b]
        value = linear[a]
        for c in range(a):
            value -= precision[a, c] * linear[c]
        linear[a] = value * precision[a, a]
    noise = math.sqrt(1 - relaxation**2)
    for a in range(size):
        linear[a] = (1 - relaxation) * linear[a] + noise * rng.standard_normal()
    for a in range(size - 1, -1, -1):
        value = linear[a] * precision[a, a]
        linear[a] = value
        for c in range(a):
            linear[c] -= precision[a, c] * value


@jit
def draw_truncated(low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a standard normal within (low, high), by the rejection methods of Robert (1995)."""
    if not low < high:  # An overflow upstream must end in an error, and not in an endless loop.
        return low
    sign = 1.0
    if low + high < 0:
        low, high, sign = -high, -low, -1.0
    nearest = max(low, 0.0)
    while nearest < 1e7:
        if (high - low) * max(nearest, 0.5) < 1:
            value = low + (high - low) * rng.random()
            if rng.random() < math.exp((nearest * nearest - value * value) / 2):
                return sign * value
        elif low < 0.3:
            value = rng.standard_normal()
            value = abs(value) if low >= 0 else value
            if low < value < high:
                return sign * value
        else:
            rate = (low + math.sqrt(low * low + 4)) / 2
            value = low + rng.standard_exponential() / rate
            if value < high and rng.random() < math.exp(-((value - rate) ** 2) / 2):
                return sign * value
    return sign * nearest


@jit_inline
def reflect_truncated(value: float, low: float, high: float, drop: float, chance: float) -> float:
    """Take an overrelaxed slice step (Neal 2003) for a standard normal within (low, high).

    The slice lies `drop` below the log density, which is standard exponential. `chance` is uniform.
    """
    value = min(max(value, low), high)
    radius = math.sqrt(value * value + 2 * drop)
    low = max(low, -radius)
    high = min(high, radius)
    fresh = low + (high - low) * chance * (1 / _FRESH)
    return fresh if chance < _FRESH else low + high - value


def _cubics() -> Array:
    """Return the Hermite cubics of log Φ on a grid. Their error is below 10⁻¹⁰."""
    x = np.arange(-_TABULATED * _PER_UNIT, _TABULATED * _PER_UNIT + 1) / _PER_UNIT
    y = special.log_ndtr(x)
    slopes = np.exp(-(x**2) / 2 - y) / math.sqrt(2 * math.pi) / _PER_UNIT
    rise, left, right = np.diff(y), slopes[:-1], slopes[1:]
    return np.column_stack([y[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_CUBICS = _cubics()


@jit_inline
def quick_log_normal_cdf(x: float) -> float:
    """It serves in ratios, where only the absolute error counts."""
    if not -_TABULATED < x < _TABULATED - 1 / _PER_UNIT:
        return log_normal_cdf(x)
    position = (x + _TABULATED) * _PER_UNIT
    k = np.uint64(position)
    t = position - k
    return _CUBICS[k, 0] + t * (_CUBICS[k, 1] + t * (_CUBICS[k, 2] + t * _CUBICS[k, 3]))


@jit
def log_normal_cdf(x: float) -> float:
    if x > -35:
        return math.log(math.erfc(-x / math.sqrt(2)) / 2)
    return -x * x / 2 - math.log(-x * math.sqrt(2 * math.pi))
