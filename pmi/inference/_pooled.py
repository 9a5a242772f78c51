"""The result of Rubin's rules, and the Wald inference that can be drawn from it."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pmi._errors import PmiError, check_level, listing
from pmi._results import Result, frozen
from pmi._typing import Array
from pmi.inference import _binding, _hypotheses, _methods
from pmi.inference._estimates import Estimates, wald_evidence
from pmi.inference._hypotheses import Hypothesis
from pmi.inference._test_result import TestResult
from pmi.rules._rubin import finite_m_factor, moments
from pmi.rules._scalar import pooled_columns


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Result):
    """Pooled estimates, with their covariance `within` and `between` imputations.

    `summary()` has a row for each term: estimate, std_error, statistic, df, pvalue, ci_low,
    ci_high, riv (relative increase in variance) and fmi (fraction of missing information).
    """

    analysis: str
    terms: tuple[str, ...]
    estimate: Array
    within: Array
    between: Array
    m: int
    dfcom: float
    level: float
    notes: tuple[str, ...]
    _estimates: Estimates
    _dfcom_given: bool
    _exponentiated: bool = False

    @property
    def covariance(self) -> pd.DataFrame:
        """The total covariance, Ū + (1 + 1/m)B."""
        total = self.within + finite_m_factor(self.m) * self.between
        return pd.DataFrame(total, index=list(self.terms), columns=list(self.terms))

    def summary(self) -> pd.DataFrame:
        variances = np.diag(self.within), np.diag(self.between)
        columns = pooled_columns(
            self.estimate, *variances, self.m, self.dfcom, self.level, self._estimates.varies
        )
        table = pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))
        if self._exponentiated:
            with np.errstate(over="ignore"):
                table[["estimate", "ci_low", "ci_high"]] = np.exp(
                    table[["estimate", "ci_low", "ci_high"]]
                )
            table = table.rename(columns={"std_error": "log_std_error"})
        return table

    def exp(self) -> "Pooled":
        """The same result with a table of odds, rate or hazard ratios: pooled, then exponentiated.

        Only the table changes. The fields, `contrast` and `test` stay on the log scale.
        """
        if self._exponentiated:
            raise PmiError("This table is exponentiated already. Call exp() once.")
        note = "Estimates and intervals are pooled on the log scale, then exponentiated."
        return dataclasses.replace(self, _exponentiated=True, notes=(note, *self.notes))

    def contrast(self, functions: Hypothesis) -> "Pooled":
        """Pool linear or nonlinear functions of the parameters.

        Give text such as "x - z" or "-x / (2 * I(x ** 2))", a list of such, a dict of them by
        label, a matrix with a column for each term, or a function of a Series of the parameters.
        """
        parsed = _hypotheses.read(functions, self.terms, self.estimate, equations=False)
        return pooled_from(
            self._estimates.transformed(parsed),
            self.dfcom if self._dfcom_given else None,
            self.level,
        )

    def test(
        self, hypothesis: Hypothesis, *, method: str = "auto", **options: Unpack[_methods.Options]
    ) -> TestResult:
        """A Wald test of a linear or nonlinear hypothesis, by the methods of `pmi.nested_test`.

        Give text such as "x = z, w = 0" or "x / z = 1", a list of terms that are all zero, a dict
        of values by term, or a matrix or function whose results are zero under the hypothesis.
        """
        if method == "auto" and self._dfcom_given and options.get("dfcom") is None:
            options["dfcom"] = self.dfcom
        run = _methods.choose(method, options)
        parsed = _hypotheses.read(hypothesis, self.terms, self.estimate, equations=True)
        return run(wald_evidence(self._estimates, parsed))

    def _title(self) -> str:
        return f"Pooled over {self.m} imputations: {self.analysis}"

    def _fields(self) -> dict[str, Any]:
        return {
            "analysis": self.analysis,
            "m": self.m,
            "dfcom": self.dfcom,
            "level": self.level,
            "exponentiated": self._exponentiated,
            "terms": self.summary(),
        }


def pooled_from(estimates: Estimates, dfcom: float | None, level: float) -> Pooled:
    level = check_level(level)
    if not estimates.terms:
        raise PmiError(f"{estimates.label} has no parameter to pool. Add a term.")
    if dfcom is not None:
        estimates = dataclasses.replace(estimates, dfcom=_binding.check_dfcom(dfcom))
    pooled = moments(estimates.values, estimates.covariances)
    notes = [method_note(estimates.dfcom, level, estimates.varies), *estimates.notes]
    if (fixed := np.diag(pooled.within) == 0).any():
        notes.append(
            f"Fixed, with no variance to test: {listing(np.array(estimates.terms)[fixed], 20)}."
        )
    return Pooled(
        analysis=estimates.label,
        terms=estimates.terms,
        estimate=frozen(pooled.mean),
        within=frozen(pooled.within),
        between=frozen(pooled.between),
        m=pooled.m,
        dfcom=estimates.dfcom,
        level=level,
        notes=(*notes, _binding.ASSUMPTION),
        _estimates=estimates,
        _dfcom_given=dfcom is not None,
    )


def method_note(dfcom: float, level: float, varies: bool) -> str:
    method = _binding.dfcom_note("Barnard-Rubin", dfcom)
    if not varies:
        method = "No cell of this analysis was imputed: these are the complete-data results."
    return f"Rubin's rules, {100 * level:g}% intervals. {method}"
