"""Add nonlinear terms to a sequence of latent regressions, by rough fits of each in turn."""

import dataclasses
from collections.abc import Collection, Hashable, Sequence

import numpy as np
from scipy import linalg, special

from pmi._typing import Array
from pmi.imputers._plan._margins import Edges, Margin, Nominal
from pmi.imputers._plan._plan import LatentPlan
from pmi.imputers._plan._predictors import Given
from pmi.imputers._planning._curves._candidates import (
    Candidate,
    Source,
    complete_sources,
    curves_of,
)
from pmi.imputers._planning._curves._choice import SCREENED_ROWS, Chosen, choose, drivers_of
from pmi.imputers._planning._curves._score_tests import fit_intervals
from pmi.imputers._planning._priors import ROWS_PER_COEFFICIENT
from pmi.imputers._planning._regressors import Regressions
from pmi.imputers._planning._rough_fit import sample_rows

_MOST_IN_ALL = 40
_MOST_REGRESSORS = 30
_MOST_BINS = 32
# A column that is missing in more of the rows, or of a regression's, gives no term.
_OFTEN_MISSING = 0.45
_HIGH_ODDS = 4
# A value that this share of the cells has stands for an interval of normal scores.
_TIED = 0.03
_NEARLY_DETERMINED = 0.15
# Cells whose residual spread is a smaller share of their column's need the collapsed step.
_TIGHT = 0.35


def with_latent_curves(
    plan: LatentPlan,
    regressions: Regressions,
    table: Given,
    *,
    of_incomplete: bool,
    linear: Collection[Hashable] = (),
    focus: Collection[Hashable] = (),
) -> tuple[LatentPlan, list[Chosen]]:
    """Add terms of complete columns to a plan, and perhaps `of_incomplete` ones too.

    The `linear` columns neither get terms nor give any. Those in `focus` get more of one another's.
    """
    screen = _Screen(plan, regressions, focus)
    sources, chosen, first = list(complete_sources(plan.predictors, screen.x)), [], 0
    for margin in plan.margins:
        edges, own = margin.edges(table[margin.column]), []
        missing = ~edges.seen[screen.rows, 0]
        drivers = drivers_of(missing, sources)
        for stage in range(len(margin.latents)):
            cells = Edges(edges.low[screen.rows, stage], edges.high[screen.rows, stage])
            latents = _normal_scores(cells) if margin.knots else cells
            terms, predicted = screen.terms(margin, first + stage, latents, sources, drivers)
            own.append(screen.source(margin, first + stage, cells, latents.typical(), predicted))
            chosen += [] if margin.column in linear else terms
        if of_incomplete and margin.column not in linear and _is_well_observed(missing, drivers):
            sources += own
        first += len(own)
    tight = _tightly_tied(sources)
    chosen = _best_supported([term for term in chosen if not _pins_needlessly(term, tight)])
    return _with_terms(plan, chosen, screen.cuts), chosen


class _Screen:
    """`x` holds the regressors in some `rows`. Its missing cells are filled in as it goes."""

    def __init__(
        self, plan: LatentPlan, regressions: Regressions, focus: Collection[Hashable]
    ) -> None:
        self._focus = focus
        self._plan, self._regressions, self._names = plan, regressions, plan.latent_regressors
        self.rows = sample_rows(len(regressions.seen), SCREENED_ROWS)
        self.x = regressions.regressors[self.rows]
        self.cuts: dict[int, tuple[float, ...]] = {}

    def terms(
        self, margin: Margin, j: int, latents: Edges, sources: list[Source], drivers: list[Source]
    ) -> tuple[list[Chosen], Array]:
        """Return latent j's terms, and its linear prediction in each row."""
        regressions, seen = self._regressions, latents.seen
        free = regressions.usable[j].copy()
        favoured = [one for one in sources if {one.column, margin.column} <= set(self._focus)]
        free[list(self._plan.priors[j].left_out)] = False
        size = regressions.sizes[j] * len(self.rows) / len(regressions.seen)
        if free.sum() > min(_MOST_REGRESSORS, size / ROWS_PER_COEFFICIENT):
            kept = [
                0,
                *regressions.fits[j].chosen,
                *(source.position for source in (*drivers, *favoured)),
            ]
            free &= np.isin(np.arange(len(free)), kept)
        if seen.sum() <= 2 * free.sum():
            return [], np.zeros(len(seen))
        usable = [
            source
            for source in sources
            if free[source.position] and np.isnan(source.values[seen]).mean() <= _OFTEN_MISSING
        ]
        x, is_probit = self.x[:, free], isinstance(margin, Nominal)
        fit = fit_intervals(x[seen], latents.low[seen], latents.high[seen], is_probit=is_probit)
        if fit.sd < _NEARLY_DETERMINED:  # Hardly any step of a missing cell would be accepted.
            usable = [source for source in usable if source.predictor]
        strengths = fit.strengths()[np.cumsum(free)[[source.position for source in usable]] - 1]
        found = choose(fit, usable, strengths, drivers, seen, size, len(self._names), favoured)
        return [Chosen(margin.column, j, *one) for one in found], x @ fit.coef

    def source(
        self, margin: Margin, j: int, cells: Edges, latents: Array, predicted: Array
    ) -> Source:
        """A missing latent takes its prediction in `x`, so that its absence looks like no curve."""
        position, by_bin = self._regressions.d + j, None
        if scores := self._plan.scores[j]:
            values = self.x[:, position].copy()
            self.x[:, position] = np.nan_to_num(values)
            by_bin = None if isinstance(margin, Nominal) else np.array(scores.values)
        else:
            self.x[:, position] = np.where(cells.seen, latents, predicted)
            self.cuts[j], by_bin, values = _binned(cells, latents)
        is_alone = len(margin.latents) == 1
        return Source(self._names[j], margin.column, position, values, is_alone, by_bin=by_bin)


