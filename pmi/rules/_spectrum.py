"""Estimators of the k odds of missing information r_j, largest first."""

import math

import numpy as np

from pmi._typing import Array
from pmi.rules._stacked import Device, contrasts

SPECTRA = ("shrunk", "moments")


def shrunk(eigenvalues: Array, m: int) -> Array:
    """Eigenvalues of Ū⁻¹B, drawn toward their mean until their spread is unbiased.

    This project's own estimator. Sample eigenvalues spread more than the true ones; `squares` is
    the unbiased estimate of Σ r_j² for a Wishart matrix with m − 1 degrees of freedom.
    """
    k, nu, mean = len(eigenvalues), m - 1, float(eigenvalues.mean())
    spread = float(eigenvalues.var())
    if m == 2 or spread == 0:
        return np.full(k, mean)
    total = float(eigenvalues.sum())
    squares = nu**2 / ((nu - 1) * (nu + 2)) * (float(eigenvalues @ eigenvalues) - total**2 / nu)
    shrinkage = min(1.0, math.sqrt(max(squares / k - mean**2, 0) / spread))
    return mean + shrinkage * (eigenvalues - mean)


def from_moments(contrasts: Array, k: int) -> Array:
    """Chan (2022), Proposition 4.1: match the first k moments of the contrasts T."""
    unit = float(np.abs(contrasts).max())
    if unit == 0:
        return np.zeros(k)
    # t_τ / (τ! 2^τ), in units of the largest contrast: then (4.3) has no factorials to overflow.
    steps = contrasts[:, None] / (2 * unit * np.arange(1, k + 1))
    scaled = np.concatenate([[1.0], np.cumprod(steps, axis=1).mean(axis=0)])
    power_sums = np.zeros(k + 1)
    for order in range(1, k + 1):
        earlier = scaled[order - 1 : 0 : -1] @ power_sums[1:order]
        power_sums[order] = 2 * order * scaled[order] - earlier
    # Newton's identities give the polynomial whose companion matrix is (4.2).
    polynomial = np.ones(k + 1)
    for order in range(1, k + 1):
        polynomial[order] = -(polynomial[order - 1 :: -1] @ power_sums[1 : order + 1]) / order
    return unit * np.sort(np.abs(np.roots(polynomial)))[::-1]


def from_distances(device: Device, k: int, m: int) -> Array:
    """The eigenvalues of Ū⁻¹B from a device alone; this project's own.

    Twice a pair's contrast is the squared distance between its two estimates in the metric of
    Ū⁻¹, so classical scaling recovers their scatter.
    """
    if k == 1:
        return np.array([max(float(contrasts(device, "jackknife", m).mean()), 0.0)])
    halves = np.zeros((m, m))
    halves[np.triu_indices(m, 1)] = contrasts(device, "pair", m)
    centring = np.eye(m) - 1 / m
    values = np.linalg.eigvalsh(-centring @ (halves + halves.T) @ centring)[::-1] / (m - 1)
    return np.maximum(np.append(values, np.zeros(k))[:k], 0)


def variance_of_odds(contrasts: Array, k: int, m: int) -> Array:
    """Chan (2022), (4.5), over the last axis: unbiased for the variance of the r_j if m > 2."""
    first, second = contrasts.mean(axis=-1), (contrasts**2).mean(axis=-1)
    return ((k * (m - 1) + 2) * second - (m - 1) * (k + 2) * first**2) / (2 * k**2 * (m - 2))
