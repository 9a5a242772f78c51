"""The priors of a sequence of latent regressions, which adapt to the table's shape."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import is_numeric
from pmi.imputers._plan._margins import Edges, Margin, Nominal, Ordinal
from pmi.imputers._plan._plan import LatentPlan, RegressionPrior, Scores
from pmi.imputers._plan._predictors import Given, Indicators, Predictor, design
from pmi.imputers._planning._rough_fit import Candidates, sample_rows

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
# With a greater share of its cells censored, a number enters later regressions by its value.
_LARGELY_CENSORED = 0.25
_MOST_BINS = 20
_EXACT = 1e-4
_BARELY_VARIES = 0.1
_FEW_ROWS = 5
_FEW_EVENTS = 30
_OFTEN_MISSING = 0.1
_FEW_REGRESSORS = 25
_SCREENING_ROWS = 400


def latent_plan(
    margins: Sequence[Margin],
    predictors: Sequence[Predictor],
    table: Given,
    *,
    prune: bool,
    shrink: bool,
    by_value: bool = False,
    prefix: str = "",
    clusters: Array | None = None,
) -> LatentPlan:
    """With `prune`, a regression leaves out what its column's observed cells cannot inform.

    With `by_value`, a column whose latent is largely unseen enters later regressions by its value.
    With `clusters`, each variance's prior is on the scale of the spread within them.
    """
    parts = [_regressors(margin, table[margin.column], by_value) for margin in margins]
    latents = np.hstack([part[0] for part in parts])
    own = np.hstack([part[1] for part in parts])
    x = design(predictors, table, len(latents))
    regressors = np.hstack([x, own])
    sizes = [len(margin.latents) for margin in margins]
    earlier = x.shape[1] + np.repeat(np.cumsum(sizes) - sizes, sizes)
    is_probit = np.repeat([isinstance(margin, Nominal) for margin in margins], sizes)
    usable = np.arange(regressors.shape[1]) < earlier[:, None]
    is_level = [isinstance(p, Indicators) for p in predictors for _ in p.names]
    is_level = np.array([False, *is_level, *(is_probit & by_value)])

    rows = sample_rows(len(x))
    sample = pd.DataFrame(np.hstack([regressors[rows], latents[rows]]))
    if clusters is not None:
        sample -= sample.groupby(clusters[rows]).transform("mean")
    sampled_regressors, sampled_latents = np.hsplit(sample.to_numpy(), [regressors.shape[1]])
    candidates = Candidates(sampled_regressors)
    fits = [candidates.fit(y, allowed) for y, allowed in zip(sampled_latents.T, usable, strict=True)]
    seen = ~np.isnan(latents)
    # A probit has the information of four times its binomial variance.
    events, counts = (latents > 0).sum(axis=0), seen.sum(axis=0)
    sizes = np.where(is_probit, 4 * events * (1 - events / counts), counts)
    left_out = np.zeros(usable.shape, bool)
    if prune:
        is_leaf = [*[False] * x.shape[1], *(bool(one) for part in parts for one in part[2])]
        rows_each = sizes / usable.sum(axis=1)
        constant, weak, often_missing = _evidence(regressors, is_level, seen)
        # Where coefficients are many, imputed levels would sort the rows into classes to fit
        # outliers. In a large table, the rough fit can be trusted to find the other links too.
        is_screened = np.array(is_leaf) | (len(x) >= _SCREENING_ROWS)
        is_wide = (rows_each < ROWS_PER_COEFFICIENT) & (usable.sum(axis=1) > _FEW_REGRESSORS)
        weak |= is_wide[:, None] & is_screened & often_missing
        weak[is_probit & (sizes < _FEW_EVENTS) & (rows_each < 0.5)] = True
        for j, fit in enumerate(fits):
            weak[j, fit.chosen] = False
        left_out[:, 1:] = (usable & (constant | weak))[:, 1:]
        # Imputed cells alone would inform a regressor that repeats earlier ones where it is seen.
        for j, a in enumerate(range(x.shape[1], regressors.shape[1])):
            if candidates.unexplained(sampled_regressors[:, a], usable[j]) < _EXACT:
                left_out[:, a] = usable[:, a]
    priors = []
    for j, size in enumerate(sizes):
        # Unknown latents can fit the next one exactly, so a prior near zero would trap the chains.
        # One on the scale of the whole variance would swamp a column that is well predicted.
        scale = 0.0 if is_probit[j] else max(fits[j].sd ** 2 / 4, _LEAST_VARIANCE * size / 2)
        slopes = int((usable[j] & ~left_out[j]).sum()) - 1
        shrinkage = _shrinkage(size, slopes) if shrink and slopes else 0.0
        priors.append(RegressionPrior(scale, shrinkage, tuple(np.flatnonzero(left_out[j]).tolist())))

    if shrink:
        sizes = np.nanvar(regressors[:, 1:], axis=0) * (~np.isnan(regressors[:, 1:])).sum(axis=0)
        commonness = np.clip(sizes / min(_COMMON_LEVEL, len(x) / 8), 0.01, 1)
        widths = np.where(is_level[1:], _INDICATOR_WIDTH * commonness**0.5, 1)
    else:
        widths = np.where([*[False] * (x.shape[1] - 1), *is_probit], _PROBIT_COEF_SD, COEF_SD)
    return LatentPlan(
        margins=tuple(margins),
        predictors=tuple(predictors),
        scores=tuple(scores for part in parts for scores in part[2]),
        coef_sd=(COEF_SD, *widths.tolist()),
        priors=tuple(priors),
        prefix=prefix,
    )


def _regressors(
    margin: Margin, column: pd.Series, by_value: bool
) -> tuple[Array, Array, Sequence[Scores | None]]:
    """Return typical values of a column's latents and regressors, NaN if unknown, and its scores."""
    edges = margin.edges(column)
    typical, seen = edges.typical(), edges.seen[:, :1]
    latents = np.where(edges.seen, typical, np.nan)
    if by_value and isinstance(margin, Nominal):
        indicators = np.where(seen, margin.codes(typical)[:, None] == margin.indicated, np.nan)
        shares = np.nanmean(indicators, axis=0)
        return latents, indicators, [Scores((-share, 1 - share)) for share in shares]
    if not by_value or not (scores := _scores(margin, column, edges)):
        return latents, latents, [None] * latents.shape[1]
    values = np.array(scores.values)[np.searchsorted(scores.cuts, typical)]
    return latents, np.where(seen, values, np.nan), [scores]


