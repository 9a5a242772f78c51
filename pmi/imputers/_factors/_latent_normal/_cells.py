"""Draw the unknown latents of each row, given the parameters.

Let L[j, c] be the change in residual c when regressor j rises by 1: it is 1 for c = j, and −β_cj
for a later c. With the weights a_c = 1/σ_c² of the active cells, a change δ in some of a row's
latents has the normal conditional

    precision[j, k] = Σ_c L[j, c] L[k, c] a_c,    linear term[j] = −Σ_c L[j, c] a_c e_c.

`links` holds L for each cluster. Unsigned indices spare Numba a test for negative ones.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import INTERVAL, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_truncated, reflect_truncated
from pmi.imputers._factors._latent_normal._values import bin_of, set_terms
from pmi.imputers._jit import jit, jit_inline, jit_sums

# The rows that are worked on at once, which stay in the processor's nearest cache.
_TILE = 64

type Index = int | np.uint64


@jit
def cluster_coefficients(layout: Layout, state: State) -> Array:
    """Return the coefficients over (cluster, latent, regressor)."""
    coef = np.empty((len(state.effects), *state.coef.shape))
    for g in range(len(coef)):
        for j in range(coef.shape[1]):
            for a in range(coef.shape[2]):
                coef[g, j, a] = state.coef[j, a]
        for r in range(len(layout.effects)):
            coef[g, layout.effects[r, 0], layout.effects[r, 1]] = state.effects[g, r]
    return coef


@jit_sums
def refresh_residuals(layout: Layout, state: State) -> Array:
    """Fill the state's residuals and weights, and return the links."""
    z, regressors, residuals = state.z, state.regressors, state.residuals
    n, q = z.shape
    d = regressors.shape[1] - q
    np.dot(regressors, state.coef.T, residuals)
    for r in range(len(layout.effects)):
        j, a = layout.effects[r, 0], layout.effects[r, 1]
        for i in range(n):
            residuals[i, j] += state.effects[layout.group[i], r] * regressors[i, a]
    weights, active, precisions = state.weights, state.active, np.empty(q)
    for j in range(q):
        precisions[j] = 1 / state.variances[j]
    for i in range(n):
        for j in range(q):
            residuals[i, j] = z[i, j] - residuals[i, j]
            weights[i, j] = active[i, j] * precisions[j]
    coef = cluster_coefficients(layout, state)
    links = np.zeros((len(coef), q, q))
    for g in range(len(coef)):
        for j in range(q):
            links[g, j, j] = 1.0
            for c in range(j + 1, q):
                links[g, j, c] = -coef[g, c, d + j]
    return links


@jit_inline
def conditional(
    links: Array,
    weights: Array,
    residuals: Array,
    g: Index,
    i: Index,
    j: int,
    first: int,
    stop: int,
) -> tuple[float, float]:
    """Return latent j's precision and linear term in row i, from regressions `first` to `stop`."""
    precision = 0.0
    linear = 0.0
    for c in range(np.uint64(first), np.uint64(stop)):
        weighted = links[g, j, c] * weights[i, c]
        precision += weighted * links[g, j, c]
        linear -= weighted * residuals[i, c]
    return precision, linear


@jit_inline
def move_residuals(
    links: Array, residuals: Array, g: Index, i: Index, j: Index, stop: Index, change: float
) -> None:
    for c in range(np.uint64(j), np.uint64(stop)):
        residuals[i, c] += links[g, j, c] * change


