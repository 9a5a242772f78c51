"""Stacked multiple imputation (SMI); equation numbers are those of Chan (2022).

A stack is a multiset of imputations, written as a sorted tuple. `device(stack)` is d̂ of (3.1):
the complete-data chi-square of the stacked rows, divided by the size of the stack.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pmi._typing import Array
from pmi.rules._rubin import finite_m_factor
from pmi.rules._tails import SMALLEST_PVALUE
from pmi.rules._weighted_chi2 import log_tail

type Stack = tuple[int, ...]
type Device = Callable[[Stack], float]

RULES = ("jackknife", "full", "pair")

# Differences of statistics below this share of their size are rounding error.
_ROUNDING = 1e-13


def selection(rule: str, m: int) -> list[tuple[Stack, Stack]]:
    """The pairs of stacks that a selection rule compares, (3.7)."""
    everything = tuple(range(m))
    if rule == "jackknife":
        return [((one,), everything[:one] + everything[one + 1 :]) for one in everything]
    if rule == "full":
        return [((one,), everything) for one in everything]
    return [((one,), (other,)) for one, other in itertools.combinations(everything, 2)]


def contrast(device: Device, first: Stack, second: Stack) -> float:
    """T(S1, S2) of Section 3.2. Its limit is Σ r_j χ²(1), whether or not the null holds."""
    both = tuple(sorted(first + second))
    shared = len(set(first) & set(second))
    joint = len(both) * device(both)
    gap = len(first) * device(first) + len(second) * device(second) - joint
    if abs(gap) <= _ROUNDING * abs(joint):
        return 0.0
    return len(both) / (len(both) - 2 * shared) * gap


def contrasts(device: Device, rule: str, m: int) -> Array:
    return np.array([contrast(device, *pair) for pair in selection(rule, m)])


def limit_tail(statistic: float, odds: Array, m: int) -> float:
    """P(D ≥ statistic) under the limit law (1.8), without simulation.

    D ≥ d exactly when Σ(1 + c r_j) G_j − d c Σ r_j H_j ≥ k d, with G ~ χ²(1) and
    H ~ χ²(m − 1)/(m − 1).
    """
    if statistic <= 0:
        return 1.0
    k, rivs = len(odds), finite_m_factor(m) * odds
    weights = np.concatenate([1 + rivs, -statistic * rivs / (m - 1)])
    dfs = np.repeat([1.0, m - 1.0], k)
    return max(math.exp(log_tail(k * statistic, weights, dfs)), SMALLEST_PVALUE)


def nearest_df(odds: Array, m: int) -> float:
    """The df of the scaled χ² with the mean and variance of the denominator of (1.8)."""
    rivs = finite_m_factor(m) * odds
    squares = float(rivs @ rivs)
    return (m - 1) * float((1 + rivs).sum()) ** 2 / squares if squares > 0 else math.inf
