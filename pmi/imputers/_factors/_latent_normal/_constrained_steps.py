"""Propose the latents of constrained cells, and work out the Metropolis–Hastings ratio.

A latent z with the regression mean μ and variance σ² is proposed from

    N(μ + ρ (z − μ), σ² (1 − ρ²)),

truncated to a target: the interval of its constraint, or that of a value which was solved for.
A target is (low, high, log dt/d(value)) on the working scale t. It may be a single point.
A ρ above 1 stands for a random walk with the standard deviation ρσ.
Each latent's factor 1 / √(2π) is left out of all densities.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import State
from pmi.imputers._factors._latent_normal._normal_draws import draw_truncated, log_normal_cdf
from pmi.imputers._factors._latent_normal._values import segment_of
from pmi.imputers._jit import jit


@jit
def _as_latent(lines: Array, knots: Array, j: int, t: float) -> tuple[float, float]:
    """Return the latent at a working value, and its slope there."""
    segment = 0
    while segment < knots.shape[1] and t > knots[j, segment]:
        segment += 1
    return lines[j, 1, segment] + lines[j, 0, segment] * t, lines[j, 0, segment]


@jit
def _centre_and_sd(state: State, i: int, j: int, correlation: float) -> tuple[float, float]:
    if correlation > 1:
        return state.z[i, j], correlation * math.sqrt(state.variances[j])
    centre = state.z[i, j] - (1 - correlation) * state.residuals[i, j]
    return centre, math.sqrt(state.variances[j] * (1 - correlation**2))


@jit
def propose(
    state: State,
    knots: Array,
    cells: Array,
    targets: Array,
    correlations: Array,
    z: Array,
    rng: np.random.Generator,
) -> None:
    """Draw the marked `cells` of `z`."""
    for i, j in np.argwhere(cells):
        low = _as_latent(state.lines, knots, j, targets[i, j, 0])[0]
        high = _as_latent(state.lines, knots, j, targets[i, j, 1])[0]
        centre, sd = _centre_and_sd(state, i, j, correlations[i, j])
        z[i, j] = low
        if low < high:
            score = draw_truncated((low - centre) / sd, (high - centre) / sd, rng)
            z[i, j] = min(max(centre + sd * score, low), high)


@jit
def working_values(lines: Array, knots: Array, z: Array, latents: Array) -> Array:
    working = np.zeros(z.shape)
    for i in range(len(z)):
        for j in latents:
            segment = segment_of(lines, knots, j, z[i, j])
            working[i, j] = (z[i, j] - lines[j, 1, segment]) / lines[j, 0, segment]
    return working


@jit
def _log_proposal(
    start: State, end: State, knots: Array, i: int, j: int, target: Array, correlation: float
) -> float:
    if not end.active[i, j]:
        return 0.0
    low, slope = _as_latent(start.lines, knots, j, target[0])
    high = _as_latent(start.lines, knots, j, target[1])[0]
    if low == high:
        return math.log(2 * math.pi) / 2 - math.log(slope) - target[2]
    centre, sd = _centre_and_sd(start, i, j, correlation)
    low, high = (low - centre) / sd, (high - centre) / sd
    if low > -high:  # log Φ is accurate in the lower tail.
        low, high = -high, -low
    log_mass = 0.0 if high == np.inf else log_normal_cdf(high)
    if low > -np.inf:
        log_mass += math.log1p(-math.exp(log_normal_cdf(low) - log_mass))
    return -(((end.z[i, j] - centre) / sd) ** 2) / 2 - math.log(sd) - log_mass


@jit
def log_densities(state: State) -> Array:
    total, log_variances = np.zeros(len(state.z)), np.log(state.variances)
    for i in range(len(total)):
        for j in range(len(log_variances)):
            if state.active[i, j]:
                total[i] -= (state.residuals[i, j] ** 2 / state.variances[j] + log_variances[j]) / 2
    return total


@jit
def log_proposal_ratios(
    old: State,
    new: State,
    knots: Array,
    cells: Array,
    forward: Array,
    backward: Array,
    correlations: Array,
) -> Array:
    """Return by row the log of the reverse proposal's density over the proposal's."""
    total = np.zeros(len(cells))
    for i, j in np.argwhere(cells):
        total[i] += _log_proposal(new, old, knots, i, j, backward[i, j], correlations[i, j])
        total[i] -= _log_proposal(old, new, knots, i, j, forward[i, j], correlations[i, j])
    return total
