"""The priors of a sequence of latent regressions, which adapt to the table's shape."""

import itertools
from collections.abc import Collection, Hashable

import numpy as np

from pmi._typing import Array
from pmi.imputers._plan._plan import LatentPlan, RegressionPrior
from pmi.imputers._planning._regressors import Regressions

COEF_SD = 2.5
# A wide prior on a probit latent's coefficient would pile its correlations up at ±1.
_PROBIT_COEF_SD = 1.0
# Under shrinkage, a difference between two levels counts like two standard deviations of a number.
_INDICATOR_WIDTH = 2.0
# A level with fewer rows gets a narrower prior. Otherwise missing cells would take that level just
# to use its coefficients, which so few rows leave free.
_COMMON_LEVEL = 100
# With fewer rows than this for each coefficient, a flat prior's noise shows in the imputations.
ROWS_PER_COEFFICIENT = 5
# A residual variance below this would make the regressions singular in floating point.
_LEAST_VARIANCE = 1e-7
# Where the prior on τ² has a smaller scale than this, a column in focus gets so many times τ.
_HARDLY_SHRUNK, _FOCUS_WIDTH = 2, 5

_EXACT = 1e-4
_BARELY_VARIES = 0.1
_FEW_ROWS = 5
_RARE_SHARE = 0.05
_FEW_EVENTS = 30
_OFTEN_MISSING = 0.1
_FEW_REGRESSORS = 25
_FEW_SCREENED = 5
_SCREENING_ROWS = 400
_MOST_LINKED = 200


def latent_plan(
    regressions: Regressions,
    *,
    prune: bool,
    shrink: bool,
    prefix: str = "",
    unlinked: Collection[tuple[Hashable, Hashable]] = (),
    focus: Collection[Hashable] = (),
) -> LatentPlan:
    """With `prune`, a regression leaves out what its column's observed cells cannot inform.

    No regression links a pair of columns that is `unlinked`. The links among the columns in
    `focus` are kept, and are hardly shrunk.
    """
    in_focus = regressions.of_columns(focus)
    left_out = np.zeros(regressions.usable.shape, bool)
    if prune:
        left_out = _uninformed(regressions, np.outer(in_focus[regressions.d :], in_focus))
    left_out |= regressions.links(unlinked)
    priors = []
    for j, size in enumerate(regressions.sizes):
        # Unknown latents can fit the next one exactly, so a prior near zero would trap the chains.
        # One on the scale of the whole variance would swamp a column that is well predicted.
        scale = max(regressions.fits[j].sd ** 2 / 4, _LEAST_VARIANCE * size / 2)
        slopes = int((regressions.usable[j] & ~left_out[j]).sum()) - 1
        prior = RegressionPrior(
            variance_scale=0.0 if regressions.is_probit[j] else scale,
            shrinkage=_shrinkage(size, slopes) if shrink and slopes else 0.0,
            left_out=tuple(np.flatnonzero(left_out[j]).tolist()),
        )
        priors.append(prior)
    widths = _widths(regressions, shrink)
    own = itertools.compress(priors, in_focus[regressions.d :])
    if any(0 < prior.shrinkage < _HARDLY_SHRUNK for prior in own):
        widths[in_focus] *= _FOCUS_WIDTH
    return LatentPlan(
        margins=regressions.margins,
        predictors=regressions.predictors,
        scores=regressions.scores,
        coef_sd=(COEF_SD, *widths[1:].tolist()),
        priors=tuple(priors),
        prefix=prefix,
    )


def _widths(regressions: Regressions, shrink: bool) -> Array:
    """Return each regressor's prior standard deviation, or under shrinkage its multiple of τ."""
    if not shrink:
        is_probit = np.append(np.zeros(regressions.d, bool), regressions.is_probit)
        return np.where(is_probit, _PROBIT_COEF_SD, COEF_SD)
    values = regressions.regressors
    level_rows = np.nanvar(values, axis=0) * (~np.isnan(values)).sum(axis=0)
    commonness = np.clip(level_rows / min(_COMMON_LEVEL, len(values) / 8), 0.01, 1)
    return np.where(regressions.is_level, _INDICATOR_WIDTH * np.sqrt(commonness), 1.0)


