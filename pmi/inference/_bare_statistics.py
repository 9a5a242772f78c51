"""Tests from nothing but each imputation's test statistic or p-value."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pmi._errors import PmiError, check_choice, check_count, listing, warn
from pmi._typing import Array
from pmi.inference import _binding, _f_tests
from pmi.inference._evidence import Evidence
from pmi.inference._methods import MEDIAN_P_NOTE
from pmi.inference._pool import number_array
from pmi.inference._test_result import TestResult
from pmi.rules._stacked import Device
from pmi.rules._tails import f_tail


class _Statistics(Evidence):
    def __init__(self, chi_squares: Array, k: int, kind: str) -> None:
        self.label, self.k, self.m = f"given {kind} statistics", k, len(chi_squares)
        self._chi_squares, self._kind = chi_squares, kind

    def device(self, statistic: str | None) -> Device:
        return lambda stack: float(self._chi_squares[stack[0]])

    def describe(self, statistic: str | None) -> str:
        return self._kind


def pool_statistics(
    statistics: ArrayLike,
    df1: int | None = None,
    *,
    kind: str = "chi2",
    df2: float | None = None,
) -> TestResult:
    """D2, from one "chi2", "f" or "z" statistic for each imputation.

    `df1` is the statistic's df, which a z does not need. An F becomes the chi-square `df1` * F or,
    if its denominator `df2` is given, the chi-square with the same p-value.

    Examples
    --------
    >>> import pmi
    >>> round(pmi.pool_statistics([24.9, 18.1, 21.4, 30.0, 16.7], 4).statistic, 3)
    3.611
    """
    check_choice("kind", kind, ("chi2", "f", "z"))
    values = _one_each("statistics", statistics, -math.inf if kind == "z" else 0, math.inf)
    if kind != "f":
        _binding.refuse_options("kind='f'", df2=df2)
    if kind == "z" and df1 not in (None, 1):
        raise PmiError(f"A z statistic has df1 = 1, not {df1}. Remove it.")
    k = 1 if kind == "z" else check_count("df1", df1, 1)
    chi_squares = {"chi2": values, "f": k * values, "z": values**2}[kind]
    if df2 is not None:
        tails = [f_tail(value, k, _binding.check_dfcom(df2)) for value in values]
        chi_squares = special.chdtri(k, tails)
    result = _f_tests.d2(
        _Statistics(chi_squares, k, {"chi2": "chi-square", "f": "F", "z": "z"}[kind])
    )
    if values.min() < 0 < values.max():
        note = (
            "The z statistics differ in sign, which D2 cannot see, so it may overstate the "
            "evidence. Prefer pmi.pool_estimates(z, [1] * m)."
        )
        warn(note)
        return dataclasses.replace(result, notes=(note, *result.notes))
    return result


def median_p(pvalues: ArrayLike) -> TestResult:
    """The median of the imputations' p-values. It is a heuristic, and has no statistic or df."""
    values = _one_each("pvalues", pvalues, 0, 1)
    return TestResult(
        hypothesis="given p-values",
        method="median-p",
        statistic=math.nan,
        df1=0,
        df2=math.nan,
        pvalue=float(np.median(values)),
        riv=math.nan,
        m=len(values),
        notes=(MEDIAN_P_NOTE,),
    )


def _one_each(name: str, given: ArrayLike, low: float, high: float) -> Array:
    values = number_array(name, given)
    if values.ndim != 1:
        raise PmiError(f"{name} has shape {values.shape}. Give one number for each imputation.")
    _binding.check_several(len(values))
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= low) & (values <= high)))):
        raise PmiError(
            f"{name} holds {listing(values[bad])} for imputation {listing(bad + 1)}, which is "
            "impossible. Mend those tests."
        )
    return values
