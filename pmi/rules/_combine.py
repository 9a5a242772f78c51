"""Combining rules: a pooled chi-square and an estimate of r give an F statistic."""

from pmi.rules._rubin import Moments, wald_statistic


def deflated(chi_square: float, riv: float, k: int) -> float:
    """d / (k(1 + r)): Chan and Meng (2022), (1.4), (1.9) and (2.7); Chan (2022), (2.3)."""
    return chi_square / (k * (1 + riv))


def wald_within(pooled: Moments, riv: float) -> float:
    """D1: the mean estimate against (1 + r)Ū. Chan and Meng (2022), (1.4)."""
    return deflated(wald_statistic(pooled.mean, pooled.within), riv, len(pooled.mean))


def mean_statistic(mean_chi_square: float, riv: float, k: int, m: int) -> float:
    """D2, as in Li, Meng, Raghunathan and Rubin (1991). It can be negative."""
    return deflated(mean_chi_square - k * (m + 1) / (m - 1) * riv, riv, k)


def mean_statistic_unbiased(mean_chi_square: float, riv: float, k: int, m: int) -> float:
    """Chan and Meng's supplement, (A.13): it subtracts (m − 1)/(m + 1) where D2 has its inverse."""
    return deflated(mean_chi_square - k * (m - 1) / (m + 1) * riv, riv, k)


def wald_total(pooled: Moments) -> float:
    """The mean estimate against Rubin's total covariance, which few imputations estimate badly."""
    return wald_statistic(pooled.mean, pooled.total) / len(pooled.mean)
