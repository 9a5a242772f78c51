"""The result of Rubin's rules, and the Wald inference that can be drawn from it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from pmi._errors import PmiError, check_level, listing
from pmi._results import Result, frozen
from pmi._typing import Array
from pmi.inference import _binding, _hypotheses, _methods
from pmi.inference._estimates import Estimates, linearised, wald_evidence
from pmi.inference._hypotheses import Functions, Hypothesis
from pmi.inference._test_result import TestResult
from pmi.rules._rubin import finite_m_factor, moments
from pmi.rules._scalar import pooled_columns, wald_columns
from pmi.rules._tails import f_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Replacement:
    """A covariance in place of Rubin's, with each term's df, and perhaps another estimate."""

    covariance: Array
    df: Array
    note: str
    estimate: Array | None = None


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
    _replacement: Replacement | None = None

    @property
    def covariance(self) -> pd.DataFrame:
        """The total covariance: Ū + (1 + 1/m)B, unless `variance=` chose another."""
        total = self.within + finite_m_factor(self.m) * self.between
        total = total if self._replacement is None else self._replacement.covariance.copy()
        return pd.DataFrame(total, index=list(self.terms), columns=list(self.terms))

    def summary(self) -> pd.DataFrame:
        variances = np.diag(self.within), np.diag(self.between)
        columns = pooled_columns(
            self.estimate, *variances, self.m, self.dfcom, self.level, self._estimates.varies
        )
        if (other := self._replacement) is not None:
            columns |= wald_columns(self.estimate, np.diag(other.covariance), other.df, self.level)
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
        dfcom = self.dfcom if self._dfcom_given else None
        pooled = pooled_from(self._estimates.transformed(parsed), dfcom, self.level)
        return pooled if self._replacement is None else pooled._with(self._replaced_for(parsed))

    def plot(self) -> "Figure":
        """A forest of the estimates and their intervals."""
        from pmi.report import _figures, _result_plots

        table = self.summary()
        return _figures.shown(_result_plots.forest(table, self.level, ratios=self._exponentiated))

    def _noting(self, notes: Sequence[str]) -> "Pooled":
        """Add some notes, which outlast a change of variance."""
        return dataclasses.replace(self, notes=(*self.notes[:-1], *notes, self.notes[-1]))

    def _with(self, other: Replacement) -> "Pooled":
        estimate = self.estimate if other.estimate is None else frozen(other.estimate)
        note = f"{other.note} {100 * self.level:g}% intervals; riv and fmi are Rubin's."
        notes = (note, *self.notes[1:-1])  # Rubin's method and assumption no longer apply.
        return dataclasses.replace(self, estimate=estimate, notes=notes, _replacement=other)

    def _replaced_for(self, functions: Functions) -> Replacement:
        """By the delta method, with the fewest df of the terms that each function reads."""
        assert self._replacement is not None
        other, errors = self._replacement, np.diag(np.diag(self._replacement.covariance))
        values, slopes = linearised(functions.at, self.estimate, other.covariance)
        steps = np.sqrt(errors) * 1e-3
        reads = np.array([functions.at(self.estimate + step) != values for step in steps]).T
        df = np.where(reads, other.df, np.inf).min(axis=1)
        return Replacement(slopes @ slopes.T, df, other.note, values)

    def _replaced_test(self, hypothesis: Hypothesis) -> TestResult:
        parsed = _hypotheses.read(hypothesis, self.terms, self.estimate, equations=True)
        evidence, other = wald_evidence(self._estimates, parsed), self._replaced_for(parsed)
        assert other.estimate is not None
        statistic = other.estimate @ np.linalg.solve(other.covariance, other.estimate) / evidence.k
        df = float(other.df.min())
        result = _methods.choose("d1", {"dfcom": np.inf})(evidence)
        return dataclasses.replace(
            result,
            method="wald",
            statistic=float(statistic),
            df2=df,
            pvalue=f_tail(float(statistic), evidence.k, df),
            notes=(f"Wald test, with the fewest df of its terms. {other.note}", *evidence.notes),
        )

    def test(
        self, hypothesis: Hypothesis, *, method: str = "auto", **options: Unpack[_methods.Options]
    ) -> TestResult:
        """A Wald test of a linear or nonlinear hypothesis, by the methods of `pmi.nested_test`.

        Give text such as "x = z, w = 0" or "x / z = 1", a list of terms that are all zero, a dict
        of values by term, or a matrix or function whose results are zero under the hypothesis.
        """
        if self._replacement is not None:
            given = {"method": None if method == "auto" else method, **options}
            _binding.refuse_options("Rubin's variance, and not to another variance=", **given)
            return self._replaced_test(hypothesis)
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
