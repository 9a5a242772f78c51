"""The test methods by name, and which options each takes."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import TypedDict

import numpy as np

from pmi._errors import PmiError, check_choice, listing
from pmi._typing import Seed
from pmi.inference import _f_tests
from pmi.inference._evidence import Evidence
from pmi.inference._smi import satorra_bentler, smi, smi_on_mean_covariance
from pmi.inference._test_result import TestResult, result_of
from pmi.rules import _rubin, _spectrum
from pmi.rules._tails import f_tail

# Complete-data df below which SMI's large-sample law is worse than D1; see docs/tests.md.
_SMALL_SAMPLE = 150
# If imputing inflates one direction's variance so many times more than another's, both D1's
# small-sample df and the stacked likelihood ratio's r make a test conservative.
_UNEQUAL = 2.0

MEDIAN_P_NOTE = (
    "Median p-value: a heuristic with no guarantee of its size. When much is missing it can "
    "reject a true null several times too often."
)


class Options(TypedDict, total=False):
    """The options of the test methods; `pmi.nested_test` describes them."""

    dfcom: float | None
    df: str | None
    statistic: str | None
    riv: str | None
    rule: str | None
    spectrum: str | None
    reference: str | None
    draws: int | None
    rng: Seed


def _has_unequal_odds(evidence: Evidence) -> bool:
    if not evidence.varies or evidence.moments is None:
        return False
    inflation = 1 + _spectrum.shrunk(_rubin.odds(evidence.moments), evidence.m)
    return bool(inflation.max() > _UNEQUAL * inflation.min())


def _auto(evidence: Evidence, *, dfcom: float | None = None) -> TestResult:
    small = evidence.dfcom < _SMALL_SAMPLE or not evidence.varies
    single_wald = evidence.wald_only and evidence.k == 1
    if dfcom is None and _has_unequal_odds(evidence):
        result = smi_on_mean_covariance(evidence, evidence.dfcom)
    elif dfcom is not None or single_wald or (small and evidence.moments is not None):
        # For one parameter, these df make it the t test that `pool` reports.
        result = _f_tests.d1(evidence, df="barnard-rubin" if evidence.k == 1 else None, dfcom=dfcom)
    else:
        result = smi_on_mean_covariance(evidence) if evidence.wald_only else smi(evidence)
    return dataclasses.replace(
        result, notes=(f"Chosen by 'auto'. {result.notes[0]}", *result.notes[1:])
    )


def _median_p(evidence: Evidence, *, statistic: str | None = None) -> TestResult:
    values = evidence.each(statistic) / evidence.k
    pvalue = np.median([f_tail(value, evidence.k, math.inf) for value in values])
    notes = [MEDIAN_P_NOTE, f"From {evidence.describe(statistic)} statistics."]
    return result_of(evidence, "median-p", np.median(values), math.inf, pvalue, math.nan, notes)


_METHODS: dict[str, Callable[..., TestResult]] = {
    "auto": _auto,
    "smi": smi,
    **_f_tests.METHODS,
    "satorra-bentler": satorra_bentler,
    "median-p": _median_p,
}


def choose(method: str, options: Options) -> Callable[[Evidence], TestResult]:
    """Check a method and its options before any model is fitted."""
    check_choice("method", method, _METHODS)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in Options.__annotations__:
            raise PmiError(
                f"{name}= is no option. The options are {listing(Options.__annotations__, 20)}."
            )
        if name not in inspect.signature(_METHODS[method]).parameters:
            takers = [m for m, run in _METHODS.items() if name in inspect.signature(run).parameters]
            raise PmiError(
                f"{name}= does not apply to method {method!r}, only to {listing(takers, 4)}. "
                "Remove it, or choose such a method."
            )
    return lambda evidence: _METHODS[method](evidence, **given)
