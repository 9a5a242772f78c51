"""Is the pooled variance right and, if it is not, is that the analysis's doing or the imputer's?"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import listing
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._second_opinion import SecondOpinion
from pmi.inference._redraws import Redraws
from pmi.inference._variances import robust_of
from pmi.rules._rubin import Moments, finite_m_factor

COLUMNS = (
    "rubin",
    "robust",
    "ratio",
    "ratio_error",
    "analysis_ratio",
    "analysis_ratio_error",
    "imputer_ratio",
    "imputer_ratio_error",
)
OF_ANALYSIS = "the analysis itself"
# Variance ratios that move a 95% interval's coverage to about 92% and 89%, and to 98%.
_LOW, _TOO_LOW, _HIGH = 0.8, 2 / 3, 1.5
_EVIDENT = 0.05


@dataclass(frozen=True)
class Ratios:
    """By term, a stated variance over a better one, its error, and the adjusted p-value of 1."""

    ratio: Array
    error: Array
    pvalue: Array

    @property
    def evident(self) -> Array:
        """The ratios, with 1 for those that noise could explain."""
        return np.where(self.pvalue < _EVIDENT, self.ratio, 1.0)

    def status(self, j: int) -> f.Status:
        ratio, pvalue = self.ratio[j], self.pvalue[j]
        return f.graded(
            fail=pvalue < f.SUSPECT and ratio < _TOO_LOW,
            warn=pvalue < (_EVIDENT if ratio < 1 else f.SUSPECT) and not _LOW < ratio < _HIGH,
        )

    def text(self, j: int) -> str:
        return f"{self.ratio[j]:.2f} ± {self.error[j]:.2f}"


def variance_table(model: BoundAnalysis, redraws: Redraws) -> pd.DataFrame:
    """The variances are those of an estimate from m imputations, found from all the draws.

    Between Rubin's and the robust one stands Rubin's with the analyst's sandwich in each table.
    The step to that is the analysis's part of the ratio, and the step from it is the imputer's.
    """
    k, robust = model.reported, robust_of(redraws, model.m)
    assert not isinstance(redraws.influences, str)
    between = np.diag(redraws.between)[:k]
    added = finite_m_factor(model.m) * between
    rubin, with_sandwich = np.diag(redraws.within)[:k] + added, robust.sandwich + added
    variances = np.diag(robust.covariance)
    between_error = between * math.sqrt(2 / len(redraws.completed))
    sandwich_error = math.sqrt(robust.units) * redraws.influences.sandwich.std(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(variances > 0, rubin / variances, np.nan)
        of_analysis = rubin / with_sandwich
        of_imputer = ratio / of_analysis
        columns = (
            rubin,
            variances,
            ratio,
            ratio * np.hypot(robust.error / variances, between_error / rubin),
            of_analysis,
            of_analysis * sandwich_error / with_sandwich,
            of_imputer,
            of_imputer * np.hypot(robust.excess_error / variances, between_error / with_sandwich),
        )
    terms = pd.Index(model.names[:k], name="term")
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index=terms)


def part_of(table: pd.DataFrame, party: str, units: int) -> Ratios:
    """Test the part of the "analysis" or of the "imputer"."""
    ratio, error = (table[f"{party}_ratio{end}"].to_numpy() for end in ("", "_error"))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A sandwich that is too small has a small error too, so a high ratio is judged by the
        # error that a sum of this many normal squares would have, at least.
        spread = np.maximum(error / ratio, math.sqrt(2 / (units - 1)))
        scores = np.abs(np.log(ratio)) / spread
        if party == "imputer":  # Monte Carlo noise adds to a robust variance, and not to its log.
            scores = np.minimum(scores, np.abs(1 - ratio) * ratio / error)
        pvalues = 2 * special.stdtr(units - 1, -scores)
    return Ratios(ratio, error, np.minimum(len(table) * pvalues, 1))


def of_imputer(table: pd.DataFrame, ratios: Ratios) -> Iterator[Finding]:
    advice = "Use pmi.pool(..., variance='robust'), or mend the imputer."
    for j, (term, whole) in enumerate(table.ratio.items()):
        if not whole > 0:
            yield f.not_checked("variance", "Its robust variance is lost in noise.", term)
            continue
        evidence = (
            f"Rubin's variance is {whole:.2f} times the robust one. The imputer's part of that "
            f"ratio is {ratios.text(j)} ({f.p_text(ratios.pvalue[j])})."
        )
        harm = "overconfident" if ratios.ratio[j] < 1 else "conservative"
        yield f.found("variance", term, whole, ratios.status(j), evidence, harm, advice)


def of_analysis(table: pd.DataFrame, ratios: Ratios, cluster: Hashable) -> Iterator[Finding]:
    """One finding for all terms. `cluster` is the imputer's, if the analysis ignores it."""
    faulty = [j for j in range(len(table)) if ratios.status(j) != "pass"]
    if not faulty:
        return
    low = [j for j in faulty if ratios.ratio[j] < 1]
    worst = max(low or faulty, key=lambda j: abs(math.log(ratios.ratio[j])))
    evidence = (
        f"Its own variance is too {'small' if low else 'large'} for "
        f"{listing(table.index[low or faulty])}, and for {table.index[worst]} is "
        f"{ratios.text(worst)} times its sandwich's. Complete data would have that gap too, so it "
        "is no fault of the imputer."
    )
    advice = "Give cov='robust'." if cluster is None else f"Give cluster={cluster!r}."
    harm, ratio = "overconfident" if low else "conservative", ratios.ratio[worst]
    yield f.found("variance", OF_ANALYSIS, ratio, "warn" if low else "note", evidence, harm, advice)


def meant_variances(table: pd.DataFrame) -> Iterator[Finding]:
    """A reference-based imputer disagrees with the analysis on purpose."""
    for term, ratio in table.ratio.items():
        evidence = (
            f"The information-anchored variance is {ratio:.2f} times the frequentist one. "
            "Reference-based imputation means them to differ, so say which one you report."
        )
        yield f.passed("variance", term, ratio, evidence)


def against_richer(given: Moments, richer: SecondOpinion) -> Ratios:
    """Compare two of Rubin's variances.

    Their ratio has the Monte Carlo error of the variances between imputations. Two sound imputers
    also differ in the imputed share of a variance that is estimated from the rows.
    A larger variance is not tested, since the richer imputer may simply know more.
    """
    added = finite_m_factor(given.m) * np.diag(richer.pooled.between)
    expected = np.diag(richer.pooled.within) + added
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.diag(given.total) / expected
        share = added / expected
        monte_carlo = share**2 * (2 / (given.m - 1) + 2 / richer.sizes)
        error = np.sqrt(monte_carlo + 2 * share / richer.refits.model.n)
        pvalues = special.ndtr((ratio - 1) / error)
    return Ratios(ratio, error, np.where(ratio < 1, np.minimum(len(ratio) * pvalues, 1), 1.0))


def standard_errors(terms: tuple[str, ...], ratios: Ratios, advice: str) -> Iterator[Finding]:
    for j in np.flatnonzero(np.isfinite(ratios.ratio)).tolist():
        evidence = (
            f"Its variance is {ratios.text(j)} times that under a richer imputer "
            f"({f.p_text(ratios.pvalue[j])})."
        )
        status = ratios.status(j)
        yield f.found(
            "standard errors", terms[j], ratios.ratio[j], status, evidence, "overconfident", advice
        )
