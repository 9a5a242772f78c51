"""Rubin's (1987) rules: the moments of m estimates, and the odds of missing information."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pmi._typing import Array


def finite_m_factor(m: int) -> float:
    """The c of the formulas: it allows for the Monte Carlo error of a mean of m."""
    return 1 + 1 / m


@dataclass(frozen=True)
class Moments:
    """Mean estimate, within covariance Ū and between covariance B of m imputations."""

    m: int
    mean: Array
    within: Array
    between: Array

    @property
    def total(self) -> Array:
        return self.within + finite_m_factor(self.m) * self.between


def moments(estimates: Array, covariances: Array) -> Moments:
    """Combine estimates (m, k) and covariances (m, k, k); Chan and Meng (2022), (1.1), (1.2)."""
    m = len(estimates)
    # Measured from the first estimate, so that identical estimates give a B of exactly zero.
    shifts = estimates - estimates[0]
    deviations = shifts - shifts.mean(axis=0)
    between = deviations.T @ deviations / (m - 1)
    return Moments(m, estimates[0] + shifts.mean(axis=0), covariances.mean(axis=0), between)


def odds(pooled: Moments) -> Array:
    """The eigenvalues of Ū⁻¹B, largest first: the odds of missing information."""
    return np.maximum(linalg.eigvalsh(pooled.between, pooled.within)[::-1], 0)


def wald_statistic(estimate: Array, covariance: Array) -> float:
    """θ'U⁻¹θ."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), estimate)
    return float(whitened @ whitened)


def fraction_missing(riv: Array, df: Array) -> Array:
    """Rubin's (1987) estimate of the fraction of missing information, (3.1.10)."""
    return (riv + 2 / (df + 3)) / (1 + riv)
