"""Without a posterior: do the analyst's coefficients differ between complete and imputed rows?"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pmi._errors import PmiError
from pmi._linalg import is_positive_definite
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._congeniality import mending
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._regressions import Matrices, least_squares
from pmi.imputers._protocol import Unavailable
from pmi.inference._term_check import imputed_rows

_MOST_IMPUTATIONS = 50
_LIMIT = "They also differ, with no fault, if being complete depends on the response."


def imputed_against_complete(contents: Contents, model: BoundAnalysis) -> Iterator[Finding]:
    """A score test on the imputed rows. Its variance is that of complete data, which is ample."""
    imputed, k = imputed_rows(contents, model), model.reported
    if model.units() is not None:
        raise Unavailable("The rows are clustered, so the two groups are not independent.")
    if min(imputed.sum(), (~imputed).sum()) < 5 * len(model.names):
        raise Unavailable("Too few rows are complete, or too few imputed, to compare them.")
    if _depends_on_response(contents, model, imputed):
        raise Unavailable(
            "Being complete depends on the response, so the two groups of rows should differ."
        )
    pulls, informations = [], []
    for i in range(min(contents.m, _MOST_IMPUTATIONS)):
        try:
            scores = model.row_scores(model.fit((i,)).estimates, i)
        except PmiError as reason:
            raise Unavailable(reason) from None
        pulls.append(scores[imputed].sum(axis=0))
        informations.append([scores[rows].T @ scores[rows] for rows in (imputed, ~imputed)])
    if not all(map(is_positive_definite, groups := np.mean(informations, axis=0))):
        raise Unavailable("A term does not vary within the complete rows, or the imputed ones.")
    covariance, shown = np.linalg.inv(groups).sum(axis=0), model.basis[:k]
    differences = np.array(pulls) @ (shown @ covariance).T
    variances = np.diag(shown @ covariance @ shown.T) + differences.var(axis=0) / len(pulls)
    for name, gap, error in zip(
        model.names, differences.mean(axis=0), np.sqrt(variances), strict=False
    ):
        pvalue = f.adjusted(2 * special.ndtr(-abs(gap) / error), k)
        status = f.graded(fail=False, warn=pvalue < 0.05)
        evidence = (
            f"The coefficient is about {abs(gap):.3g} {'higher' if gap > 0 else 'lower'} in the "
            f"imputed rows than in the complete ones ({f.p_text(pvalue)})."
        )
        evidence += f" {_LIMIT}" * (status != "pass")
        advice = mending(contents, model)
        yield f.found("imputed rows", name, gap / error, status, evidence, "biased", advice)


def _depends_on_response(contents: Contents, model: BoundAnalysis, imputed: Array) -> bool:
    """Given the predictors with no imputed cell. It shows only if the response has none."""
    matrices, parts = Matrices(contents), model.parts() or []
    roles = {name: part.role for part in parts for name in part.columns}
    whole = [name for name in matrices.names if name not in contents.cells]
    responses = [name for name in whole if roles.get(str(name)) == "response"]
    if not responses:
        return False
    own = matrices.of(responses, 0)[:, 1:]
    others = matrices.of([name for name in whole if roles.get(str(name)) == "term"], 0)
    estimates, errors = least_squares(np.hstack([own, others]), 1.0 * imputed[matrices.rows])
    return bool((np.abs(estimates) > 2.5 * errors)[: own.shape[1]].any())
