"""Draw the missing value of a leaf column, on which later regressions depend.

This is a Metropolis step. The column's own regression proposes the value, so the acceptance ratio
is that of the later cells' density under the new regressors. A later probit counts by Φ(±mean),
with its latent integrated out and drawn again on acceptance. Some steps propose every level of a
nominal column alike, so that a rare one is reached, and then its own probits count too.

The row's later missing cells, at random, stay as they are, keep their residuals, or are proposed
afresh too. In the last two cases they drop out of the ratio, and so can move together.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_truncated, quick_log_normal_cdf
from pmi.imputers._factors._latent_normal._values import bin_of, term_value
from pmi.imputers._jit import jit_inline, jit_sums

_STAY, _FOLLOW, _AFRESH = range(3)
_UNIFORM_SHARE = 0.3


@jit_inline
def _shift_means(links: Array, shifts: Array, j: int, first: int, stop: int, change: float) -> None:
    if change != 0:
        for c in range(np.uint64(first), np.uint64(stop)):
            shifts[c] -= links[0, j, c] * change


@jit_sums
def draw_levels(layout: Layout, state: State, links: Array, rng: np.random.Generator) -> None:
    z, regressors, active = state.z, state.regressors, state.active
    residuals, weights = state.residuals, state.weights
    kind, leaves, indicated = layout.kind, layout.leaves, layout.indicated
    lines, knots, cuts, scores = state.lines, layout.knots, layout.cuts, layout.scores
    q = z.shape[1]
    d = regressors.shape[1] - q
    # The proposal: each regression's change in mean, and its latent and regressor.
    shifts, new_z, new_row = np.empty(q), np.empty(q), np.empty(d + q)
    new_regressors, terms, pinned, coef = new_row[d:], layout.terms, layout.pinned, state.coef
    first_term = d - len(terms.centres)
    new_active, integrated = np.empty(q, np.bool_), np.empty(q, np.bool_)
    for cell in range(len(layout.proposed)):
        i, first = layout.proposed[cell, 0], layout.proposed[cell, 1]
        depth = layout.depth[i]
        others = int((2 + layout.afresh_odds[i]) * rng.random())
        shifts[first:depth] = 0.0
        log_ratio, is_pinned = 0.0, False
        for c in range(first, depth if first_term < d else first):
            is_pinned |= pinned[i, c]
        for a in range(d + q if is_pinned else 0):
            new_row[a] = regressors[i, a]
        for c in range(q if is_pinned else 0):
            new_z[c] = z[i, c]
        j = first
        while j < depth:
            stop = min(layout.stop[j], depth)
            if not layout.reached[i, j]:
                j = stop
                continue
            moves = j == first or (others != _STAY and kind[i, j] == MISSING)
            is_fresh = j == first or others == _AFRESH
            is_nominal = leaves[j] and not layout.variance_scale[j]
            level = stop - j
            is_uniform = j == first and is_nominal and rng.random() < _UNIFORM_SHARE
            if is_uniform:
                level = int(rng.random() * (level + 1))
            for c in range(j, stop):
                mean = z[i, c] - residuals[i, c]
                new_z[c] = z[i, c]
                new_regressors[c] = regressors[i, d + c]
                new_active[c] = c - j < level if moves else active[i, c]
                integrated[c] = is_nominal and active[i, c] and not moves
                if is_uniform:
                    new_active[c] = integrated[c] = c - j <= level
                    new_z[c] = 1.0 if c - j == level else 0.0
                    if new_active[c]:
                        log_ratio += quick_log_normal_cdf(mean if c - j == level else -mean)
                    if active[i, c]:
                        log_ratio -= quick_log_normal_cdf(mean if z[i, c] > 0 else -mean)
                elif moves and new_active[c]:
                    noise = residuals[i, c]
                    if is_fresh or not active[i, c]:
                        noise = math.sqrt(state.variances[c]) * rng.standard_normal()
                    new_z[c] = mean + shifts[c] + noise
                    level = c - j if new_z[c] > 0 else level
                elif moves:
                    new_z[c] = 0.0
                elif integrated[c]:
                    sign = 1.0 if z[i, c] > 0 else -1.0
                    log_ratio += quick_log_normal_cdf(sign * (mean + shifts[c]))
                    log_ratio -= quick_log_normal_cdf(sign * mean)
                else:
                    log_ratio += weights[i, c] * shifts[c] * (residuals[i, c] - shifts[c] / 2)
            changed = False
            for c in range(j, stop if moves else j):
                if is_nominal:
                    new_regressors[c] = scores[c, np.uint64(indicated[c] == level)]
                elif leaves[c]:
                    new_regressors[c] = scores[c, bin_of(lines, knots, cuts, c, new_z[c])]
                else:
                    new_regressors[c] = new_z[c]
                change = new_regressors[c] - regressors[i, d + c]
                changed |= change != 0
                _shift_means(links, shifts, c, stop, depth, change)
            for k in range(len(terms.centres) if changed and pinned[i, j] else 0):
                a, b = terms.sources[k, 0] - d, terms.sources[k, 1] - d
                if j <= a < stop or j <= b < stop:
                    value = term_value(terms, lines, knots, cuts, new_z, new_row, k)
                    for c in range(stop, depth):
                        shifts[c] += coef[c, first_term + k] * (value - new_row[first_term + k])
                    new_row[first_term + k] = value
            # The same value leaves the rest of the row as it is.
            if j == first and not changed and others != _AFRESH:
                depth = stop
            j = stop
        if not -rng.standard_exponential() < log_ratio:
            continue
        for a in range(first_term, d if is_pinned else 0):
            regressors[i, a] = new_row[a]
        for c in range(first, depth):
            if not layout.reached[i, c]:
                continue
            mean = z[i, c] - residuals[i, c] + shifts[c]
            if integrated[c]:
                sign = 1.0 if new_z[c] > 0 else -1.0
                new_z[c] = mean + sign * draw_truncated(-sign * mean, np.inf, rng)
            z[i, c] = new_z[c]
            regressors[i, d + c] = new_regressors[c]
            residuals[i, c] = new_z[c] - mean
            active[i, c] = new_active[c]
            weights[i, c] = new_active[c] / state.variances[c]
