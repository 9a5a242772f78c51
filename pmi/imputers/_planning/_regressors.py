"""How each modelled column enters the regressions after it, and what the observed cells hold."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import is_numeric
from pmi.imputers._plan._margins import Edges, Margin, Nominal, Ordinal
from pmi.imputers._plan._plan import Scores
from pmi.imputers._plan._predictors import Given, Indicators, Predictor, design
from pmi.imputers._planning._rough_fit import Candidates, sample_rows

# With a greater share of its cells censored, a number enters later regressions by its value.
_LARGELY_CENSORED = 0.25
_MOST_BINS = 20


class Regressions:
    """Typical values of the latents and their regressors, with NaN for the unknown.

    With `by_value`, a column whose latent is largely unseen enters later regressions by its value.
    With `clusters`, the rough fits are within them.
    """

    def __init__(
        self,
        margins: Sequence[Margin],
        predictors: Sequence[Predictor],
        table: Given,
        *,
        by_value: bool = False,
        clusters: Array | None = None,
    ) -> None:
        self.margins, self.predictors = tuple(margins), tuple(predictors)
        parts = [_regressors(margin, table[margin.column], by_value) for margin in margins]
        latents = np.hstack([part[0] for part in parts])
        x = design(predictors, table, len(latents))
        self.regressors = np.hstack([x, *(part[1] for part in parts)])
        self.scores = tuple(scores for part in parts for scores in part[2])
        self.seen = ~np.isnan(latents)
        self.d = x.shape[1]

        counts = [len(margin.latents) for margin in margins]
        earlier = self.d + np.repeat(np.cumsum(counts) - counts, counts)
        self.usable = np.arange(self.regressors.shape[1]) < earlier[:, None]
        self.is_probit = np.repeat([isinstance(margin, Nominal) for margin in margins], counts)
        indicators = [isinstance(p, Indicators) for p in predictors for _ in p.names]
        self.is_level = np.array([False, *indicators, *(self.is_probit & by_value)])
        widths = [1, *(len(predictor.names) for predictor in predictors), *counts]
        spans = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        self.level_groups = [span for span in spans if len(span) > 1 and self.is_level[span[0]]]
        # A probit has the information of as many rows as four times its binomial variance.
        events, observed = (latents > 0).sum(axis=0), self.seen.sum(axis=0)
        self.sizes = np.where(self.is_probit, 4 * events * (1 - events / observed), observed)

        rows = sample_rows(len(x))
        sample = pd.DataFrame(np.hstack([self.regressors[rows], latents[rows]]))
        if clusters is not None:
            sample -= sample.groupby(clusters[rows]).transform("mean")
        self._sample, responses = np.hsplit(sample.to_numpy(), [self.regressors.shape[1]])
        self._candidates = Candidates(self._sample)
        pairs = zip(responses.T, self.usable, strict=True)
        self.fits = [self._candidates.fit(y, allowed) for y, allowed in pairs]

    def links(self, pairs: Collection[tuple[Hashable, Hashable]]) -> Array:
        """Mark, over (latent, regressor), the coefficients that join some pairs of columns."""
        latents = [margin.column for margin in self.margins for _ in margin.latents]
        design = [one.columns[0] if pairs else None for one in self.predictors for _ in one.names]
        found = np.zeros(self.usable.shape, bool)
        for j, response in enumerate(latents if pairs else ()):
            others = {name for pair in pairs if response in pair for name in pair}
            found[j, 1:] = [name in others for name in (*design, *latents)]
        return found & self.usable

    def of_columns(self, names: Collection[Hashable]) -> Array:
        """Mark the regressors that some columns give."""
        design = [one.columns for one in self.predictors for _ in one.names]
        latents = [(margin.column,) for margin in self.margins for _ in margin.latents]
        return np.array([False, *(not set(own).isdisjoint(names) for own in (*design, *latents))])

    def unexplained(self, j: int) -> float:
        """Return the share of the spread of latent j's regressor that the earlier ones leave."""
        return self._candidates.unexplained(self._sample[:, self.d + j], self.usable[j])


def _regressors(
    margin: Margin, column: pd.Series, by_value: bool
) -> tuple[Array, Array, Sequence[Scores | None]]:
    """Return a column's typical latents and regressors, NaN if unknown, and its scores."""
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
        inner: Any = np.quantile(high[is_inner], shares, method="lower") if is_inner.any() else []
        # A cut just above a cell keeps that cell in its bin, whatever the rounding of its latent.
        cuts = np.unique(np.concatenate([*ends, np.array(inner) + 1e-9 * (low == high).any()]))
        occupied, bins = np.unique(np.searchsorted(cuts, typical), return_inverse=True)
        # An empty bin joins the next, unless that holds the cells that are censored above.
        kept = np.append(occupied[:-2], occupied[1:][-1:] - 1)
        cuts, values = cuts[kept], np.bincount(bins, typical) / np.bincount(bins)
    else:
        return None
    observed = values[np.searchsorted(cuts, typical)]
    return Scores(tuple((values - observed.mean()) / observed.std()), tuple(cuts))