def _scores(margin: Margin, column: pd.Series, edges: Edges) -> Scores | None:
    """An ordinal column is scored as an analyst would: by its numbers, or else by its ranks."""
    low, high, typical = (values[edges.seen] for values in (edges.low, edges.high, edges.typical()))
    if isinstance(margin, Ordinal):
        cuts = np.array(margin.cuts)
        values = np.array(margin.levels if is_numeric(column) else range(len(cuts) + 1), float)
    elif np.mean(np.isinf(low) | np.isinf(high)) > _LARGELY_CENSORED:
        is_inner = np.isfinite(low) & np.isfinite(high)
        ends = [high[np.isinf(low)][:1], low[np.isinf(high)][:1]]
        shares = np.sin(np.pi / 2 * np.arange(1, _MOST_BINS) / _MOST_BINS)
        inner = np.quantile(high[is_inner], shares, method="lower") if is_inner.any() else []
        # A cut just above a cell keeps that cell in its bin, whatever the rounding of its latent.
        cuts = np.unique(np.concatenate([*ends, np.array(inner) + 1e-9 * (low == high).any()]))
        occupied, bins = np.unique(np.searchsorted(cuts, typical), return_inverse=True)
        cuts, values = cuts[occupied[:-1]], np.bincount(bins, typical) / np.bincount(bins)
    else:
        return None
    observed = values[np.searchsorted(cuts, typical)]
    return Scores(tuple((values - observed.mean()) / observed.std()), tuple(cuts))


def _evidence(regressors: Array, is_level: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Return three masks over (latent, regressor), from the rows where the latent is observed.

    The regressor is constant there. It barely varies, or is a level that very few of those rows
    have. It is missing in many of them.
    """
    known, values, rows = ~np.isnan(regressors), np.nan_to_num(regressors), 1.0 * seen.T
    counts, sums, squares = rows @ known, rows @ values, rows @ values**2
    variation = squares - sums**2 / np.maximum(counts, 1)
    missing = rows.sum(axis=1, keepdims=True) - counts
    weak = np.where(
        is_level,
        variation < np.minimum(missing, np.minimum(_FEW_ROWS, counts / 20)),
        variation < _BARELY_VARIES * counts * np.nanvar(regressors, axis=0),
    )
    return variation <= 1e-9 * squares, weak, missing > _OFTEN_MISSING * (counts + missing)


def _shrinkage(rows: float, slopes: int) -> float:
    """Return the scale of the prior on the slopes' variance τ².

    The data learn τ², but this keeps it above about 2 · scale / (slopes + 4). That floor is a
    quarter or more when rows are plenty, so that links which an analyst estimates are left alone. It falls steeply when
    they are few, where the noise of unshrunk coefficients would weaken every association.
    """
    plenty = rows / slopes / ROWS_PER_COEFFICIENT
    return float(np.clip(2 * plenty**3, 0.01, max(2, (slopes + 4) / 8)))
