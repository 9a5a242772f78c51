"""Stacked multiple imputation (SMI); equation numbers are those of Chan (2022).

A stack is a multiset of imputations, written as a sorted tuple. `device(stack)` is d̂ of (3.1):
the complete-data chi-square of the stacked rows, divided by the size of the stack.
"""

import itertools
from collections.abc import Callable

import numpy as np

from pmi._typing import Array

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
    """T(S1, S2) of Section 3.2. Its limit is Σ r_j χ²(1), under the null and near it."""
    both = tuple(sorted(first + second))
    shared = len(set(first) & set(second))
    joint = len(both) * device(both)
    gap = len(first) * device(first) + len(second) * device(second) - joint
    if abs(gap) <= _ROUNDING * abs(joint):
        return 0.0
    return len(both) / (len(both) - 2 * shared) * gap


def contrasts(device: Device, rule: str, m: int) -> Array:
    return np.array([contrast(device, *pair) for pair in selection(rule, m)])
