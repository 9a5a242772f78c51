"""Quick, sparse regressions on a sample of the rows, from which the plan takes its bearings."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._plan._margins import Margin, Numeric
from pmi.imputers._plan._scales import Identity, Log, Scale
from pmi.imputers._planning import _support

_ROWS = 1500
_MOST_PREDICTORS = 12
_ROWS_PER_PREDICTOR = 6
_MOST_LEVELS = 20
_MOST_CODES = 10
_VERY_SKEWED = 2.5
# With a smaller share of its spread left unexplained, a column takes its shape from the others.
_NEARLY_DETERMINED = 0.14
# Predictors that leave less than this share of the spread are trusted to extrapolate.
_STRONG = 0.8


@dataclass(frozen=True)
class RoughFit:
    sd: float
    """Of the residuals."""

    is_determined: bool
    chosen: list[int]
    rows: Array
    """Those that have the response and every chosen predictor."""

    fitted: Array
    """For every row, with a missing predictor at its mean."""


def sample_rows(count: int, most: int = _ROWS) -> Array:
    """Return evenly spaced positions, so that a plan depends on no seed."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


class Candidates:
    """Predictors to choose from. Their missing cells are NaN."""

    def __init__(self, matrix: Array) -> None:
        self._seen = np.asfortranarray(~np.isnan(matrix), dtype=float)
        counts = np.maximum(self._seen.sum(axis=0), 1)
        centred = np.nan_to_num(matrix - np.nansum(matrix, axis=0) / counts)
        spreads = np.sqrt((centred**2).sum(axis=0) / counts)
        self._values = np.asfortranarray(centred / np.where(spreads > 0, spreads, 1))

    def mostly_seen(self, rows: Array) -> Array:
        return rows @ self._seen >= 0.5 * rows.sum()

    def unexplained(self, y: Array, allowed: Array) -> float:
        """Return the share of y's spread that all the allowed predictors leave, or 1 if unknown.

        This finds a sum of many items, which is too long for `fit`.
        """
        rows = ~np.isnan(y)
        allowed = allowed & (rows @ self._seen >= 0.7 * rows.sum())
        rows &= self._seen @ allowed == allowed.sum()
        if rows.sum() < 2 * allowed.sum() + 10 or not (spread := y[rows].std()):
            return 1.0
        x = np.column_stack([np.ones(rows.sum()), self._values[np.ix_(rows, allowed)]])
        coef = np.linalg.solve(x.T @ x + 1e-9 * np.eye(x.shape[1]), y[rows] @ x)
        return float((y[rows] - x @ coef).std() / spread)

    def fit(self, y: Array, allowed: Array) -> RoughFit:
        """Add predictors one at a time, while the best one beats chance among so many.

        Each leaves only the rows that have it, so that an exact relation shows as exact.
        """
        rows, allowed = ~np.isnan(y), allowed.copy()
        if (count := int(rows.sum())) < 3:
            return RoughFit(1.0, False, [], rows, np.zeros(len(y)))
        threshold = 2 * math.log(allowed.sum() + 1) + 3
        chosen: list[int] = []
        fitted, available = np.full(len(y), y[rows].mean()), rows @ self._seen
        while len(chosen) < min(_MOST_PREDICTORS, count // _ROWS_PER_PREDICTOR):
            residuals = np.where(rows, y - fitted, 0)
            usable = allowed & (available >= max(0.4 * count, 2 * len(chosen) + 6))
            scores = usable * (residuals @ self._values) ** 2 / np.maximum(available, 1)
            best = int(scores.argmax())
            if scores[best] <= threshold * (residuals[rows] ** 2).mean() + 1e-20 * y[rows].var():
                break
            chosen.append(best)
            allowed[best] = False
            if available[best] < rows.sum():
                rows = rows & (self._seen[:, best] > 0)
                available = rows @ self._seen
            x = np.column_stack([np.ones(len(y)), self._values[:, chosen]])
            fitted = x @ np.linalg.lstsq(x[rows].T @ x[rows], y[rows] @ x[rows], rcond=1e-13)[0]
        sd = math.sqrt(((y - fitted)[rows] ** 2).sum() / (rows.sum() - len(chosen) - 1))
        # The mean absolute deviation, since one outlier could make up most of a variance.
        spread = 1.25 * np.abs(y[rows] - np.median(y[rows])).mean()
        return RoughFit(sd, bool(sd < _NEARLY_DETERMINED * spread), chosen, rows, fitted)


class ColumnFits:
    """Regressions of a table's numeric columns on the others, their logs and their levels."""

    def __init__(self, table: pd.DataFrame, *, whole: bool = False) -> None:
        self._sample = sample = table if whole else table.iloc[sample_rows(len(table))]
        self._owners: list[Hashable] = []
        self._fits: dict[tuple[Hashable, Scale], RoughFit] = {}
        columns = []
        for name, column in sample.items():
            own = list(_candidates(column))
            columns += own
            self._owners += [name] * len(own)
        self._candidates = Candidates(np.array(columns).reshape(-1, len(sample)).T)

    def values(self, name: Hashable) -> Array:
        return _support.without_far_ends(as_floats(self._sample[name]))

    def fit(self, name: Hashable, scale: Scale = Identity()) -> RoughFit:  # noqa: B008
        if (name, scale) not in self._fits:
            allowed = np.array([owner != name for owner in self._owners], dtype=bool)
            self._fits[name, scale] = self._candidates.fit(
                scale.forward(self.values(name)), allowed
            )
        return self._fits[name, scale]

    def rests_on(self, margin: Margin, others: Collection[Hashable]) -> bool:
        """Whether a relation that involves some of the `others` all but determines a column."""
        if not isinstance(margin, Numeric) or margin.knots or not others:
            return False
        fit = self.fit(margin.column, margin.scale)
        return fit.is_determined and any(name in others for name in self.predictors_of(fit)[:2])

    def follows_from(self, name: Hashable, others: Collection[Hashable]) -> bool:
        allowed = np.array([owner in others for owner in self._owners], dtype=bool)
        return self._candidates.unexplained(self.values(name), allowed) < _NEARLY_DETERMINED

    def reach(self, name: Hashable, scale: Scale) -> tuple[float, float]:
        """Return the least and the greatest value that strong predictors give its missing cells.

        Only what lies beyond their predictions for the observed cells counts, and the rest is ±∞.
        """
        y = scale.forward(self.values(name))
        missing, ends = np.isnan(y), np.array([np.inf, -np.inf])
        if missing.any():
            allowed = np.array([owner != name for owner in self._owners], dtype=bool)
            fit = self._candidates.fit(y, allowed & self._candidates.mostly_seen(missing))
            if fit.chosen and fit.sd < _STRONG * np.nanstd(y):
                known, unknown = fit.fitted[fit.rows], fit.fitted[missing]
                furthest = scale.inverse(np.array([unknown.min(), unknown.max()]))
                is_beyond = [unknown.min() < known.min(), unknown.max() > known.max()]
                ends = np.where(is_beyond, furthest, ends)
        return float(ends[0]), float(ends[1])

    def predictors_of(self, fit: RoughFit) -> list[Hashable]:
        return list(dict.fromkeys(self._owners[a] for a in fit.chosen))


def _candidates(column: pd.Series) -> list[Array]:
    if not is_numeric(column):
        codes = pd.factorize(column)[0]
        commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_LEVELS]
        return [np.where(codes < 0, np.nan, codes == level) for level in commonest]
    values = _support.without_far_ends(as_floats(column))
    if column.hasnans and is_skewed(column, _VERY_SKEWED):  # Its latent will be nearer its log.
        return [log_of(column).forward(values)]
    if is_skewed(column) or (column.hasnans and column.count() and column.min() > 0):
        return [values, log_of(column).forward(values)]
    return [values]


def is_skewed(column: pd.Series, skewness: float = 1.0) -> bool:
    """Whether it is a measurement that is never negative, and has a long upper tail."""
    if not is_numeric(column) or not len(values := as_floats(column.dropna())) or values.min() < 0:
        return False
    has_tail = np.mean((values - values.mean()) ** 3) > skewness * values.std() ** 3
    return bool(has_tail and column.nunique() > _MOST_CODES)


def log_of(column: pd.Series) -> Log:
    """Return the log for a column that is never negative: shifted if it has zeros."""
    values, shift = as_floats(column.dropna()), 0.0
    if values.min() == 0:
        shift = float(np.quantile(values[values > 0], 0.25)) if (values % 1).any() else 1.0
    return Log(shift, float(values.max()))