@jit_sums
def draw_intervals(
    layout: Layout, state: State, links: Array, relaxed: bool, rng: np.random.Generator
) -> None:
    """Draw each latent that lies in an interval from its truncated normal conditional.

    A tile of rows is taken latent by latent, since the draws within one row wait on each other.
    """
    z, regressors, lines = state.z, state.regressors, state.lines
    weights, residuals = state.weights, state.residuals
    kind, low, high, segment = layout.kind, layout.low, layout.high, layout.segment
    depth, group = layout.depth, layout.group
    n, q = z.shape
    d = regressors.shape[1] - q
    chosen, slices = np.empty(_TILE + 1, np.uint64), np.empty((2, _TILE))
    for first in range(0, n, _TILE):
        for j in range(q):
            if not layout.bounded[j]:
                continue
            count = 0
            for i in range(np.uint64(first), np.uint64(min(first + _TILE, n))):
                chosen[np.uint64(count)] = i
                count += kind[i, j] == INTERVAL
            for position in range(count if relaxed else 0):
                slices[0, position] = rng.standard_exponential()
                slices[1, position] = rng.random()
            is_leaf = layout.leaves[j]
            sd = math.sqrt(state.variances[j])
            root = 1 / sd
            for position in range(count):
                i = chosen[position]
                g, s = np.uint64(group[i]), np.uint64(segment[i, j])
                left = lines[j, 1, s] + lines[j, 0, s] * low[i, j]
                right = lines[j, 1, s] + lines[j, 0, s] * high[i, j]
                if is_leaf:
                    score = residuals[i, j] * root
                else:
                    precision, linear = conditional(links, weights, residuals, g, i, j, j, depth[i])
                    root = math.sqrt(precision)
                    sd = 1 / root
                    score = -linear * sd
                mean = z[i, j] - score * sd
                lower, upper = (left - mean) * root, (right - mean) * root
                if relaxed:
                    drop, chance = slices[0, position], slices[1, position]
                    score = reflect_truncated(score, lower, upper, drop, chance)
                else:
                    score = draw_truncated(lower, upper, rng)
                value = min(max(mean + score * sd, left), right)
                if is_leaf:
                    residuals[i, j] = value - mean
                else:
                    move_residuals(links, residuals, g, i, j, depth[i], value - z[i, j])
                    regressors[i, np.uint64(d + j)] = value
                z[i, j] = value


@jit
def set_regressors(layout: Layout, z: Array, lines: Array, regressors: Array, asked: Array) -> None:
    """Set the latents' regressors from `z`, by their columns' values where they are leaves.

    Then set the terms. `asked` becomes False for a nominal stage after the deciding one.
    """
    n, q = z.shape
    d = regressors.shape[1] - q
    start, stop, indicated, leaves = layout.start, layout.stop, layout.indicated, layout.leaves
    knots, cuts, scores, scale = layout.knots, layout.cuts, layout.scores, layout.variance_scale
    terms = layout.terms
    for i in range(n):
        level = 0
        for j in range(q):
            asked[i, j] = True
            if not leaves[j]:
                regressors[i, d + j] = z[i, j]
            elif scale[j]:
                regressors[i, d + j] = scores[j, bin_of(lines, knots, cuts, j, z[i, j])]
            else:
                if j == start[j]:
                    level = 0
                    while j + level < stop[j] and not z[i, j + level] > 0:
                        level += 1
                asked[i, j] = j - start[j] <= level
                regressors[i, d + j] = scores[j, np.uint64(indicated[j] == level)]
        if len(terms.centres):
            set_terms(terms, lines, knots, cuts, z[i], regressors[i])


@jit_sums
def simulate(
    layout: Layout, state: State, wanted: Array, z: Array, rng: np.random.Generator
) -> None:
    """In `z`, a copy of the state's latents, draw the `wanted` ones from their regressions."""
    coef, lines = cluster_coefficients(layout, state), state.lines
    n, q = z.shape
    d = state.regressors.shape[1] - q
    start, leaves, regressors = layout.start, layout.leaves, state.regressors
    knots, cuts, scores = layout.knots, layout.cuts, layout.scores
    row, stop = np.empty(d + q), np.empty(q, np.int64)
    terms = layout.terms
    has_terms = np.empty(q, np.bool_)
    for j in range(q):
        stop[j] = layout.stop[j] if leaves[j] else j + 1
        has_terms[j] = layout.parents[j : stop[j], d - len(terms.centres) : d].any()
    for i in range(n):
        g, j, is_copied = np.uint64(layout.group[i]), 0, False
        while j < q:
            if not wanted[i, j]:
                j = stop[j]
                continue
            for a in range(0 if is_copied else d + q):
                row[a] = regressors[i, a]
            is_copied = True
            if has_terms[j]:
                set_terms(terms, lines, knots, cuts, z[i], row)
            level = stop[j] - j
            for c in range(j, stop[j]):
                z[i, c] = 0.0
                if not leaves[c] or c - j < level:
                    mean = 0.0
                    for a in range(d + start[c]):
                        mean += coef[g, c, a] * row[a]
                    z[i, c] = mean + math.sqrt(state.variances[c]) * rng.standard_normal()
                    level = c - j if z[i, c] > 0 else level
            for c in range(j, stop[j]):
                if not leaves[c]:
                    row[d + c] = z[i, c]
                elif layout.variance_scale[c]:
                    row[d + c] = scores[c, bin_of(lines, knots, cuts, c, z[i, c])]
                else:
                    row[d + c] = scores[c, np.uint64(layout.indicated[c] == level)]
            j = stop[j]
