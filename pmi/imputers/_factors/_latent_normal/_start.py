"""Start a chain: fit each regression to the rows that have its column, and fill the others from it.

The parameters are drawn twice as widely as those fits allow, so that chains start apart.
"""

import math

import numpy as np
from scipy import linalg, special

from pmi.imputers._factors._latent_normal._cells import set_regressors
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State

_STARTING_ROWS = 2000


def start_regressions(
    layout: Layout, state: State, rng: np.random.Generator, *, fill: bool
) -> None:
    """Without `fill`, the missing latents stay where they are."""
    z, regressors = state.z, state.regressors
    d = regressors.shape[1] - z.shape[1]
    for first in np.unique(layout.start):
        stop, missing = layout.stop[first], np.flatnonzero(layout.kind[:, first] == MISSING)
        for j in range(first, stop):
            _start_regression(layout, state, j, rng)
            if fill:
                mean = regressors[missing] @ state.coef[j]
                z[missing, j] = rng.normal(mean, math.sqrt(state.variances[j]))
        regressors[:, d + first : d + stop] = z[:, first:stop]
        if layout.leaves[first] or d + first in layout.terms.sources:
            set_regressors(layout, z, state.lines, regressors, state.active)


def _start_regression(layout: Layout, state: State, j: int, rng: np.random.Generator) -> None:
    free = layout.parents[j]
    rows = np.flatnonzero(layout.kind[:, j] < MISSING)
    if layout.variance_scale[j]:
        state.variances[j] = min(4 * layout.variance_scale[j], 1) * rng.uniform(0.5, 2)
    elif len(rows):
        # A probit's latent starts at its mean on that side of zero, given the event's rate.
        sign = np.sign(state.z[rows, j])
        mean = special.ndtri(((sign > 0).sum() + 0.5) / (len(rows) + 1))
        height = math.exp(-(mean**2) / 2) / math.sqrt(2 * math.pi)
        state.z[rows, j] = mean + sign * height / special.ndtr(sign * mean)
    if len(rows) > _STARTING_ROWS:
        rows = rng.choice(rows, _STARTING_ROWS, replace=False)
    prior = layout.coef_sd[j] ** -2.0
    if layout.shrinkage[j]:
        state.coef_variances[j] = (1 + 2 * layout.shrinkage[j]) / (4 + free.sum())
        prior[1:] /= state.coef_variances[j]
    w = state.regressors[np.ix_(rows, free)]
    root = np.linalg.cholesky(w.T @ w / state.variances[j] + np.diag(prior[free]))
    linear = linalg.solve_triangular(root, state.z[rows, j] @ w / state.variances[j], lower=True)
    noise = rng.standard_normal(len(root)) * (2 if len(rows) > 5 * len(root) else 1)
    state.coef[j, free] = linalg.solve_triangular(root.T, linear + noise)
