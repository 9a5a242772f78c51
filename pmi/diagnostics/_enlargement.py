"""Choose the richer imputer that an analysis is refitted under.

The default model, enlarged, serves an analysis of main effects. On real tables it is less biased
than one that holds the analyst's regression, which takes the errors to have one shape and spread.
Products, powers, clusters, weights and hazards do need that regression.
"""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pmi._typing import Array
from pmi.analyses._catalogue import family_name, from_formula
from pmi.analyses._protocol import Analysis, BoundAnalysis, Part
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._contents import Contents
from pmi.data._provenance import Specification
from pmi.diagnostics._summaries import Summaries
from pmi.imputers._protocol import Unavailable
from pmi.imputers._richer import RicherImputer
from pmi.inference._term_check import (
    Undeclared,
    find_gaps,
    gaps_of_main_effects,
    lacking_coefficients,
)


class NotWanted(Unavailable):
    """A second opinion would mean nothing here, so its absence is no fault."""


@dataclass(frozen=True)
class Enlargement:
    imputer: RicherImputer
    has_regression: bool
    """Whether it holds the analysis's own regression, or is the default model."""

    has_terms: bool
    """Whether it has all the analysis's terms."""

    is_of_another_kind: bool
    """Whether it also differs from the first imputer in form, and so need not share its misfit."""

    lacking: Array
    """Marks the coefficients that the first imputer takes to be zero, or is presumed to."""

    is_better: Array
    """Marks the coefficients for which it is the better model, and not just another."""


def enlarge(contents: Contents, model: BoundAnalysis, analysis: Analysis | None) -> Enlargement:
    """An imputer that declares nothing is presumed to have main effects, as mice's default has."""
    first, parts = contents.provenance.imputer or Specification("Custom"), model.parts() or []
    labels = {str(label): label for label in contents.table}
    used = dict.fromkeys(labels[name] for part in parts for name in part.columns)
    focus = [] if isinstance(model, Summaries) else list(used)
    cluster = _cluster(parts, labels, first)
    presumed = gaps_of_main_effects(contents, model) if focus else []
    try:
        gaps = find_gaps(contents, model) if focus else []
    except Undeclared:
        gaps = presumed
    lacking, every = lacking_coefficients(model, gaps), np.ones(model.reported, bool)
    is_beyond = lacking_coefficients(model, presumed)
    is_plain = not is_beyond.any() and all(part.role in ("response", "term") for part in parts)
    has_curves = first.name == "Latent" and first.options.get("curves", True)

    if isinstance(analysis, FormulaAnalysis):
        is_plain = is_plain and family_name(analysis) != "cox"
        if not is_plain or first.formulas or cluster is not None:
            imputer = _with_regression(contents, analysis, first, focus, cluster)
            is_new = analysis.formula not in first.formulas
            is_better = lacking | is_beyond if has_curves and not first.formulas else every
            if imputer is not None:
                return Enlargement(imputer, True, True, is_new, lacking, is_better)
    if has_curves and not focus:
        raise NotWanted("pmi has no richer imputer than this one for a function.")
    has_terms = bool(focus) and is_plain
    imputer = RicherImputer(contents, [], focus, cluster)
    is_better = every if has_terms or isinstance(model, Summaries) else ~every
    is_new = has_terms and not has_curves
    return Enlargement(imputer, False, has_terms, is_new, lacking & has_terms, is_better)


def _cluster(parts: list[Part], labels: dict[str, Hashable], first: Specification) -> Hashable:
    """Return the column of the analysis's clusters or, failing that, of the first imputer's."""
    groupings = [part.columns for part in parts if part.role == "cluster"]
    if groupings and len(groupings[0]) == 1:
        return labels[groupings[0][0]]
    return first.options.get("cluster") if first.is_built_in else None


def _with_regression(
    contents: Contents,
    analysis: FormulaAnalysis,
    first: Specification,
    focus: list[Hashable],
    cluster: Hashable,
) -> RicherImputer | None:
    """It keeps the analyses that the first imputer was built around, unless they conflict."""
    earlier = [from_formula(*one) for one in first.analyses if one[0] != analysis.formula]
    for analyses in [[*earlier, analysis], [analysis]] if earlier else [[analysis]]:
        with contextlib.suppress(Unavailable):
            return RicherImputer(contents, analyses, focus, cluster)
    return None
