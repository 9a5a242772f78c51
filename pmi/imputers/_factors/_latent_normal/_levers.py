"""Move the coefficients along with a constrained row that has high leverage.

Such a row has a combination of the coefficients almost to itself, so that its cells and that
combination hold each other still. If its residual in regression j changes by δ, the coefficients
of the design X therefore move by δ (X'X + I)⁻¹ x, as a ridge fit would. The map is its own inverse
for −δ, and has the Jacobian 1.
"""

from dataclasses import dataclass

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal import _cells
from pmi.imputers._factors._latent_normal._layout import Layout, State

_HIGH_LEVERAGE = 0.5
# In a table with few rows to a predictor, every row has high leverage, and the priors do the work.
_ROWS_PER_PREDICTOR = 4
_WIDEST_STEP = 4.0


@dataclass(frozen=True)
class Lever:
    position: int
    """Among the constrained rows."""

    directions: Array
    """Over (latent, column of the design)."""

    step: float
    """The spread of the row's proposal, in residual standard deviations."""

    def shift(self, layout: Layout, state: State, changes: Array, allowance: float) -> bool:
        """Move the coefficients, unless the log density would fall by over the `allowance`."""
        d = self.directions.shape[1]
        shifts = self.directions * changes[:, None]
        _cells.refresh_residuals(layout, state)
        moved = state.regressors[:, :d] @ shifts.T
        gain = (state.weights * moved * (state.residuals - moved / 2)).sum()
        gain -= (state.prior_precisions[:, :d] * shifts * (state.coef[:, :d] + shifts / 2)).sum()
        if is_accepted := bool(gain + allowance > 0):
            state.coef[:, :d] += shifts
        return is_accepted


def find_levers(layout: Layout, x: Array, rows: Array) -> list[Lever]:
    """Return those of the constrained `rows` that have high leverage in the design `x`."""
    n, d = x.shape
    if len(layout.effects) or n < _ROWS_PER_PREDICTOR * d:
        return []
    leverages = (x[rows] * np.linalg.solve(x.T @ x + np.eye(d), x[rows].T).T).sum(axis=1)
    levers = []
    for position in np.flatnonzero(leverages > _HIGH_LEVERAGE).tolist():
        directions = np.zeros((len(layout.start), d))
        for j in np.flatnonzero(layout.reached[rows[position]] & (layout.variance_scale > 0)):
            free = layout.parents[j, :d]
            own = x[np.ix_(layout.reached[:, j], free)]
            gram = own.T @ own + np.eye(free.sum())
            directions[j, free] = np.linalg.solve(gram, x[rows[position], free])
        step = min((1 - leverages[position]) ** -0.5, _WIDEST_STEP)
        levers.append(Lever(position, directions, step))
    return levers
