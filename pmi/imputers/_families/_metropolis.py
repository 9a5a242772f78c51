"""A Metropolis step whose proposal comes from one step of Newton's method (Gamerman 1997).

With the score s and the information H at the present point, and a fraction h, it proposes

    step ~ N(h H⁻¹ s, h (2 − h) H⁻¹).

A normal target accepts every such step. With h = 1 that is a fresh draw. A greater h lands on the
other side of the mean, and a smaller one serves where the target is far from normal.
"""

import math
from collections.abc import Callable

import numpy as np

from pmi._typing import Array
from pmi.imputers._jit import jit_sums

type Expansion = tuple[Array, Array, Array]
"""The log densities, scores and informations of some independent blocks of parameters."""

_FRACTIONS = (1.4, 1.4, 1.4, 1.4, 1.4, 1.0, 1.0, 1.0, 0.3, 0.05)
# A log-concave density in p dimensions has less than 1e-10 of its mass where it lies 2p + 30 below
# its peak. A chain that gains so much is still on its way in, so it is never turned back.
_FAR = 30


@jit_sums
def _steps(
    score: Array, information: Array, fraction: float, given: Array, is_noise: bool
) -> tuple[Array, Array]:
    """Return each block's step, made from standard normal noise or given, and its log density."""
    blocks, p = score.shape
    steps, log_densities = given.copy(), np.zeros(blocks)
    root, mean, spread = np.empty((p, p)), np.empty(p), math.sqrt(fraction * (2 - fraction))
    for g in range(blocks):
        for a in range(p):
            for b in range(a + 1):
                value = information[g, a, b]
                for c in range(b):
                    value -= root[a, c] * root[b, c]
                root[a, b] = np.sqrt(value) if a == b else value / root[b, b]
            value = fraction * score[g, a]
            for c in range(a):
                value -= root[a, c] * mean[c]
            mean[a] = value / root[a, a]
        for a in range(p - 1, -1, -1):
            later = 0.0
            for c in range(a + 1, p):
                later += root[c, a] * steps[g, c]
            if is_noise:
                steps[g, a] = (mean[a] + spread * given[g, a] - later) / root[a, a]
            noise = (root[a, a] * steps[g, a] + later - mean[a]) / spread
            log_densities[g] += np.log(root[a, a]) - noise * noise / 2
    return steps, log_densities


@jit_sums
def _accepted(
    steps: Array, gain: Array, allowances: Array, score: Array, information: Array, fraction: float
) -> Array:
    """Return the steps, with 0 for those rejected. The score and information are after them."""
    back = _steps(score, information, fraction, -steps, False)[1]
    for g in range(len(steps)):
        is_far = gain[g] > 2 * steps.shape[1] + _FAR
        if not (is_far or gain[g] + back[g] + allowances[g] > 0):
            steps[g] = 0.0
    return steps


def metropolis_steps(
    expand: Callable[[Array], Expansion], shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Return each block's step, or 0 if it is rejected. `expand` takes the steps from here."""
    with np.errstate(all="ignore"):
        old, score, information = expand(np.zeros(shape))
        fraction = _FRACTIONS[int(len(_FRACTIONS) * rng.random())]
        steps, forth = _steps(score, information, fraction, rng.standard_normal(shape), True)
        new, score, information = expand(steps)
        allowances = rng.standard_exponential(len(old)) - forth
        return _accepted(steps, new - old, allowances, score, information, fraction)


def metropolis_step(
    expand: Callable[[Array], tuple[float, Array, Array]], size: int, rng: np.random.Generator
) -> Array:
    """Return the step of a single block."""

    def as_one_of_many(steps: Array) -> Expansion:
        value, score, information = expand(steps[0])
        return np.array([value]), score[None], information[None]

    return metropolis_steps(as_one_of_many, (1, size), rng)[0]
