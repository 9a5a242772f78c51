"""Checks of an analysis against its imputer: its terms, and its replicated estimates."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pmi._errors import counted, listing
from pmi._results import format_number
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.imputers._protocol import Unavailable
from pmi.inference._redraws import Redraws
from pmi.inference._term_check import Undeclared, derived_columns, find_gaps, imputed_rows

# With a smaller share of the rows imputed, even a wrong model can move an estimate only a little.
_FEW_ROWS = 0.05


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


def mending(contents: Contents, model: BoundAnalysis) -> str:
    """The advice for an imputer that does not reproduce the analyst's estimates."""
    imputer = contents.provenance.imputer
    if imputer and imputer.ridge:
        return f"Lower the imputer's ridge from {imputer.ridge:g}, and impute again."
    if model.for_impute and (not imputer or (imputer.is_built_in and not imputer.formulas)):
        modelled = contents.provenance.modelled
        has_all = modelled is not None and len(modelled) == contents.table.shape[1]
        ending = "." if has_all else ", with none of its columns excluded."
        return f"Use pmi.impute(table, {model.for_impute}){ending}"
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
        completed = format_number(np.nanmean(redraws.completed[:, j]), 3)
        simulated = format_number(np.nanmean(redraws.replicated[:, j]), 3)
        evidence = (
            f"The estimate is {completed} on completed tables and "
            f"{simulated} on the imputer's own replicates, "
            f"{abs(gap) / errors[j]:.1f} standard errors apart ({f.p_text(pvalue)})."
        )
        evidence += " The imputed cells pull it toward the second." * (status != "pass") + remarks
        advice = mending(contents, model)
        yield f.found(
            "replicated", model.names[j], gap / errors[j], status, evidence, "biased", advice
        )
    if not len(moving):
        raise Unavailable("No estimate differs between completed and replicated tables.")
