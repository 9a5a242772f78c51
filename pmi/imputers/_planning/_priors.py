"""The priors of a sequence of latent regressions, which adapt to the table's shape."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._plan._margins import Margin, Nominal
from pmi.imputers._plan._plan import LatentPlan, RegressionPrior
from pmi.imputers._plan._predictors import Given, Indicators, Predictor, design
from pmi.imputers._planning._rough_fit import Candidates, sample_rows

COEF_SD = 2.5
# A wide prior on a probit latent's coefficient would pile its correlations up at ±1.
_PROBIT_COEF_SD = 1.0
# Under shrinkage, a difference between two levels counts like two standard deviations of a number.
_INDICATOR_WIDTH = 2.0
# With fewer rows than this for each coefficient, a flat prior's noise shows in the imputations.
ROWS_PER_COEFFICIENT = 5
# A residual variance below this would make the regressions singular in floating point.
_LEAST_VARIANCE = 1e-7


def latent_plan(
    margins: Sequence[Margin],
    predictors: Sequence[Predictor],
    table: Given,
    *,
    prune: bool,
    shrink: bool,
    indicators: bool = False,
    prefix: str = "",
    clusters: Array | None = None,
) -> LatentPlan:
    """With `prune`, a regression leaves out what never varies where its column is observed.

    With `clusters`, each variance's prior is on the scale of the spread within them.
    """
    parts = [_regressors(margin, table[margin.column], indicators) for margin in margins]
    latents = np.hstack([part[0] for part in parts])
    own = np.hstack([part[1] for part in parts])
    x = design(predictors, table, len(latents))
    regressors = np.hstack([x, own])
    sizes = [len(margin.latents) for margin in margins]
    earlier = x.shape[1] + np.repeat(np.cumsum(sizes) - sizes, sizes)
    is_probit = np.repeat([isinstance(margin, Nominal) for margin in margins], sizes)
    usable = np.arange(regressors.shape[1]) < earlier[:, None]
    left_out = usable & ~_varies(regressors, ~np.isnan(latents)) & prune
    left_out[:, 0] = False

    rows = sample_rows(len(x))
    sample = pd.DataFrame(np.hstack([regressors[rows], latents[rows]]))
    if clusters is not None:
        sample -= sample.groupby(clusters[rows]).transform("mean")
    candidates = Candidates(sample.to_numpy()[:, : regressors.shape[1]])
    priors = []
    for j, latent in enumerate(latents.T):
        seen = latent[~np.isnan(latent)]
        if is_probit[j]:
            scale, size = 0.0, 4 * (seen > 0).sum() * (seen < 0).mean()
        else:
            # Unknown latents can fit the next one exactly, so a prior near zero would trap the
            # chains. One on the scale of the whole variance would swamp a well predicted column.
            fit = candidates.fit(sample[regressors.shape[1] + j].to_numpy(), usable[j])
            scale, size = max(fit.sd**2 / 4, _LEAST_VARIANCE * len(seen) / 2), len(seen)
        slopes = int((usable[j] & ~left_out[j]).sum()) - 1
        shrinkage = _shrinkage(size, slopes) if shrink and slopes else 0.0
        priors.append(RegressionPrior(scale, shrinkage, tuple(np.flatnonzero(left_out[j]).tolist())))

    if shrink:
        is_level = [isinstance(p, Indicators) for p in predictors for _ in p.names]
        widths = np.where([*is_level, *(is_probit & indicators)], _INDICATOR_WIDTH, 1.0)
    else:
        widths = np.where([*[False] * (x.shape[1] - 1), *is_probit], _PROBIT_COEF_SD, COEF_SD)
    return LatentPlan(
        margins=tuple(margins),
        predictors=tuple(predictors),
        indicators=indicators,
        coef_sd=(COEF_SD, *widths.tolist()),
        priors=tuple(priors),
        level_shares=tuple((np.nanmean(own, axis=0) * (is_probit & indicators)).tolist()),
        prefix=prefix,
    )


def _regressors(margin: Margin, column: pd.Series, indicators: bool) -> tuple[Array, Array]:
    """Return typical values of a column's latents, and of its regressors. The unknown are NaN."""
    edges = margin.edges(column)
    latents = np.where(edges.seen, edges.typical(), np.nan)
    if not (indicators and isinstance(margin, Nominal)):
        return latents, latents
    levels = margin.codes(edges.typical())[:, None] == margin.indicated
    return latents, np.where(edges.seen[:, :1], levels, np.nan)


def _varies(regressors: Array, seen: Array) -> Array:
    """Whether each regressor varies among the rows that have both it and each latent."""
    known, values, rows = ~np.isnan(regressors), np.nan_to_num(regressors), 1.0 * seen.T
    counts, sums, squares = rows @ known, rows @ values, rows @ values**2
    return squares - sums**2 / np.maximum(counts, 1) > 1e-9 * squares


def _shrinkage(rows: float, slopes: int) -> float:
    """Return the scale of the prior on the slopes' variance τ².

    The data learn τ², but this keeps it above about 2 · scale / (slopes + 4). That floor is 1 when
    rows are plenty, so that links which an analyst estimates are left alone. It falls steeply when
    they are few, where the noise of unshrunk coefficients would weaken every association.
    """
    plenty = rows / slopes / ROWS_PER_COEFFICIENT
    return float(np.clip(2 * plenty**3, 0.01, (slopes + 4) / 2))
