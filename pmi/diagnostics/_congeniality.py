"""Checks of an analysis against its imputer: terms, replicated estimates, and variances."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import counted, listing
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.imputers._protocol import Unavailable
from pmi.inference._redraws import Redraws
from pmi.inference._term_check import Undeclared, derived_columns, find_gaps
from pmi.inference._variances import robust_of
from pmi.rules._rubin import finite_m_factor

# With a smaller share of the rows imputed, even a wrong model can move an estimate only a little.
_FEW_ROWS = 0.05
# Variance ratios that move a 95% interval's coverage to about 92% and 89%, and to 98%.
_LOW, _TOO_LOW, _HIGH = 0.8, 2 / 3, 1.5


def terms(contents: Contents, model: BoundAnalysis) -> Iterator[Finding]:
    try:
        gaps = find_gaps(contents, model)
    except Undeclared as reason:
        raise Unavailable(reason) from None
    for gap in gaps:
        status = f.graded(fail=gap.severe, warn=True)
        evidence = gap.evidence.replace("It ", "The imputer ", 1)
        yield f.found("terms", gap.target, math.nan, status, evidence, gap.harm, gap.advice)
    if derived := derived_columns(contents, model.parts() or []):
        why = "Made by assign, so its terms are unknown. Write it in the formula instead."
        yield f.not_checked("terms", why, listing(derived))
    elif not gaps:
        evidence = "The imputer declares every column, term and cluster of the analysis."
        yield f.passed("terms", "", math.nan, evidence)


def imputed_rows(contents: Contents, model: BoundAnalysis) -> np.ndarray:
    """A mask of the rows in which a column of the analysis was imputed."""
    parts = model.parts()
    used = None if parts is None else {name for part in parts for name in part.columns}
    return contents.imputed_rows([c for c in contents.cells if used is None or str(c) in used])


def mending(contents: Contents, model: BoundAnalysis) -> str:
    """The advice for an imputer that does not reproduce the analyst's estimates."""
    imputer = contents.provenance.imputer
    if imputer and imputer.ridge:
        return f"Lower the imputer's ridge from {imputer.ridge:g}, and impute again."
    if model.for_impute and (not imputer or (imputer.is_built_in and not imputer.formulas)):
        return f"Use pmi.impute(table, {model.for_impute}), with none of its columns excluded."
    return "Give the imputer the analysis's terms and clusters, weaker priors, or another scale."


def replicated(contents: Contents, model: BoundAnalysis, redraws: Redraws) -> Iterator[Finding]:
    """A posterior predictive check of the analyst's own estimates (He and Zaslavsky 2012)."""
    if isinstance(redraws.replicated, str):
        raise Unavailable(redraws.replicated)
    differences = redraws.completed - redraws.replicated
    failed = int(np.isnan(differences[:, 0]).sum())
    differences = differences[~np.isnan(differences[:, 0])]
    errors = np.sqrt(np.diag(redraws.within + redraws.between))
    moving = np.flatnonzero((differences.std(axis=0) > 0) & (errors > 0))
    matters = imputed_rows(contents, model).mean() >= _FEW_ROWS
    remarks = f" The fits to {counted(failed, 'draw')} failed." * bool(failed)
    remarks += (
        " Draws were held to the range in use, where the formula is defined." * redraws.clipped
    )
    for j in moving:
        gap, spread = differences[:, j].mean(), differences[:, j].std(ddof=1)
        # A normal tail, since a count of a few hundred draws could not reach an adjusted level.
        pvalue = f.adjusted(
            2 * special.stdtr(len(differences) - 1, -abs(gap) / spread), len(moving)
        )
        status = f.graded(fail=pvalue < f.SUSPECT and matters, warn=pvalue < 0.05)
        evidence = (
            f"The estimate is {np.nanmean(redraws.completed[:, j]):.3g} on completed tables and "
            f"{np.nanmean(redraws.replicated[:, j]):.3g} on the imputer's own replicates, "
            f"{abs(gap) / errors[j]:.1f} standard errors apart ({f.p_text(pvalue)})."
        )
        evidence += " The imputed cells pull it toward the second." * (status != "pass") + remarks
        advice = mending(contents, model)
        yield f.found(
            "replicated", model.names[j], gap / errors[j], status, evidence, "biased", advice
        )
    if not len(moving):
        raise Unavailable("No estimate differs between completed and replicated tables.")


def variance_table(model: BoundAnalysis, redraws: Redraws) -> pd.DataFrame:
    """Both variances are those of an estimate from m imputations, found from all the draws."""
    k, robust = model.reported, robust_of(redraws, model.m)
    rubin = np.diag(redraws.within + finite_m_factor(model.m) * redraws.between)[:k]
    variances = np.diag(robust.covariance)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(variances > 0, rubin / variances, np.nan)
        # Rubin's variance has the Monte Carlo error of B.
        noise = 2 / len(redraws.completed) * (np.diag(redraws.between)[:k] / rubin) ** 2
        error = ratio * np.sqrt((robust.error / variances) ** 2 + noise)
    columns = {"rubin": rubin, "robust": variances, "ratio": ratio, "ratio_error": error}
    return pd.DataFrame(columns, index=pd.Index(model.names[:k], name="term"))


def variances(table: pd.DataFrame, units: int) -> Iterator[Finding]:
    for term, ratio, error in zip(table.index, table.ratio, table.ratio_error, strict=True):
        if not ratio > 0:
            yield f.not_checked("variance", "Its robust variance is lost in noise.", term)
            continue
        # A sandwich that is too small has a small error too, so a high ratio is judged by the
        # error that a sum of this many normal squares would have, at least.
        spread = max(error / ratio, math.sqrt(2 / (units - 1)))
        pvalue = f.adjusted(
            2 * special.stdtr(units - 1, -abs(math.log(ratio)) / spread), len(table)
        )
        status = f.graded(
            fail=pvalue < f.SUSPECT and ratio < _TOO_LOW,
            warn=pvalue < (0.05 if ratio < 1 else f.SUSPECT) and not _LOW < ratio < _HIGH,
        )
        evidence = (
            f"Rubin's variance is {ratio:.2f} ± {error:.2f} times the robust one "
            f"({f.p_text(pvalue)})."
        )
        harm = "overconfident" if ratio < 1 else "conservative"
        advice = "Use pmi.pool(..., variance='robust'), or mend the imputer."
        yield f.found("variance", term, ratio, status, evidence, harm, advice)


def meant_variances(table: pd.DataFrame) -> Iterator[Finding]:
    """A reference-based imputer disagrees with the analysis on purpose."""
    for term, ratio in table.ratio.items():
        evidence = (
            f"The information-anchored variance is {ratio:.2f} times the frequentist one. "
            "Reference-based imputation means them to differ, so say which one you report."
        )
        yield f.passed("variance", term, ratio, evidence)