def _tightly_tied(sources: Sequence[Source]) -> set[Source]:
    """Return the incomplete numbers that the others predict closely, or may, if rows are few."""
    numbers = [source for source in sources if source.by_bin is not None]
    if not numbers:
        return set()
    values = np.column_stack([source.values for source in sources])
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) <= 2 * len(sources):
        return set(numbers)
    covariance = np.atleast_2d(np.cov(values.T)) + 1e-6 * np.eye(len(sources))
    spreads = (np.diag(np.linalg.inv(covariance)) * np.diag(covariance)) ** -0.5
    return {source for source in numbers if spreads[sources.index(source)] < _TIGHT}


def _pins_needlessly(term: Chosen, tight: set[Source]) -> bool:
    """Whether a product that no test asked for would keep `tight` cells from a collapsed step."""
    sources = term.candidate.sources
    return not term.evidence and len(sources) == 2 and not tight.isdisjoint(sources)


def _is_well_observed(missing: Array, drivers: Sequence[Source]) -> bool:
    """Whether a column's chains can do without the step that integrates its missing cells out.

    They cannot if those cells are many, or lie where the observed ones do not.
    """
    curves = [one.values() for source in drivers for one in curves_of(source)]
    x = np.column_stack([np.ones(len(missing)), *(source.values for source in drivers), *curves])
    seen, unseen = x[~missing], x[missing]
    odds = linalg.eigvalsh(unseen.T @ unseen, seen.T @ seen + np.eye(x.shape[1]))
    return bool(missing.mean() <= _OFTEN_MISSING and odds[-1] <= _HIGH_ODDS)


def _normal_scores(cells: Edges) -> Edges:
    """Return roughly what a learned margin would make of its observed cells."""
    seen = cells.seen
    _, ranks, counts = np.unique(cells.typical()[seen], return_inverse=True, return_counts=True)
    shares = np.cumsum([0, *counts]) / max(counts.sum(), 1)
    middles, is_tied = (shares[:-1] + shares[1:]) / 2, np.diff(shares) > _TIED
    low, high = cells.low.copy(), cells.high.copy()
    low[seen] = special.ndtri(np.where(is_tied, shares[:-1], middles))[ranks]
    high[seen] = special.ndtri(np.where(is_tied, shares[1:], middles))[ranks]
    return Edges(low, high)


def _binned(cells: Edges, latents: Array) -> tuple[tuple[float, ...], Array, Array]:
    """Return cuts between the observed cells, each bin's mean latent, and that mean by row."""
    typical = cells.typical()
    order = np.flatnonzero(cells.seen)[np.argsort(typical[cells.seen])]
    low, high = cells.low[order], cells.high[order]
    gaps = np.flatnonzero(low[:-1] < low[1:])
    if len(gaps) >= _MOST_BINS:  # The bins have few cells in the tails, where a curve is steep.
        ranks = special.ndtr(np.linspace(-2.5, 2.5, _MOST_BINS - 1)) * len(order)
        gaps = np.unique(gaps[np.searchsorted(gaps, ranks).clip(max=len(gaps) - 1)])
    # The middle of a gap could divide the interval of a value that these rows lack.
    cuts = np.where(low[gaps] < high[gaps], high[gaps], (high[gaps] + low[gaps + 1]) / 2)
    bins = np.searchsorted(cuts, typical[order])
    counts = np.bincount(bins, minlength=len(cuts) + 1)
    means = np.bincount(bins, latents[order], len(counts)) / np.maximum(counts, 1)
    values = np.full(len(latents), np.nan)
    values[order] = means[bins]
    return tuple(cuts.tolist()), means, values


def _best_supported(chosen: list[Chosen]) -> list[Chosen]:
    """Each term widens the design of every regression, so their number is limited."""
    support: dict[Candidate, float] = {}
    for term in chosen:
        own = term.evidence or 4 / (1 + term.candidate.order) / len(term.candidate.sources) ** 2
        support[term.candidate] = support.get(term.candidate, 0.0) + own
    kept = sorted(support, key=support.__getitem__, reverse=True)[:_MOST_IN_ALL]
    return [term for term in chosen if term.candidate in kept]


def _with_terms(
    plan: LatentPlan, chosen: Sequence[Chosen], cuts: dict[int, tuple[float, ...]]
) -> LatentPlan:
    candidates = list(dict.fromkeys(term.candidate for term in chosen))
    candidates.sort(key=lambda one: not one.is_complete)
    terms = tuple(one.latent_term() for one in candidates if not one.is_complete)
    d = len(plan.coef_sd) - len(plan.priors)
    used = {part.regressor - d for term in terms for part in (term.first, term.second)}
    priors = []
    for j, prior in enumerate(plan.priors):
        own = [(candidates.index(t.candidate), float(t.width)) for t in chosen if t.latent == j]
        priors.append(dataclasses.replace(prior, nonlinear=tuple(own)))
    return dataclasses.replace(
        plan,
        priors=tuple(priors),
        curves=tuple(one.predictor() for one in candidates if one.is_complete),
        terms=terms,
        cuts=tuple((j, own) for j, own in cuts.items() if j in used),
    )
