"""Estimators of the k odds of missing information r_j, largest first."""

import math

import numpy as np

from pmi._typing import Array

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
