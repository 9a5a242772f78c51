"""The relative increase in variance as a matrix, RIV = Ū⁻¹B, and what follows from it."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pmi._typing import Array
from pmi.rules._rubin import Moments, moments


def riv_matrix(pooled: Moments) -> Array:
    return np.linalg.solve(pooled.within, pooled.between)


def fmi_matrix(pooled: Moments) -> Array:
    """(I + RIV)⁻¹ RIV, whose eigenvalues are r / (1 + r)."""
    return np.linalg.solve(pooled.within + pooled.between, pooled.between)


def naive_difference(pooled: Moments, tangent: Array) -> float:
    """tr(RIV) less the trace from the null model's own observed information.

    By (18) of Waldman's paper it never falls below the projected trace, which is the right one.
    """
    complete = tangent.T @ np.linalg.solve(pooled.within, tangent)
    observed = tangent.T @ np.linalg.solve(pooled.within + pooled.between, tangent)
    own = np.trace(np.linalg.solve(observed, complete - observed))
    return float(np.trace(riv_matrix(pooled)) - own)


def _leaving_one_out(estimates: Array, covariances: Array) -> Iterator[Moments]:
    whole, m = moments(estimates, covariances), len(estimates)
    for estimate, covariance in zip(estimates, covariances, strict=True):
        gap = estimate - whole.mean
        between = ((m - 1) * whole.between - m / (m - 1) * np.outer(gap, gap)) / (m - 2)
        within = (m * whole.within - covariance) / (m - 1)
        yield Moments(m - 1, whole.mean - gap / (m - 1), within, between)


def jackknife_error(values: Array) -> Array:
    """The standard error from leave-one-out values along the first axis."""
    return np.sqrt((len(values) - 1) * np.var(values - values[0], axis=0))


def monte_carlo_error(
    statistic: Callable[[Moments], Array | float], estimates: Array, covariances: Array
) -> Array:
    """The jackknife over imputations. It is NaN for fewer than three."""
    if len(estimates) < 3:
        return np.full(np.shape(statistic(moments(estimates, covariances))), np.nan)
    return jackknife_error(
        np.array([statistic(p) for p in _leaving_one_out(estimates, covariances)])
    )


def imputations_needed(fraction: float, m: int, precision: float) -> int:
    """Enough that a standard error varies by a share `precision` between runs.

    Its coefficient of variation is γ / sqrt(2(m − 1)) for a fraction γ of missing information. As
    in von Hippel's (2020) two-stage rule, γ is the upper end of its 95% interval from the pilot m.
    """
    odds = fraction / (1 - fraction) * math.exp(1.96 * math.sqrt(2 / m))
    return max(2, math.ceil(1 + (odds / (1 + odds) / precision) ** 2 / 2))
