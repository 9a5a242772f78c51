"""Draw a missing level of a nominal column that later regressions use through its indicators.

This is a Metropolis step. The column's own probits propose the level, so the acceptance ratio is
that of the later cells' density under the new indicators. A later probit counts by Φ(±mean), with
its latent integrated out and drawn again on acceptance.

In half of the steps the row's later missing cells keep their residuals, and so follow the level.
They then drop out of the ratio, which lets cells that are missing together move together.
"""

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_truncated, log_normal_cdf
from pmi.imputers._jit import jit_sums


@jit_sums
def _shift_means(links: Array, shifts: Array, j: int, first: int, stop: int, change: float) -> None:
    if change != 0:
        for c in range(np.uint64(first), np.uint64(stop)):
            shifts[c] -= links[0, j, c] * change


@jit_sums
def draw_levels(layout: Layout, state: State, links: Array, rng: np.random.Generator) -> None:
    z, regressors, active = state.z, state.regressors, state.active
    residuals, weights = state.residuals, state.weights
    kind, leaves, indicated = layout.kind, layout.leaves, layout.indicated
    q = z.shape[1]
    d = regressors.shape[1] - q
    # The proposal: each regression's change in mean, and its latent and regressor.
    shifts, new_z, new_regressors = np.empty(q), np.empty(q), np.empty(q)
    new_active, integrated = np.empty(q, np.bool_), np.empty(q, np.bool_)
    for cell in range(len(layout.missing_levels)):
        i, first = layout.missing_levels[cell, 0], layout.missing_levels[cell, 1]
        depth = layout.depth[i]
        following = rng.random() < 0.5
        shifts[first:depth] = 0.0
        log_ratio = 0.0
        j = first
        while j < depth:
            stop = min(layout.stop[j], depth)
            moves = j == first or (following and kind[i, j] == MISSING)
            level = stop - j
            for c in range(j, stop):
                mean = z[i, c] - residuals[i, c]
                new_z[c] = z[i, c]
                new_regressors[c] = regressors[i, d + c]
                new_active[c] = active[i, c]
                integrated[c] = leaves[c] and active[i, c] and not moves
                if moves and leaves[c]:
                    new_active[c] = c - j < level
                    new_z[c] = 0.0
                    if new_active[c]:
                        is_kept = j != first and active[i, c]
                        noise = residuals[i, c] if is_kept else rng.standard_normal()
                        new_z[c] = mean + shifts[c] + noise
                        level = c - j if new_z[c] > 0 else level
                elif moves:
                    new_z[c] += shifts[c]
                    new_regressors[c] = new_z[c]
                elif integrated[c]:
                    sign = 1.0 if z[i, c] > 0 else -1.0
                    log_ratio += log_normal_cdf(sign * (mean + shifts[c]))
                    log_ratio -= log_normal_cdf(sign * mean)
                else:
                    log_ratio += weights[i, c] * shifts[c] * (residuals[i, c] - shifts[c] / 2)
            changed = False
            for c in range(j, stop if moves else j):
                if leaves[c]:
                    new_regressors[c] = (indicated[c] == level) - layout.level_shares[c]
                change = new_regressors[c] - regressors[i, d + c]
                changed |= change != 0
                _shift_means(links, shifts, c, stop, depth, change)
            if j == first and not changed:  # The same level leaves the rest of the row as it is.
                depth = stop
            j = stop
        if not -rng.standard_exponential() < log_ratio:
            continue
        for c in range(first, depth):
            mean = z[i, c] - residuals[i, c] + shifts[c]
            if integrated[c]:
                sign = 1.0 if z[i, c] > 0 else -1.0
                new_z[c] = mean + sign * draw_truncated(-sign * mean, np.inf, rng)
            z[i, c] = new_z[c]
            regressors[i, d + c] = new_regressors[c]
            residuals[i, c] = new_z[c] - mean
            active[i, c] = new_active[c]
            weights[i, c] = new_active[c] / state.variances[c]
