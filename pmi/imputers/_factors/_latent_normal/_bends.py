"""Draw the shape of a margin, with its observed cells held still on the working scale.

On segment s the latent is z = offset_s + slope_s · t, for the working value t. The `bends` are the
steps in log slope, with N(0, BEND_SD²) priors. A cell whose latent has the conditional precision P
and mean μ adds log(slope) − P z²/2 + P μ z to the log posterior. That is quadratic in t, so six
sums for each segment serve any number of Metropolis steps.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._cells import conditional, move_residuals
from pmi.imputers._factors._latent_normal._layout import BEND_SD, MISSING, Layout, State
from pmi.imputers._factors._latent_normal._values import segment_of
from pmi.imputers._jit import jit, jit_sums

_ROUNDS = 4


@jit
def set_line(line: Array, bends: Array, knots: Array, segments: Array, count: int) -> None:
    """Fill in the slopes and offsets, scaled to a weighted slope of 1 and a mean value of 0."""
    line[0, 0] = 1.0
    line[1, 0] = 0.0
    for s in range(count):
        line[0, s + 1] = line[0, s] * math.exp(bends[s])
        line[1, s + 1] = line[1, s] + (line[0, s] - line[0, s + 1]) * knots[s]
    mean_slope = 0.0
    mean_value = 0.0
    for s in range(count + 1):
        mean_slope += segments[2, s] * line[0, s]
        mean_value += segments[0, s] * (line[1, s] + line[0, s] * segments[1, s])
    for s in range(count + 1):
        line[0, s] /= mean_slope
        line[1, s] = (line[1, s] - mean_value) / mean_slope


@jit
def _log_posterior(line: Array, sums: Array, bends: Array, count: int) -> float:
    """`sums` are over each segment's cells: of 1, P, P t, P t², P μ and P μ t."""
    total = 0.0
    for s in range(count + 1):
        slope, offset = line[0, s], line[1, s]
        total += sums[s, 0] * math.log(slope) + offset * sums[s, 4] + slope * sums[s, 5]
        total -= (offset**2 * sums[s, 1] + slope**2 * sums[s, 3]) / 2 + offset * slope * sums[s, 2]
    for s in range(count):
        total -= (bends[s] / BEND_SD) ** 2 / 2
    return total


@jit
def _metropolis(
    layout: Layout, j: int, sums: Array, bends: Array, line: Array, rng: np.random.Generator
) -> None:
    """Tilt each segment, which bends the line at both of its ends, or bend it at one knot."""
    count, knots = layout.knot_count[j], layout.knots[j]
    segments, cells, precision = layout.segments[j], 1e-9, 0.0
    for s in range(count + 1):
        cells += sums[s, 0]
        precision += sums[s, 1]
    density = _log_posterior(line, sums, bends, count)
    for attempt in range(_ROUNDS * (count + 1)):
        s = attempt % (count + 1)
        step = 1.5 * rng.standard_normal() / math.sqrt(2 + segments[0, s] * cells)
        # Where other columns predict this one well, only a short step is accepted.
        step *= max(precision / cells, 1.0) ** (-rng.random() / 2)
        before, after = max(s - 1, 0), min(s, count - 1)
        old_before, old_after = bends[before], bends[after]
        if s > 0:
            bends[before] += step
        if s < count and (s == 0 or attempt // (count + 1) % 2):
            bends[after] -= step
        set_line(line, bends, knots, segments, count)
        proposed = _log_posterior(line, sums, bends, count)
        if -rng.standard_exponential() < proposed - density:
            density = proposed
        else:
            bends[before], bends[after] = old_before, old_after
    set_line(line, bends, knots, segments, count)


@jit_sums
def draw_bends(layout: Layout, state: State, links: Array, rng: np.random.Generator) -> None:
    z, regressors, weights, residuals = state.z, state.regressors, state.weights, state.residuals
    kind, pinned, depth, group = layout.kind, layout.pinned, layout.depth, layout.group
    known_segment, knots, lines = layout.segment, layout.knots, state.lines
    n, q = z.shape
    d = regressors.shape[1] - q
    is_still, segment, working = np.empty(n, np.bool_), np.empty(n, np.uint64), np.empty(n)
    for j in range(q):
        count, line = layout.knot_count[j], state.lines[j]
        if not count:
            continue
        sums, is_leaf = np.zeros((count + 1, 6)), layout.leaves[j]
        for i in range(n):
            # A missing cell is held still too, if later regressions see its value.
            is_still[i] = kind[i, j] != MISSING or pinned[i, j] or (is_leaf and state.active[i, j])
            if not is_still[i]:
                continue
            found = np.int64(known_segment[i, j])
            s = np.uint64(found if found >= 0 else segment_of(lines, knots, j, z[i, j]))
            t = (z[i, j] - line[1, s]) / line[0, s]
            g, stop = np.uint64(group[i]), j + 1 if is_leaf else depth[i]
            precision, linear = conditional(links, weights, residuals, g, i, j, j, stop)
            linear += precision * z[i, j]
            segment[i], working[i] = s, t
            sums[s, 0] += 1.0
            sums[s, 1] += precision
            sums[s, 2] += precision * t
            sums[s, 3] += precision * t * t
            sums[s, 4] += linear
            sums[s, 5] += linear * t
        _metropolis(layout, j, sums, state.bends[j], line, rng)
        for i in range(n):
            if is_still[i]:
                value = line[1, segment[i]] + line[0, segment[i]] * working[i]
                g, stop = np.uint64(group[i]), j + 1 if is_leaf else depth[i]
                move_residuals(links, residuals, g, i, j, stop, value - z[i, j])
                z[i, j] = value
                if not is_leaf:
                    regressors[i, np.uint64(d + j)] = value
