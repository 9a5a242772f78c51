"""Null laws of the SMI statistic; equation numbers are those of Chan (2022)."""

import math

import numpy as np

from pmi._typing import Array
from pmi.rules._rubin import finite_m_factor
from pmi.rules._spectrum import variance_of_odds
from pmi.rules._tails import SMALLEST_PVALUE, f_tail
from pmi.rules._weighted_chi2 import log_tail

_NEGLIGIBLE = 1e-8


def limit_tail(statistic: float, odds: Array, m: int, df: float = math.inf) -> float:
    """P(D ≥ statistic) under the limit law (1.8), without simulation.

    D ≥ d exactly when Σ(1 + c r_j) G_j − d c Σ r_j H_j ≥ k d, with G ~ χ²(1) and
    H ~ χ²(m − 1)/(m − 1).

    If the variances themselves have finite `df`, each term of the denominator k + c Σ r_j H_j takes
    its share of their noise. That is this project's own, and gives an F if nothing is missing.
    """
    if statistic <= 0:
        return 1.0
    k, rivs = len(odds), finite_m_factor(m) * odds
    terms, own_dfs, threshold = rivs, np.full(k, m - 1.0), k * statistic
    if math.isfinite(df):
        terms, threshold = np.append(rivs[rivs > _NEGLIGIBLE], k), 0.0
        own_dfs = 1 / (np.append(1 / own_dfs[: len(terms) - 1], 0) + terms.sum() / (terms * df))
    weights = np.concatenate([1 + rivs, -statistic * terms / own_dfs])
    return max(
        math.exp(log_tail(threshold, weights, np.append(np.ones(k), own_dfs))), SMALLEST_PVALUE
    )


def nearest_df(odds: Array, m: int) -> float:
    """The df of the scaled χ² with the mean and variance of the denominator of (1.8)."""
    rivs = finite_m_factor(m) * odds
    squares = float(rivs @ rivs)
    return (m - 1) * float((1 + rivs).sum()) ** 2 / squares if squares > 0 else math.inf


def simulated_tail(
    statistic: float, odds: Array, m: int, draws: int, rng: np.random.Generator
) -> float:
    """The paper's Monte Carlo, (5.1), counting the observed statistic so that it is never 0."""
    rivs, beyond = finite_m_factor(m) * odds, 0
    for start in range(0, draws, 10_000):
        shape = (min(10_000, draws - start), len(odds))
        numerator = rng.chisquare(1, shape) @ (1 + rivs)
        denominator = len(odds) + rng.chisquare(m - 1, shape) @ rivs / (m - 1)
        beyond += int((numerator >= statistic * denominator).sum())
    return (beyond + 1) / (draws + 1)


def shifted_chi_square_tail(statistic: float, k: int, mean: float, variance: float) -> float:
    """T3: c0 + c1 χ²(k)/k, with the mean and variance of the limit (1.10) for infinite m.

    That variance gives c1² = 1 + σ²/(1 + μ)², which is not the c1 printed in the paper.
    """
    slope = math.sqrt(1 + max(variance, 0) / (1 + mean) ** 2)
    return f_tail((statistic - (1 - slope)) / slope, k, math.inf)


def inequality(contrasts: Array, k: int, m: int) -> Array:
    """σ²/μ², the squared coefficient of variation of the odds, over the last axis."""
    return variance_of_odds(contrasts, k, m) / (contrasts.mean(axis=-1) / k) ** 2


def inequality_under_equal_odds(
    rule: str, k: int, m: int, draws: int, rng: np.random.Generator
) -> Array:
    """Draws of `inequality` from the limit (3.4), which is free of the common odds."""
    first, second = np.triu_indices(m, 1)
    batch, found = max(1, 2_000_000 // (m * max(m, k))), []
    for start in range(0, draws, batch):
        points = rng.standard_normal((min(batch, draws - start), m, k))
        points -= points.mean(axis=1, keepdims=True)
        squares = (points**2).sum(axis=2)
        if rule == "pair":
            products = (points @ points.mT)[:, first, second]
            squares = squares[:, first] + squares[:, second] - 2 * products
        found.append(inequality(squares, k, m))
    return np.concatenate(found)
