"""Draw a regression's coefficients with its missing cells integrated out, and then those cells.

Imputed cells were drawn from the last coefficients, and so hold the next ones near them. Where
they are many, or lie where the observed rows do not, that is what slows a chain. A pinned
cell counts as observed here.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State
from pmi.imputers._factors._latent_normal._regressions import (
    add_products,
    draw_coefficients,
    parents_of,
)
from pmi.imputers._factors._latent_normal._values import bin_of
from pmi.imputers._jit import jit_sums


@jit_sums
def _follow(layout: Layout, links: Array, i: int, j: int, steps: Array, changes: Array) -> None:
    """Raise row i's latent j by 1, and let its later missing latents keep their residuals.

    Fill in the `steps` of the latents, and the `changes` of the residuals.
    """
    stop = np.uint64(layout.depth[i])
    changes[j:stop] = 0.0
    for c in range(np.uint64(j), stop):
        follows = layout.kind[i, c] == MISSING and layout.reached[i, c] and not layout.leaves[c]
        steps[c] = 1.0 if c == j else -changes[c] * (follows and not layout.pinned[i, c])
        if steps[c] != 0:
            for later in range(c, stop):
                changes[later] += links[0, c, later] * steps[c]


@jit_sums
def draw_collapsed(
    layout: Layout, state: State, links: Array, j: int, rng: np.random.Generator
) -> None:
    """For a latent that is no leaf, the row's later cells act as one measurement of a missing one.

    If its precision is w, the row counts with the weight w σ² / (1 + w σ²).
    """
    z, regressors, weights, residuals = state.z, state.regressors, state.weights, state.residuals
    n, q = z.shape
    d = regressors.shape[1] - q
    variance, coef = state.variances[j], state.coef[j]
    shares, targets, cross = np.zeros(n), np.empty(n), np.zeros(d + j)
    steps, changes = np.empty(q), np.empty(q)
    for i in range(n):
        if not state.active[i, j]:
            continue
        shares[i], targets[i] = 1.0, z[i, j]
        if layout.kind[i, j] == MISSING and not layout.pinned[i, j]:
            _follow(layout, links, i, j, steps, changes)
            w, linear = 0.0, 0.0
            for c in range(j + 1, layout.depth[i]):
                w += weights[i, c] * changes[c] ** 2
                linear -= weights[i, c] * changes[c] * residuals[i, c]
            shares[i] = w * variance / (1 + w * variance)
            targets[i] += linear / w if w > 1e-100 else 0.0
        for a in range(d + j):
            cross[a] += shares[i] * targets[i] * regressors[i, a]
    gram = np.zeros((d + j, d + j))
    add_products(gram, regressors, shares, parents_of(layout, j))
    draw_coefficients(layout, state, j, gram, cross, rng)
    for i in range(n):
        if state.active[i, j] and layout.kind[i, j] == MISSING and not layout.pinned[i, j]:
            mean = 0.0
            for a in range(d + j):
                mean += coef[a] * regressors[i, a]
            rest = 1 - shares[i]
            value = rest * mean + (1 - rest) * targets[i]
            change = value + math.sqrt(rest * variance) * rng.standard_normal() - z[i, j]
            _follow(layout, links, i, j, steps, changes)
            for c in range(j, layout.depth[i]):
                residuals[i, c] += changes[c] * change
                z[i, c] += steps[c] * change
                regressors[i, d + c] += steps[c] * change


@jit_sums
def _is_released(
    layout: Layout, state: State, links: Array, i: int, j: int, rng: np.random.Generator
) -> bool:
    """Decide, with the chance r_min / r, that a missing cell says nothing of its regression."""
    weights, residuals, scores = state.weights, state.residuals, layout.scores
    stop, d = layout.stop[j], state.regressors.shape[1] - len(scores)
    least = 0.0
    # The later cells' log density is concave in a score, and so is least at the first or the last.
    for value in range(stop - j + 1):
        gain = 0.0
        for later in range(stop, layout.depth[i]):
            change = 0.0
            for c in range(j, stop):
                if layout.variance_scale[j]:
                    score = scores[c, value * layout.last_bin[c]]
                else:
                    score = scores[c, np.uint64(layout.indicated[c] == value)]
                change += links[0, c, later] * (score - state.regressors[i, d + c])
            gain -= weights[i, later] * change * (residuals[i, later] + change / 2)
        least = min(least, gain)
    return -rng.standard_exponential() < least


@jit_sums
def draw_collapsed_leaf(
    layout: Layout, state: State, links: Array, j: int, rng: np.random.Generator
) -> None:
    """For the leaf column that starts at latent j, let r be the later cells' density at its value.

    Write r = r_min + (r − r_min), where r_min is the least over the column's values. The first term
    does not depend on the value, so a cell that is assigned to it integrates out, and is then drawn
    from its regression alone. Where later columns say little, that is most of the cells.
    """
    z, regressors, active = state.z, state.regressors, state.active
    n, q = z.shape
    d, stop = regressors.shape[1] - q, layout.stop[j]
    released, added = np.zeros(n, np.bool_), np.empty(n)
    for i in range(n):
        if active[i, j] and layout.kind[i, j] == MISSING and not layout.pinned[i, j]:
            released[i] = _is_released(layout, state, links, i, j, rng)
    gram, included = np.zeros((d + j, d + j)), np.zeros(n, np.bool_)
    for c in range(stop - 1, j - 1, -1):
        cross = np.zeros(d + j)
        for i in range(n):
            counts = active[i, c] and not released[i]
            added[i] = counts and not included[i]
            included[i] = counts
            for a in range(d + j if counts else 0):
                cross[a] += z[i, c] * regressors[i, a]
        add_products(
            gram, regressors, added, np.arange(d + j) if stop > j + 1 else parents_of(layout, j)
        )
        draw_coefficients(layout, state, c, gram, cross, rng)
    lines, knots, cuts, scores = state.lines, layout.knots, layout.cuts, layout.scores
    for i in range(n):
        if not active[i, j]:
            continue
        level = stop - j
        for c in range(j, stop):
            mean = 0.0
            for a in range(d + j):
                mean += state.coef[c, a] * regressors[i, a]
            if released[i]:
                active[i, c] = c - j < level
                z[i, c] = active[i, c] * (
                    mean + math.sqrt(state.variances[c]) * rng.standard_normal()
                )
                state.weights[i, c] = active[i, c] / state.variances[c]
                level = c - j if z[i, c] > 0 else level
            state.residuals[i, c] = z[i, c] - mean
        for c in range(j, stop if released[i] else j):
            score = scores[c, np.uint64(layout.indicated[c] == level)]
            if layout.variance_scale[c]:
                score = scores[c, bin_of(lines, knots, cuts, c, z[i, c])]
            for later in range(stop, layout.depth[i]):
                state.residuals[i, later] += links[0, c, later] * (score - regressors[i, d + c])
            regressors[i, d + c] = score
