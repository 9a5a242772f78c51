"""The stacked multiple imputation test of Chan (2022)."""

import math

import numpy as np

from pmi._errors import PmiError, check_choice, check_count
from pmi._random import resolve_seed
from pmi._typing import Seed
from pmi.inference._evidence import Evidence
from pmi.inference._test_result import TestResult, result_of
from pmi.rules import _combine, _corrections, _df, _references, _rubin, _spectrum, _stacked
from pmi.rules._tails import f_tail

_LAW = (
    "The p-value is from a large-sample law that allows unequal missing information; "
    "df2 only describes it."
)
_APPROXIMATIONS = {
    "t1": "a chi-square (T1), which assumes equal missing information and a very large m",
    "t2": "an F (T2), which assumes equal missing information",
    "t3": "a shifted chi-square (T3), which assumes a very large m",
}


def smi(
    evidence: Evidence,
    *,
    statistic: str | None = None,
    rule: str = "jackknife",
    spectrum: str | None = None,
    reference: str = "t4",
    draws: int | None = None,
    rng: Seed = None,
) -> TestResult:
    _check_options(evidence.m, rule, spectrum, reference, draws, rng)
    k, m = evidence.k, evidence.m
    contrasts = _stacked.contrasts(evidence.device(statistic), rule, m)
    mean = max(float(contrasts.mean()) / k, 0.0)
    riv = _rubin.finite_m_factor(m) * mean
    value = _combine.deflated(evidence.stacked(statistic), riv, k)
    title = f"SMI: stacked {evidence.describe(statistic)} test, {rule} rule"
    notes = ["The estimate of r was negative, and is taken as 0."] if contrasts.mean() < 0 else []

    if reference in _APPROXIMATIONS:
        df2 = _df.li_raghunathan_rubin(riv, k, m) if reference == "t2" else math.inf
        pvalue = f_tail(value, k, df2)
        if reference == "t3":
            variance = float(_spectrum.variance_of_odds(contrasts, k, m))
            pvalue = _references.shifted_chi_square_tail(value, k, mean, variance)
        notes.insert(0, f"{title}, referred to {_APPROXIMATIONS[reference]}.")
        return result_of(evidence, "smi", value, df2, pvalue, riv, notes)

    if spectrum == "moments":
        odds = _spectrum.from_moments(contrasts, k)
    else:
        odds = _spectrum.shrunk(evidence.eigenvalues(statistic), m)
    if draws is None:
        pvalue = _references.limit_tail(value, odds, m)
    else:
        seed = resolve_seed(rng)
        pvalue = _references.simulated_tail(value, odds, m, draws, np.random.default_rng(seed))
        notes.append(f"The p-value is simulated from {draws:,} draws, with seed {seed}.")
    notes.insert(0, f"{title}, {spectrum or 'shrunk'} spectrum. {_LAW}")
    if 1 + riv > 2 * (1 + _rubin.finite_m_factor(m) * odds.mean()):
        notes.append(
            "This r is far above that of the estimates, as happens when the null is far from true: "
            "the p-value is then too large, and r is no measure of missing information."
        )
    df2 = _references.nearest_df(odds, m)
    return result_of(evidence, "smi", value, df2, pvalue, riv, notes, odds)


def smi_on_mean_covariance(evidence: Evidence, dfcom: float = math.inf) -> TestResult:
    """SMI for Wald statistics that all use Ū: that is, D1's statistic against the limit law.

    With each stack's own covariance, a large effect would inflate r and cost power.
    """
    evidence.device("wald")  # Says why, if there is no covariance.
    pooled, m = evidence.moments, evidence.m
    assert pooled is not None
    odds = _spectrum.shrunk(_rubin.odds(pooled), m)
    riv = _rubin.finite_m_factor(m) * float(odds.mean())
    value = _combine.wald_within(pooled, riv)
    note = f"SMI: Wald test on the mean covariance, shrunk spectrum. {_LAW}"
    df, df2 = math.inf, _references.nearest_df(odds, m)
    if math.isfinite(dfcom):
        df = _df.observed(dfcom)
        df2, note = 1 / (1 / df + 1 / df2), f"{note} It allows for {dfcom:g} complete-data df."
    pvalue = _references.limit_tail(value, odds, m, df)
    return result_of(evidence, "smi", value, df2, pvalue, riv, [note], odds)


def _check_options(
    m: int, rule: str, spectrum: str | None, reference: str, draws: int | None, rng: Seed
) -> None:
    check_choice("rule", rule, _stacked.RULES)
    check_choice("reference", reference, (*_APPROXIMATIONS, "t4"))
    if spectrum is not None:
        check_choice("spectrum", spectrum, _spectrum.SPECTRA)
    if draws is not None:
        check_count("draws", draws, 100)
    if reference != "t4" and (spectrum is not None or draws is not None):
        raise PmiError("spectrum= and draws= apply only to reference='t4'. Remove them.")
    if rng is not None and draws is None:
        raise PmiError("The p-value is exact, so rng= does not apply. Add draws= to simulate it.")
    if reference == "t3" and m < 3:
        raise PmiError("reference='t3' needs at least 3 imputations. Use more, or 't4'.")


def satorra_bentler(evidence: Evidence) -> TestResult:
    """The stacked likelihood ratio, scaled and shifted to the mean and variance of a χ²(k)."""
    k, m = evidence.k, evidence.m
    ratio, odds = evidence.stacked("lr"), _spectrum.shrunk(evidence.eigenvalues("lr"), m)
    rivs = _rubin.finite_m_factor(m) * odds
    value = _corrections.two_moments_matched(ratio, 1 + rivs) / k
    note = (
        "Satorra-Bentler: the stacked likelihood ratio, scaled and shifted, against a chi-square. "
        "It takes the odds as known, so it rejects too often unless m is large."
    )
    pvalue = f_tail(value, k, math.inf)
    return result_of(
        evidence, "satorra-bentler", value, math.inf, pvalue, rivs.mean(), [note], odds
    )
