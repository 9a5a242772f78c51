"""The density of normal rows that are known exactly, within intervals, or not at all."""

import math

import numpy as np
from scipy import special

from pmi._typing import Array

_INTEGRATION_POINTS = 128


def log_density(low: Array, high: Array, roots: Array, which: Array) -> Array:
    """Of centred rows, whose covariances have the lower roots `roots[which]`.

    Intervals are integrated by the GHK simulator, on fixed quasi-random points.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(low.shape[1], rng=0).random(_INTEGRATION_POINTS)
    kinds = np.where(low == high, 0, np.where(np.isfinite(low) | np.isfinite(high), 1, 2))
    kinds = np.column_stack([which, kinds])
    patterns, members = np.unique(kinds, axis=0, return_inverse=True)
    total = np.zeros(len(low))
    for number, pattern in enumerate(patterns[:, 1:]):
        rows, root = np.flatnonzero(members == number), roots[patterns[number, 0]]
        seen = np.argsort(pattern, kind="stable")[: (pattern < 2).sum()]
        factor = np.linalg.cholesky((root @ root.T)[np.ix_(seen, seen)])
        for part in np.array_split(rows, 1 + len(rows) // 2000):
            total[part] = _ghk(low[np.ix_(part, seen)], high[np.ix_(part, seen)], factor, points)
    return total


def _ghk(low: Array, high: Array, factor: Array, points: Array) -> Array:
    """The log density of exact coordinates, which come first, and probability of the intervals."""
    points = points[:1] if (low == high).all() else points
    shocks = np.zeros((len(low), len(points), len(factor)))
    weights = np.zeros(shocks.shape[:2])
    for j, row in enumerate(factor):
        a, b = ((side[:, j, None] - shocks @ row) / row[j] for side in (low, high))
        if low[0, j] == high[0, j]:
            shocks[..., j] = a
            weights -= a**2 / 2 + math.log(row[j] * math.sqrt(2 * math.pi))
            continue
        sign = np.where(a > -b, -1.0, 1.0)  # Work in the lower tail, where logs are accurate.
        log_a, log_b = special.log_ndtr(np.sort([sign * a, sign * b], axis=0))
        log_mass = log_b + np.log1p(-np.exp(log_a - log_b))
        shocks[..., j] = sign * special.ndtri_exp(
            np.logaddexp(log_a, log_mass + np.log(points[:, j]))
        )
        weights += log_mass
    return special.logsumexp(weights, axis=1) - math.log(len(points))
