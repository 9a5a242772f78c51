"""Estimators of the average relative increase in variance, r, with its factor 1 + 1/m.

Equation numbers are those of Chan and Meng (2022) and its supplement.
"""

import numpy as np

from pmi._typing import Array
from pmi.rules._rubin import Moments, finite_m_factor, odds


def from_covariances(pooled: Moments) -> float:
    """(1.3), which equals c tr(Ū⁻¹B) / k."""
    return finite_m_factor(pooled.m) * float(odds(pooled).mean())


def from_root_statistics(statistics: Array) -> float:
    """(A.11): from the variance of the square roots of m chi-square statistics."""
    roots = np.sqrt(statistics)
    return finite_m_factor(len(roots)) * float(np.var(roots - roots[0], ddof=1))


def from_likelihood_gap(gap: float, dimension: int, m: int) -> float:
    """(1.8), (2.8) and (2.9): from the excess of m separate maxima over one common value."""
    return (m + 1) / (dimension * (m - 1)) * gap


def from_statistics(statistics: Array, k: int) -> float:
    """(A.10): from the mean and variance of m chi-square statistics."""
    mean, variance = float(statistics.mean()), float(np.var(statistics - statistics[0], ddof=1))
    if variance == 0:
        return 0.0
    root = np.sqrt(max(0.0, 4 * mean**2 - 2 * k * variance))
    return float(finite_m_factor(len(statistics)) * variance / (2 * mean + root))
