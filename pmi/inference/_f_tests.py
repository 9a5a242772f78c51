"""Tests with an F reference, each composed of a combining rule, an estimate of r, and a df.

The eleven of Table A.2 in the supplement to Chan and Meng (2022) are rows of `_TABLE_A2`, and D1,
D3 and D4 are other names for some of them.
"""

import dataclasses
import math
from collections.abc import Callable

from pmi._errors import PmiError, check_choice, warn
from pmi.inference._binding import check_dfcom, dfcom_note
from pmi.inference._evidence import Evidence
from pmi.inference._test_result import TestResult, result_of
from pmi.rules import _combine, _df, _riv
from pmi.rules._rubin import Moments
from pmi.rules._tails import f_tail

# Beyond this ratio of variances a nominal 5% test of two parameters rejects 9% of the time.
_UNDERSTATED = 1.25


def _moments(evidence: Evidence) -> Moments:
    evidence.device("wald")  # Says why, if there are none.
    assert evidence.moments is not None
    return evidence.moments


type _Rule = Callable[[Evidence, float], float]
type _Estimator = Callable[[Evidence], tuple[float, int]]
"""Gives r, and the number of dimensions that it averages over."""

_RULES: dict[str, _Rule] = {
    "total": lambda e, r: _combine.wald_total(_moments(e)),
    "within": lambda e, r: _combine.wald_within(_moments(e), r),
    "mean Wald": lambda e, r: _combine.mean_statistic_unbiased(e.each("wald").mean(), r, e.k, e.m),
    "averaged": lambda e, r: _combine.deflated(e.at_mean_estimates(), r, e.k),
    "averaged+": lambda e, r: max(_combine.deflated(e.at_mean_estimates(), r, e.k), 0.0),
    "stacked": lambda e, r: _combine.deflated(e.stacked("lr"), r, e.k),
}


def _from_gap(evidence: Evidence, common: float) -> tuple[float, int]:
    gap = float((evidence.each("lr") - common).mean())
    return _riv.from_likelihood_gap(gap, evidence.k, evidence.m), evidence.k


def _robust(evidence: Evidence) -> tuple[float, int]:
    gap, parameters = evidence.full_model_gap()
    return _riv.from_likelihood_gap(gap, parameters, evidence.m), parameters


def _positive(name: str) -> _Estimator:
    return lambda e: (max(_ESTIMATORS[name](e)[0], 0.0), e.k)


_ESTIMATORS: dict[str, _Estimator] = {
    "covariances": lambda e: (_riv.from_covariances(_moments(e)), e.k),
    "statistics": lambda e: (_riv.from_statistics(e.each("wald"), e.k), e.k),
    "roots": lambda e: (_riv.from_root_statistics(e.each("wald")), e.k),
    "averaged": lambda e: _from_gap(e, e.at_mean_estimates()),
    "averaged+": _positive("averaged"),
    "raw": lambda e: _from_gap(e, e.stacked("lr")),
    "positive": _positive("raw"),
    "robust": _robust,
}

_LRR, _LMRR, _CHAN_MENG = "li-raghunathan-rubin", "li-meng-raghunathan-rubin", "chan-meng"
_LARGE_SAMPLE_DF = {
    _LRR: _df.li_raghunathan_rubin,
    _LMRR: _df.li_meng_raghunathan_rubin,
    _CHAN_MENG: _df.chan_meng,
}
_SMALL_SAMPLE_DF = ("reiter", "barnard-rubin", "raghunathan")


@dataclasses.dataclass(frozen=True)
class _Recipe:
    title: str
    rule: _Rule
    estimator: _Estimator
    df: str


def _row(title: str, rule: str, estimator: str, df: str) -> _Recipe:
    return _Recipe(title, _RULES[rule], _ESTIMATORS[estimator], df)


_TABLE_A2 = {
    "wt-1": _row("Wald test on the total covariance", "total", "covariances", _LRR),
    "wt-2": _row("pooled Wald test", "within", "covariances", _LRR),
    "wt-3": _row("pooled Wald test, r from the statistics", "within", "statistics", _LMRR),
    "wt-4": _row("pooled Wald test, r from their roots", "within", "roots", _LMRR),
    "wt-5": _row("mean Wald statistic, r from the statistics", "mean Wald", "statistics", _LMRR),
    "wt-6": _row("mean Wald statistic, r from their roots", "mean Wald", "roots", _LMRR),
    "lrt-1": _row("Meng and Rubin's likelihood-ratio test", "averaged", "averaged", _LRR),
    "lrt-2": _row("stacked likelihood-ratio test, positive r", "stacked", "positive", _CHAN_MENG),
    "lrt-3": _row("stacked likelihood-ratio test, robust r", "stacked", "robust", _CHAN_MENG),
    "lrt-4": _row("Meng and Rubin's test, cut off at 0", "averaged+", "averaged+", _LRR),
    "lrt-5": _row("stacked likelihood-ratio test, raw r", "stacked", "raw", _CHAN_MENG),
}


def _warned(message: str) -> str:
    warn(message)
    return message