def _shrinkage(rows: float, slopes: int) -> float:
    """Return the scale of the prior on the slopes' variance τ².

    The data learn τ², but this keeps it above about 2 · scale / (slopes + 4). That floor is a
    quarter or more when rows are plenty, so that links which an analyst estimates are left alone.
    It falls steeply when they are few, where the noise of unshrunk coefficients would weaken every
    association.
    """
    plenty = rows / slopes / ROWS_PER_COEFFICIENT
    return float(np.clip(2 * plenty**3, 0.01, max(2, (slopes + 4) / 8)))


def _uninformed(regressions: Regressions, wanted: Array) -> Array:
    """Mark, over (latent, regressor), the links that the prior or imputed cells would decide.

    Everything is counted in the rows where the latent is observed. A link that is `wanted` is kept
    unless those rows say nothing at all of it.
    """
    values, usable = regressions.regressors, regressions.usable
    rows, known, filled = 1.0 * regressions.seen.T, ~np.isnan(values), np.nan_to_num(values)
    together, sums, squares = rows @ known, rows @ filled, rows @ filled**2
    variation = squares - sums**2 / np.maximum(together, 1)
    missing = rows.sum(axis=1, keepdims=True) - together

    # A level that very few rows have, or a number that barely varies.
    doubtful = np.where(
        regressions.is_level,
        variation < np.minimum(missing, np.minimum(_FEW_ROWS, together / 20)),
        variation < np.minimum(_BARELY_VARIES * together, _FEW_ROWS) * np.nanvar(values, axis=0),
    )
    # Where coefficients are many, imputed levels would sort the rows into classes to fit outliers.
    # In a large table the rough fit has the power to screen the often missing numbers too.
    rows_each = regressions.sizes / usable.sum(axis=1)
    is_wide = (rows_each < ROWS_PER_COEFFICIENT) & (usable.sum(axis=1) > _FEW_REGRESSORS)
    is_leaf = np.append(np.zeros(regressions.d, bool), [bool(one) for one in regressions.scores])
    is_screened = is_leaf | (len(values) >= _SCREENING_ROWS)
    screened = np.outer(is_wide, is_screened) & (missing > _OFTEN_MISSING * (together + missing))
    screened &= (screened & usable).sum(axis=1, keepdims=True) > _FEW_SCREENED
    doubtful |= screened
    # A few events among many more regressors would be separated in countless ways.
    doubtful[regressions.is_probit & (regressions.sizes < _FEW_EVENTS) & (rows_each < 0.5)] = True
    # Every link among hundreds of incomplete columns would take minutes, and be shrunk away.
    doubtful[is_wide, regressions.d :] |= len(usable) > _MOST_LINKED
    for j, fit in enumerate(regressions.fits):
        doubtful[j, fit.chosen] = False

    # Among so many, a rare level that seems to predict a number does so through a few outliers.
    is_rare = regressions.is_level & (variation < _RARE_SHARE * together)
    is_rare[regressions.is_probit] = False
    left_out = ((doubtful | (screened & is_rare)) & ~wanted) | (variation <= 1e-9 * squares)
    # Where the level without an indicator is never seen, the next commonest takes its place.
    for group in regressions.level_groups:
        total = values[:, group].sum(axis=1)
        for j in np.flatnonzero(rows @ (total < np.nanmin(total) + 0.5) == 0).tolist():
            left_out[j, group[left_out[j, group].argmin()]] = True
    for j in range(len(usable)):
        left_out[:, regressions.d + j] |= regressions.unexplained(j) < _EXACT
    left_out[:, 0] = False
    return left_out & usable
