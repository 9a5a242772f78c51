"""The latent normal model's density, of a completion and of the observed data."""

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._factors._latent_normal import _cells, _ghk
from pmi.imputers._factors._latent_normal._layout import EXACT, MISSING, Layout, State
from pmi.imputers._plan._margins import Edges


def to_latent(layout: Layout, working: Array, lines: Array) -> Array:
    z = working.copy()
    for j in np.flatnonzero(layout.knot_count):
        segment = np.searchsorted(layout.knots[j], working[:, j])
        z[:, j] = lines[j, 1, segment] + lines[j, 0, segment] * working[:, j]
    return z


def to_working(layout: Layout, z: Array, lines: Array) -> Array:
    working = z.copy()
    for j in np.flatnonzero(layout.knot_count):
        slopes, offsets = lines[j]
        count = layout.knot_count[j]
        corners = offsets[:count] + slopes[:count] * layout.knots[j, :count]
        segment = np.searchsorted(corners, z[:, j])
        working[:, j] = (z[:, j] - offsets[segment]) / slopes[segment]
    return working


def of_cells(layout: Layout, state: State, working: Array) -> Array:
    """Return each active cell's log density given those before it, less a constant.

    The state holds the latents of the `working` values. A nominal leaf's latent is integrated out.
    """
    _cells.refresh_residuals(layout, state)
    terms = -(state.residuals**2 / state.variances + np.log(state.variances)) / 2
    for j in np.flatnonzero(layout.knot_count):
        terms[:, j] += np.log(state.lines[j, 0])[np.searchsorted(layout.knots[j], working[:, j])]
    probits = layout.leaves & (layout.variance_scale == 0)
    z = state.z[:, probits]
    means = z - state.residuals[:, probits]
    terms[:, probits] = special.log_ndtr(np.where(z > 0, means, -means))
    return terms * state.active


def bins_of(layout: Layout, state: State) -> Array:
    """Return the bin of each active leaf and each pinned cell, and −1 for any other."""
    working, bins = to_working(layout, state.z, state.lines), np.full(state.z.shape, -1)
    is_binned = state.active & (layout.leaves | layout.pinned)
    for j in np.flatnonzero(is_binned.any(axis=0)):
        bins[:, j] = np.searchsorted(layout.cuts[j], working[:, j])
    return np.where(is_binned, bins, -1)


def bin_edges(layout: Layout) -> Array:
    """Return, by latent, the cuts between −∞ and ∞."""
    return np.pad(layout.cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))


def of_data(layout: Layout, state: State, rows: Array, bins: Array) -> Array:
    """Return the log density of some rows' data and of their `bins`.

    Given those, the latents are jointly normal.
    """
    q = len(layout.leaves)
    d = state.regressors.shape[1] - q
    edges, is_drawn = bin_edges(layout), (layout.kind[rows] == MISSING) & (bins >= 0)
    low = np.where(is_drawn, edges[np.arange(q), bins], layout.low[rows])
    high = np.where(is_drawn, edges[np.arange(q), bins + 1], layout.high[rows])
    inside = to_latent(layout, Edges(low, high).typical(), state.lines)
    regressors, asked = state.regressors[rows], np.empty(bins.shape, bool)
    _cells.set_regressors(layout, inside, state.lines, regressors, asked)
    regressors[:, d:] *= layout.leaves
    low, high = (to_latent(layout, side, state.lines) for side in (low, high))

    coef, group = _cells.cluster_coefficients(layout, state), layout.group[rows]
    inverses = np.linalg.inv(np.eye(q) - coef[:, :, d:] * ~layout.leaves)
    slopes = inverses @ coef
    means = regressors @ slopes[0].T if len(coef) == 1 else _by_row(slopes[group], regressors)
    # Only a random slope on another latent gives each cluster a covariance of its own.
    which = group * (layout.effects[:, 1] >= d).any()
    total = _ghk.log_density(low - means, high - means, inverses * np.sqrt(state.variances), which)
    log_slopes = np.log(state.lines[np.arange(q), 0, layout.segment[rows]])
    return total + (log_slopes * (layout.kind[rows] == EXACT)).sum(axis=1)


def _by_row(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ija,ia->ij", matrices, vectors)
