"""Corrected information criteria of candidates that share their imputations."""

import math
from collections.abc import Sequence

from pmi._errors import PmiError, check_choice
from pmi.analyses._protocol import Analysis
from pmi.analyses._union import union
from pmi.data._imputations import Imputations, contents_of
from pmi.inference import _binding
from pmi.inference._selection._candidate import Candidate, ImputedCandidate
from pmi.inference._selection._exact_candidate import ExactCandidate
from pmi.inference._selection._exact_normal import ExactNormal
from pmi.rules._corrections import MAPS

type Source = Imputations | ExactNormal

CORRECTIONS = {
    "none": "No correction: this favours the models with the most missing information.",
    "trace": "Each model is charged its own missing information, c tr(RIV).",
    "mean": "Deviances from the anchor are given their complete-data mean.",
    "two-moment": "Deviances from the anchor are given their complete-data mean and variance.",
    "equating": "Deviances from the anchor are equated to their complete-data law.",
}


def check_options(criterion: str, correction: str) -> None:
    check_choice("criterion", criterion, ("aic", "bic"))
    check_choice("correction", correction, CORRECTIONS)


def candidate(source: Source, analysis: str | Analysis, family: str | None = None) -> Candidate:
    analysis = _binding.as_analysis(analysis, family)
    if isinstance(source, ExactNormal):
        return ExactCandidate(source._saturated, analysis)
    return ImputedCandidate(analysis, _binding.bind(source, analysis))


def find_anchor(source: Source, candidates: Sequence[Candidate]) -> Candidate | None:
    """A candidate that contains the rest, or else their union if it can be built and fitted."""
    outermost: list[Candidate] = []
    for one in sorted(candidates, key=lambda c: -c.parameters):
        if not any(kept.contains(one) for kept in outermost):
            outermost.append(one)
    if len(outermost) == 1:
        return outermost[0]
    contents = None if isinstance(source, ExactNormal) else contents_of(source)
    try:
        analysis = union([one.analysis for one in outermost], contents)
        if analysis is None:
            return None
        anchor = candidate(source, analysis)
        anchor.deviance(None)
    except PmiError:  # The union is collinear, or too large for the data.
        return None
    return anchor if all(anchor.contains(one) for one in candidates) else None


def anchored(model: Candidate, anchor: Candidate, correction: str, without: int | None) -> float:
    """The deviance from the anchor, mapped toward its complete-data law."""
    if model.parameters == anchor.parameters:
        return 0.0
    distance = max(model.deviance(without) - anchor.deviance(without), 0.0)
    return MAPS[correction](distance, 1 + model.rivs(anchor, without))


def correction_of(
    model: Candidate, correction: str, anchor: Candidate | None, without: int | None = None
) -> float:
    if correction not in MAPS:
        return model.trace(without) if correction == "trace" else 0.0
    assert anchor is not None
    distance = model.deviance(without) - anchor.deviance(without)
    return anchored(model, anchor, correction, without) - distance


def penalty(model: Candidate, criterion: str) -> float:
    return model.parameters * (2 if criterion == "aic" else math.log(model.n))


def value(
    model: Candidate,
    criterion: str,
    correction: str,
    anchor: Candidate | None,
    without: int | None = None,
) -> float:
    added = penalty(model, criterion) + correction_of(model, correction, anchor, without)
    return model.deviance(without) + added
