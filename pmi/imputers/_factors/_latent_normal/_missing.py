"""Draw the latents of each row's missing cells together, from the conditional that `_cells` gives.

That conditional holds the nonlinear terms still. Where a cell is pinned by one, the draw is
therefore a proposal. With the precision P = LL', the linear term b and the relaxation ρ, a step δ
has the log density −‖L'δ − (1 − ρ) L⁻¹b‖² / 2(1 − ρ²). The way back has the same P, and the b of
the new residuals.

In half of those proposals, the row's later missing cells also follow the change in the terms, and
so keep it out of their residuals. That shift is undone on the way back, and has the Jacobian 1.
"""

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._cells import move_residuals
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_normal
from pmi.imputers._factors._latent_normal._values import term_value
from pmi.imputers._jit import jit_inline, jit_sums

# So many of the proposals are short steps, for rows where a term is steep.
_SHORT_SHARE = 0.25
_SHORT_RELAXATION = 0.8


@jit_inline
def _log_proposal(root: Array, linear: Array, step: Array, size: int, relaxation: float) -> float:
    """`root` is the factor that `draw_normal` leaves. `linear` is overwritten."""
    total = 0.0
    for a in range(size):
        for c in range(a):
            linear[a] -= root[a, c] * linear[c]
        linear[a] *= root[a, a]
        gap = step[a] / root[a, a] - (1 - relaxation) * linear[a]
        for c in range(a + 1, size):
            gap += root[c, a] * step[c]
        total -= gap * gap
    return total / (2 * (1 - relaxation**2))


@jit_sums
def draw_missing(
    layout: Layout, state: State, links: Array, relaxations: Array, rng: np.random.Generator
) -> None:
    """Leaves have a step of their own. The `relaxations` are by row, or one serves for all."""
    z, regressors, weights, residuals = state.z, state.regressors, state.weights, state.residuals
    kind, leaves, reached, pinned = layout.kind, layout.leaves, layout.reached, layout.pinned
    depth, group, terms = layout.depth, layout.group, layout.terms
    coef, lines, knots, cuts = state.coef, state.lines, layout.knots, layout.cuts
    n, q = z.shape
    d = regressors.shape[1] - q
    precision, step, weighted = np.empty((q, q)), np.empty(q), np.empty(q)
    unknown = np.empty(q + 1, np.uint64)
    linear, new_z, new_row = np.empty(q), np.empty(q), np.empty(d + q)
    new_residuals, drifts = np.empty((1, q)), np.empty((1, q))
    first_term = d - len(terms.centres)
    for i in range(n):
        size = 0
        for j in range(depth[i]):
            unknown[np.uint64(size)] = j
            size += (kind[i, j] == MISSING) & reached[i, j] & (not leaves[j])
        if not size:
            continue
        g, stop, is_pinned = np.uint64(group[i]), np.uint64(depth[i]), False
        for a in range(size):
            own = unknown[a]
            is_pinned |= pinned[i, own]
            total = 0.0
            for c in range(own, stop):
                weighted[c] = links[g, own, c] * weights[i, c]
                total -= weighted[c] * residuals[i, c]
            step[a] = linear[a] = total
            for b in range(a + 1):
                total = 0.0
                for c in range(own, stop):
                    total += weighted[c] * links[g, unknown[b], c]
                precision[a, b] = total
        relaxation = relaxations[min(i, len(relaxations) - 1)]
        if is_pinned and rng.random() < _SHORT_SHARE:
            relaxation = _SHORT_RELAXATION
        draw_normal(precision, step, size, relaxation, rng)
        if not is_pinned:
            for a in range(size):
                own = unknown[a]
                z[i, own] += step[a]
                regressors[i, np.uint64(d) + own] = z[i, own]
                move_residuals(links, residuals, g, i, own, stop, step[a])
            continue

        log_ratio = -_log_proposal(precision, linear, step, size, relaxation)
        follows = rng.random() < 0.5
        for j in range(q):
            new_z[j], new_residuals[0, j], drifts[0, j] = z[i, j], residuals[i, j], 0.0
        for a in range(d + q):
            new_row[a] = regressors[i, a]
        for a in range(size):
            own = unknown[a]
            shift, position = -drifts[0, own] * follows, d + np.int64(own)
            new_z[own] += step[a] + shift
            new_row[position] = new_z[own]
            move_residuals(links, new_residuals, g, 0, own, stop, step[a])
            move_residuals(links, drifts, g, 0, own, stop, shift)
            for k in range(len(terms.centres) if pinned[i, own] else 0):
                if terms.sources[k, 0] == position or terms.sources[k, 1] == position:
                    value = term_value(terms, lines, knots, cuts, new_z, new_row, k)
                    for c in range(own, stop):
                        drifts[0, c] -= coef[c, first_term + k] * (value - new_row[first_term + k])
                    new_row[first_term + k] = value
        for c in range(stop):
            new_residuals[0, c] += drifts[0, c]
            log_ratio += weights[i, c] * (residuals[i, c] ** 2 - new_residuals[0, c] ** 2) / 2
        for a in range(size):
            step[a], linear[a] = -step[a], 0.0
            for c in range(unknown[a], stop):
                linear[a] -= links[g, unknown[a], c] * weights[i, c] * new_residuals[0, c]
        log_ratio += _log_proposal(precision, linear, step, size, relaxation)
        if -rng.standard_exponential() < log_ratio:
            for j in range(q):
                z[i, j], residuals[i, j] = new_z[j], new_residuals[0, j]
            for a in range(d + q):
                regressors[i, a] = new_row[a]
