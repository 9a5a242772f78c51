"""The latent normal model's density, of a completion and of the observed data."""

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._factors._latent_normal import _cells, _ghk
from pmi.imputers._factors._latent_normal._layout import EXACT, Layout, State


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

    The state holds the latents of the `working` values. A leaf's latent is integrated out.
    """
    _cells.refresh_residuals(layout, state)
    terms = -(state.residuals**2 / state.variances + np.log(state.variances)) / 2
    for j in np.flatnonzero(layout.knot_count):
        terms[:, j] += np.log(state.lines[j, 0])[np.searchsorted(layout.knots[j], working[:, j])]
    z = state.z[:, layout.leaves]
    means = z - state.residuals[:, layout.leaves]
    terms[:, layout.leaves] = special.log_ndtr(np.where(z > 0, means, -means))
    return terms * state.active


def of_data(layout: Layout, state: State, rows: Array, z: Array) -> Array:
    """Return the log density of some rows' data and of the levels that the signs of `z` give.

    Given the levels, the latents are jointly normal.
    """
    q = len(layout.leaves)
    d = state.regressors.shape[1] - q
    regressors, asked = state.regressors[rows], np.empty(z.shape, bool)
    _cells.code_levels(layout, layout.leaves, z, regressors, asked)
    regressors[:, d:] *= layout.leaves
    asked &= layout.leaves & (np.arange(q) < layout.depth[rows, None])
    low = np.where(asked & (z > 0), 0.0, to_latent(layout, layout.low[rows], state.lines))
    high = np.where(asked & (z <= 0), 0.0, to_latent(layout, layout.high[rows], state.lines))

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
