"""Choose the nonlinear terms of one regression, and say what was chosen.

A term gets a wide prior if a score test asks for it. Imputing extrapolates along a column that
predicts missingness. So its curve, and its products with the leading predictors, get a narrow prior
in any case.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmi._typing import Array
from pmi.data._provenance import Term
from pmi.imputers._planning._curves._candidates import Candidate, Source, curves_of
from pmi.imputers._planning._curves._score_tests import Fit, fit_intervals

SCREENED_ROWS = 4000
_ROWS_PER_TERM = 30
_MOST_TERMS = 8
_MOST_INTERACTING = 7
_MOST_DRIVERS = 2
_LEADING = 3
_FEWEST_HOLES = 10
# A term of a column that predicts missingness needs so much less χ², but no less than the second.
_FOR_DRIVERS, _LEAST_THRESHOLD = 3, 4
# The priors' widths, for a term of unit variance, in residual standard deviations.
_WIDE, _NARROW = 0.25, 0.08
_MOST_DESCRIBED = 12


@dataclass(frozen=True)
class Chosen:
    """A term of one of the `response`'s regressions. Its `evidence` is a χ², or else 0."""

    response: Hashable
    latent: int
    candidate: Candidate
    width: float
    evidence: float


def choose(
    fit: Fit,
    sources: Sequence[Source],
    strengths: Array,
    drivers: Sequence[Source],
    rows: Array,
    size: float,
    regressions: int,
    favoured: Sequence[Source] = (),
) -> Iterator[tuple[Candidate, float, float]]:
    """Yield each term, with its prior's width and its evidence.

    The `sources` with the greatest `strengths` may interact, and so may the `drivers` of the holes.
    The fit is of some `rows`, which are worth `size` exact ones. The threshold allows for the
    number of candidates, and of `regressions` in the model. A term of `favoured` sources needs less
    evidence, and their curves need none.
    """
    # A probit that its predictors all but separate has little information left.
    size = min(size, fit.weights.sum() * math.pi / 2)
    strongest = [sources[k] for k in np.argsort(-strengths, kind="stable")[:_MOST_INTERACTING]]
    pairs = itertools.combinations([s for s in sources if s in strongest or s in drivers], 2)
    candidates = [one for source in sources for one in curves_of(source)]
    candidates += [Candidate(pair) for pair in pairs if pair[0].column != pair[1].column]
    if not candidates or size < 2 * _ROWS_PER_TERM:
        return
    values = np.column_stack([one.values()[rows] for one in candidates])
    is_driven = np.array([any(source in drivers for source in one.sources) for one in candidates])
    is_driven |= [all(source in favoured for source in one.sources) for one in candidates]
    thresholds = 2 * math.log(len(candidates)) + math.log(regressions) - _FOR_DRIVERS * is_driven
    most = min(_MOST_TERMS, int(size / _ROWS_PER_TERM))
    found = fit.select(values, np.maximum(thresholds, _LEAST_THRESHOLD), most)
    leading = [source for source in strongest if source not in drivers][:_LEADING]
    allowed = {(source,) for source in (*drivers, *favoured)} | {
        candidates[k].sources for k in found
    }
    allowed |= {*itertools.product(drivers, leading), *itertools.product(leading, drivers)}
    for k, candidate in enumerate(candidates):
        if k in found:
            yield candidate, _WIDE * fit.sd / values[:, k].std(), found[k]
        elif candidate.sources in allowed:
            yield candidate, _NARROW * fit.sd / 2**candidate.order, 0.0


def drivers_of(missing: Array, sources: Sequence[Source]) -> list[Source]:
    """Return the complete columns that most clearly predict a column's holes, by line or curve."""
    complete = [source for source in sources if source.predictor]
    if not complete or not _FEWEST_HOLES <= missing.sum() < len(missing):
        return []
    tried = [(source, source.values) for source in complete]
    tried += [(source, one.values()) for source in complete for one in curves_of(source)[:1]]
    y = (missing - missing.mean()) / missing.std()
    fit = fit_intervals(np.ones((len(y), 1)), y, y, is_probit=False)
    thresholds = np.full(len(tried), 2 * math.log(len(tried)) + 3)
    found = fit.select(np.column_stack([one for _, one in tried]), thresholds, _MOST_DRIVERS + 1)
    return list(dict.fromkeys(tried[k][0] for k in found))[:_MOST_DRIVERS]


def describe_terms(terms: Sequence[Chosen]) -> str:
    """Name the terms that the data asked for, and those that are only allowed for."""
    ranked = sorted(terms, key=lambda term: -term.evidence)
    names = {f"{term.response} ~ {term.candidate.name}": term.candidate.name for term in ranked}
    learnt = list(dict.fromkeys(f"{t.response} ~ {t.candidate.name}" for t in ranked if t.evidence))
    text = ""
    if learnt:
        more = f"; and {len(learnt) - _MOST_DESCRIBED} more" * (len(learnt) > _MOST_DESCRIBED)
        text += f" Learnt: {'; '.join(learnt[:_MOST_DESCRIBED])}{more}."
    if others := list(dict.fromkeys(name for link, name in names.items() if link not in learnt)):
        text += f" Allowed for, as missingness follows it: {', '.join(others[:_MOST_DESCRIBED])}."
    return text


def declare_terms(
    terms: Iterable[Chosen], simple: Iterable[Hashable]
) -> dict[Hashable, list[Term]]:
    """Return the learnt terms that an analysis can rely on, for the `simple` responses.

    Those have one regression each. A curve counts as a square.
    """
    found: dict[Hashable, list[Term]] = {name: [] for name in simple}
    for term in terms:
        sources = term.candidate.sources
        if term.evidence and term.response in found and all(one.is_alone for one in sources):
            found[term.response].append((sources[0].column, sources[-1].column))
    return {name: list(dict.fromkeys(own)) for name, own in found.items() if own}
