"""Stand-ins for censored cells, from which a column's margin and priors can be planned.

The observed values alone lack a whole tail, and would put a floor at the detection limit.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from pmi._typing import Array
from pmi.data._columns import as_floats
from pmi.imputers._planning import _support
from pmi.imputers._planning._rough_fit import ColumnFits, sample_rows

# With more of its cells censored, a column's shape cannot be learned where they lie.
_MANY_CENSORED = 0.1
_FINE_GRID = 10


@dataclass(frozen=True)
class StandIn:
    values: Array
    is_plain: bool
    """Whether the column should be normal, or with `is_logged` log-normal."""

    is_logged: bool


def stand_in(table: pd.DataFrame, name: Hashable, low: Array, high: Array) -> StandIn:
    """Fit a censored regression on the plain scale and on the log scale, and draw from the better.

    `low` and `high` are infinite for a cell that is not censored.
    """
    y = as_floats(table[name])
    is_exact = ~np.isnan(y)
    is_censored = ~is_exact & (np.isfinite(low) | np.isfinite(high))
    rows = np.flatnonzero(is_exact | is_censored)
    low, high = np.where(is_exact, y, low)[rows], np.where(is_exact, y, high)[rows]
    fits = {False: _Regression(table, name, rows, low, high)}
    if (high > 0).all() and not (np.isfinite(low) & (low < 0)).any():
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(low, 0)), np.log(high)
        if (np.isfinite(logs[0]) | np.isfinite(logs[1])).all():
            fits[True] = _Regression(table, name, rows, *logs)
            fits[True].log_likelihood -= logs[0][fits[True].exact_rows].sum()
    is_logged = max(fits, key=lambda key: fits[key].log_likelihood)
    drawn = np.exp(fits[True].draw()) if is_logged else fits[False].draw()

    grid = _support.grid_of(y[is_exact])
    # A grid that is coarse beside a detection limit would pile the cells below it on a few values.
    widths = (high - np.maximum(low, 0 if is_logged else -np.inf))[is_censored[rows]]
    if grid and (not grid.decimals or widths.min() >= _FINE_GRID * grid.step):
        drawn = np.maximum(grid.nearest(drawn), grid.step if is_logged else -np.inf)
    values = y.copy()
    values[is_censored] = drawn[is_censored[rows]]
    # The column must stay incomplete, so that it gets a margin.
    values[np.flatnonzero(is_censored)[0]] = np.nan
    return StandIn(values, int(is_censored.sum()) > _MANY_CENSORED * len(rows), is_logged)


class _Regression:
    """A normal regression of intervals, on the combination of columns that a rough fit gives."""

    def __init__(
        self, table: pd.DataFrame, name: Hashable, rows: Array, low: Array, high: Array
    ) -> None:
        middle = np.where(np.isinf(low), high, np.where(np.isinf(high), low, 0))
        middle = np.where(np.isfinite(low) & np.isfinite(high), low / 2 + high / 2, middle)
        self._centre, self._spread = middle.mean(), middle.std() or 1.0
        self._low, self._high = ((end - self._centre) / self._spread for end in (low, high))
        own = table.iloc[rows].copy()
        own[name] = (middle - self._centre) / self._spread
        self._index = ColumnFits(own, whole=True).fit(name).fitted
        self._sample = sample_rows(len(rows))
        self.exact_rows = self._sample[(low == high)[self._sample]]
        fit = optimize.minimize(self._loss, [0.0, 1.0, 0.0], bounds=[(-9, 9), (0, 9), (-9, 3)])
        self._estimates = fit.x
        self.log_likelihood = -fit.fun - len(self.exact_rows) * math.log(self._spread)

    def _scores(self, estimates: Array) -> tuple[Array, Array, Array]:
        mean, sd = estimates[0] + estimates[1] * self._index, math.exp(estimates[2])
        return mean, (self._low - mean) / sd, (self._high - mean) / sd

    def _loss(self, estimates: Array) -> float:
        _, low, high = (values[self._sample] for values in self._scores(estimates))
        is_exact = low == high
        mass = special.ndtr(np.where(low > 0, -low, high)[~is_exact])
        mass = mass - special.ndtr(np.where(low > 0, -high, low)[~is_exact])
        exact = (low[is_exact] ** 2 / 2 + estimates[2]).sum()
        return float(exact - np.log(np.maximum(mass, 1e-300)).sum())

    def draw(self) -> Array:
        mean, low, high = self._scores(self._estimates)
        shares = np.random.default_rng(0).uniform(special.ndtr(low), special.ndtr(high))
        scores = np.clip(special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12)), low, high)
        return self._centre + self._spread * (mean + math.exp(self._estimates[2]) * scores)