def _denominator_df(
    evidence: Evidence, recipe: _Recipe, df: str | None, dfcom: float | None, r: float, size: int
) -> tuple[float, str]:
    """The df, and a note on them."""
    df = recipe.df if df is None else df
    check_choice("df", df, (*_LARGE_SAMPLE_DF, *_SMALL_SAMPLE_DF))
    m = evidence.m
    if df in _LARGE_SAMPLE_DF:
        if dfcom is not None:
            raise PmiError(
                f"dfcom= does not apply to the large-sample df {df!r}. "
                "Remove it, or add df='reiter' or df='barnard-rubin'."
            )
        return _LARGE_SAMPLE_DF[df](r, size, m), f"Large-sample df ({df.title()})."
    dfcom = evidence.dfcom if dfcom is None else check_dfcom(dfcom)
    if not evidence.varies:
        return dfcom, "No cell of these models was imputed: this is the complete-data test."
    own = _LRR if df == "reiter" or recipe.df == "reiter" else recipe.df
    own = _CHAN_MENG if size == 1 and df == "barnard-rubin" else own  # Rubin's own scalar df.
    r = max(r, 0.0)
    if df == "raghunathan":
        return _df.barnard_rubin(r, m, dfcom), dfcom_note("Raghunathan's", dfcom)
    limited = _df.limited(_LARGE_SAMPLE_DF[own](r, size, m), r, dfcom)
    if df == "barnard-rubin" or math.isinf(dfcom):
        return limited, dfcom_note("Barnard-Rubin", dfcom)
    if (reiter := _df.reiter(r, size, m, dfcom)) is not None:
        return reiter, dfcom_note("Reiter's", dfcom)
    return limited, _warned(
        f"Reiter's df are undefined for k = {size}, m = {m} and {dfcom:g} complete-data df, so "
        "the large-sample df are limited as Barnard and Rubin's are. "
        + ("Use more imputations." if size * (m - 1) <= 4 else "The p-value is rough.")
    )


def _cautions(evidence: Evidence, recipe: _Recipe, statistic: float, r: float) -> list[str]:
    if recipe.rule in (_RULES["averaged"], _RULES["averaged+"]):
        if statistic < 0 or not 0 <= r <= 10:
            message = (
                f"D3 gave a statistic of {statistic:.3g} with r = {r:.3g}. It depends on how the "
                "model is parametrised, and has broken down here. Use method='smi' or 'd4'."
            )
            return [_warned(message)]
    elif r < 0:
        return [_warned(f"The raw r is negative ({r:.3g}). Use riv='positive' or 'robust'.")]
    elif statistic < 0:
        return ["The statistic is negative, as this rule's can be when there is no evidence."]
    if recipe.estimator is _robust:
        tested = _ESTIMATORS["raw" if evidence.moments is None else "covariances"](evidence)[0]
        if 1 + tested > _UNDERSTATED * (1 + r):
            message = (
                f"The tested parameters lack more information (r = {tested:.2f}) than the average "
                f"that robust D4 uses (r = {r:.2f}), so its p-value is too small. Use method='smi'."
            )
            return [_warned(message)]
    return []


def _run(
    evidence: Evidence, method: str, recipe: _Recipe, df: str | None, dfcom: float | None
) -> TestResult:
    r, size = recipe.estimator(evidence)
    statistic = recipe.rule(evidence, r)
    df2, df_note = _denominator_df(evidence, recipe, df, dfcom, r, size)
    among = "all the" if recipe.estimator is _robust else "the tested"
    notes = [
        f"{method.upper()}: {recipe.title}.",
        df_note,
        *_cautions(evidence, recipe, statistic, r),
        f"Assumes equal fractions of missing information in {among} parameters.",
    ]
    pvalue = f_tail(statistic, evidence.k, df2)
    return result_of(evidence, method, statistic, df2, pvalue, r, notes)


def d1(evidence: Evidence, *, df: str | None = None, dfcom: float | None = None) -> TestResult:
    return _run(evidence, "d1", dataclasses.replace(_TABLE_A2["wt-2"], df="reiter"), df, dfcom)


def d2(
    evidence: Evidence,
    *,
    statistic: str | None = None,
    df: str | None = None,
    dfcom: float | None = None,
) -> TestResult:
    chosen = statistic or ("wald" if evidence.moments is not None else None)
    statistics = evidence.each(chosen)
    recipe = _Recipe(
        f"pooled {evidence.describe(chosen)} statistics, a rough test",
        lambda e, r: _combine.mean_statistic(statistics.mean(), r, e.k, e.m),
        lambda e: (_riv.from_root_statistics(statistics), e.k),
        _LMRR,
    )
    return _run(evidence, "d2", recipe, df, dfcom)


def d4(
    evidence: Evidence, *, riv: str = "robust", df: str | None = None, dfcom: float | None = None
) -> TestResult:
    rows = {"robust": "lrt-3", "positive": "lrt-2", "raw": "lrt-5"}
    check_choice("riv", riv, rows)
    return _run(evidence, "d4", _TABLE_A2[rows[riv]], df, dfcom)


def _named(method: str, row: str) -> Callable[..., TestResult]:
    def run(evidence: Evidence, *, df: str | None = None, dfcom: float | None = None) -> TestResult:
        return _run(evidence, method, _TABLE_A2[row], df, dfcom)

    return run


METHODS: dict[str, Callable[..., TestResult]] = {
    "d1": d1,
    "d2": d2,
    "d3": _named("d3", "lrt-1"),
    "d4": d4,
    **{row: _named(row, row) for row in _TABLE_A2},
}
