"""Size the harm that imputations do to one analysis, and weigh the other findings by it."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from pmi._errors import PmiWarning
from pmi._typing import Array
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics import _variance_gaps
from pmi.diagnostics._bias import Bias
from pmi.diagnostics._congeniality import mending
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._second_opinion import second_opinion
from pmi.diagnostics._summaries import Summaries
from pmi.diagnostics._variance_gaps import Ratios
from pmi.inference import _estimates
from pmi.inference._pooled import pooled_from
from pmi.inference._refits import Binder, Refits
from pmi.inference._term_check import imputed_columns
from pmi.rules._rubin import moments

_MEASURES = ("bias", "standard errors", "variance")
_OF_FIT = ("terms", "replicated", "imputed rows")
_OF_COLUMNS = ("variation", "parameter draws", "loo-pit", "propensity", "values", "relations")
# An analysis hardly depends on cells that cause less than this share of every variance.
_HARDLY = 0.1
DISAGREEMENT = (
    "The bias is against pmi's own model of the incomplete table. A difference shows that the two "
    "imputers disagree, and not which is right. Both are taken to assume missing at random (MAR)."
)


class Harm:
    """It raises `Unavailable` if there is no second opinion.

    `draws` are further estimates under the first imputer. `imputer` and `analysis` are the parts
    of the robust variance's ratio. With no `bind`, it compares `Summaries`.
    """

    def __init__(
        self,
        contents: Contents,
        bind: Binder | None,
        seed: int,
        *,
        draws: Array | None = None,
        imputer: Ratios | None = None,
        analysis: Ratios | None = None,
    ) -> None:
        self.is_of_summaries = bind is None
        bind = bind or Binder(Summaries, None)
        rng = np.random.default_rng([3, seed])  # Apart from the streams of the other checks.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PmiWarning)  # These imputations are not the user's.
            refits = Refits(contents, bind)
            self._contents, self._model = contents, refits.model
            self._richer = second_opinion(contents, refits, bind.analysis, rng)
            given = _estimates.of_model(self._model)
            self._errors, ratio = None, imputer.evident if imputer else 1.0
            # A few clusters make the robust variance too noisy to go by alone.
            if imputer is None or self._model.units() is not None:
                pooled = moments(given.values, given.covariances)
                self._errors = _variance_gaps.against_richer(pooled, self._richer)
                ratio = np.where(ratio == 1, self._errors.evident, ratio)
            self.bias = Bias(
                pooled_from(given, None, 0.95),
                given.values if draws is None else draws[:, : len(given.terms)],
                self._richer,
                ratio,
                analysis.evident if analysis else 1.0,
            )
        self._information_of = functools.cache(self._richer.missing_information_of)

    @property
    def replaces_other_checks(self) -> bool:
        """Whether it measures the harm of any fault that a check which could not run would find."""
        return self._richer.enlargement.has_terms

    def findings(self) -> Iterator[Finding]:
        if self.is_of_summaries:
            advice = "See that the imputer had every column that is related to this one."
            yield from self.bias.findings_of_summaries(advice)
            return
        advice, enlargement = mending(self._contents, self._model), self._richer.enlargement
        if enlargement.is_of_another_kind and not enlargement.has_regression:
            advice = "Impute with pmi.impute's default model, and every column of the analysis."
        yield from self.bias.findings(advice)
        if self._errors is not None:
            terms = tuple(self.bias.table.index)
            yield from _variance_gaps.standard_errors(terms, self._errors, advice)

    def in_words(self) -> str:
        """The verdict's opening. Summaries are nobody's results, and get none."""
        if self.is_of_summaries:
            return ""
        text = self.bias.in_words()
        if self._contents.provenance.is_built_in or not self._richer.enlargement.has_terms:
            return text
        return f"Judged against pmi's own model, {text[0].lower()}{text[1:]}"

    def notes(self) -> list[str]:
        richer, enlargement = "pmi's default model", self._richer.enlargement
        if enlargement.has_regression:
            richer = "one that holds the analysis's own regression"
        elif enlargement.has_terms:
            richer += ", with more curves and less shrinkage among the analysis's columns"
        notes = [f"The richer imputer is {richer} ({self._richer.pooled.m} imputations)."]
        if self.bias.draws > self._contents.m:
            notes[0] += (
                f" The bias is found from {self.bias.draws} draws of the first. The gap between "
                f"the estimates also has the Monte Carlo error of these {self._contents.m}."
            )
        return notes if self._contents.provenance.is_built_in else [*notes, DISAGREEMENT]

    def weighed(self, findings: Sequence[Finding]) -> list[Finding]:
        """Lower each fault to the harm that it does here, which may leave it a mere note."""
        if self.is_of_summaries:
            return list(findings)
        measured = f.worst(
            one.status
            for one in findings
            if one.check in _MEASURES and one.target != _variance_gaps.OF_ANALYSIS
            if one.status != "not checked"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PmiWarning)
            return [self._weighed(one, measured) for one in findings]

    def _weighed(self, one: Finding, measured: f.Status) -> Finding:
        if one.status not in f.FAULTS or one.check in _MEASURES:
            return one
        is_harmless = measured not in f.FAULTS
        enlargement = self._richer.enlargement
        if one.check == "loo" and enlargement.has_terms:
            return noted(one, "Any harm would show in the bias or in the variance.")
        is_shared = one.check == "replicated" and not enlargement.is_of_another_kind
        if one.check in _OF_FIT and enlargement.has_terms and not is_shared:
            if is_harmless:
                return noted(one, "It does no harm to these estimates.")
            return dataclasses.replace(one, status="warn") if measured == "warn" else one
        labels = {str(label): label for label in self._contents.cells}
        column = labels.get(one.target) if one.check in _OF_COLUMNS else None
        if column is not None and column not in imputed_columns(self._contents, self._model):
            return noted(one, "The analysis does not use this column.")
        if is_harmless and self._richer.missing_information < _HARDLY:
            return noted(one, "The analysis hardly depends on the imputed cells.")
        if is_harmless and column is not None and self._information_of(column) < _HARDLY:
            return noted(one, "The analysis hardly depends on this column's imputed cells.")
        return one


def noted(one: Finding, reason: str) -> Finding:
    return dataclasses.replace(one, status="note", evidence=f"{one.evidence} {reason}")


def untouched(findings: Sequence[Finding]) -> list[Finding]:
    """No fault of the imputer matters to an analysis that uses no imputed cell."""
    reason = "The analysis uses no imputed cell."
    return [noted(one, reason) if one.status in f.FAULTS else one for one in findings]
