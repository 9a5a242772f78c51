"""D1 to D4: each a combining rule, an estimate of r, and an F reference."""

import math

import numpy as np

from pmi._errors import check_choice, warn
from pmi.analyses._protocol import BoundAnalysis
from pmi.inference import _binding
from pmi.inference._comparison import STATISTICS, Comparison
from pmi.inference._test_result import TestResult
from pmi.rules import _combine, _df, _riv
from pmi.rules._tails import f_tail

_EQUAL_ODDS = "Assumes equal fractions of missing information in the tested parameters."
# Beyond this ratio of variances a nominal 5% test of two parameters rejects 9% of the time.
_UNDERSTATED = 1.25


def _result(
    comparison: Comparison, method: str, statistic: float, riv: float, df2: float, *notes: str
) -> TestResult:
    return TestResult(
        hypothesis=comparison.label,
        method=method,
        statistic=float(statistic),
        df1=comparison.k,
        df2=float(df2),
        pvalue=f_tail(statistic, comparison.k, df2),
        riv=float(riv),
        m=comparison.m,
        notes=(*notes, _binding.ASSUMPTION),
    )


def _warned(message: str) -> str:
    warn(message)
    return message


def d1(comparison: Comparison, *, dfcom: float | None = None) -> TestResult:
    k, m = comparison.k, comparison.m
    dfcom = _binding.choose_dfcom(dfcom, comparison.full)
    riv = _riv.from_covariances(comparison.moments)
    df2, note = _df.li_raghunathan_rubin(riv, k, m), _binding.dfcom_note("Reiter's", dfcom)
    if not comparison.full.varies:
        df2, note = dfcom, "No cell of these models was imputed: this is the complete-data test."
    elif math.isfinite(dfcom) and (small_sample := _df.reiter(riv, k, m, dfcom)) is not None:
        df2 = small_sample
    elif math.isfinite(dfcom):
        df2 = _df.limited(df2, riv, dfcom)
        note = _warned(
            f"Reiter's df are undefined for k = {k}, m = {m} and {dfcom:g} complete-data df, so "
            "the large-sample df are limited as Barnard and Rubin's are. "
            + ("Use more imputations." if k * (m - 1) <= 4 else "The p-value is rough.")
        )
    statistic = _combine.wald_within(comparison.moments, riv)
    return _result(
        comparison, "d1", statistic, riv, df2, "D1: pooled Wald test.", note, _EQUAL_ODDS
    )


def d2(comparison: Comparison, *, statistic: str = "wald") -> TestResult:
    check_choice("statistic", statistic, STATISTICS)
    k, m, device = comparison.k, comparison.m, comparison.device(statistic)
    statistics = np.array([device((i,)) for i in range(m)])
    riv = _riv.from_root_statistics(statistics)
    value = _combine.mean_statistic(statistics.mean(), riv, k, m)
    notes = [f"D2: pooled {STATISTICS[statistic]} statistics; a rough, large-sample test."]
    if value < 0:
        notes.append("The statistic is negative, as D2 can be when there is no evidence.")
    df2 = _df.li_meng_raghunathan_rubin(riv, k, m)
    return _result(comparison, "d2", value, riv, df2, *notes, _EQUAL_ODDS)


def _log_likelihoods(model: BoundAnalysis) -> tuple[float, float]:
    """The mean of the separate maxima, and the mean at the average of the estimates."""
    fits = model.fit_each()
    separate = float(np.mean([fit.log_likelihood for fit in fits]))
    if not model.varies:
        return separate, separate
    average = np.mean([fit.estimates for fit in fits], axis=0)
    return separate, model.derivatives(average, model.everything).value


def d3(comparison: Comparison) -> TestResult:
    k, m = comparison.k, comparison.m
    separate, common = 2 * np.subtract(
        _log_likelihoods(comparison.full), _log_likelihoods(comparison.null)
    )
    riv = _riv.from_likelihood_gap(float(separate - common), k, m)
    statistic = _combine.deflated(common, riv, k)
    notes = ["D3: Meng and Rubin's large-sample likelihood-ratio test.", _EQUAL_ODDS]
    if statistic < 0 or not 0 <= riv <= 10:
        notes.append(
            _warned(
                f"D3 gave a statistic of {statistic:.3g} with r = {riv:.3g}. It depends on how the "
                "model is parametrised, and has broken down here. Use method='smi' or 'd4'."
            )
        )
    return _result(comparison, "d3", statistic, riv, _df.li_raghunathan_rubin(riv, k, m), *notes)


def stacking_gap(model: BoundAnalysis) -> float:
    """δ̄ − δ̂: twice the log-likelihood that a common estimate costs the m imputations."""
    separate = np.array([fit.log_likelihood for fit in model.fit_each()])
    return max(2 * float(np.mean(separate - model.fit(model.everything).log_likelihood)), 0.0)


def d4(comparison: Comparison, *, riv: str = "robust") -> TestResult:
    check_choice("riv", riv, ("robust", "positive", "raw"))
    k, m, full = comparison.k, comparison.m, comparison.full
    stacked = comparison.device("lr")(full.everything)
    notes = [f"D4: Chan and Meng's large-sample stacked likelihood-ratio test, with {riv} r."]
    if riv == "robust":
        dimension, gap = len(full.names), stacking_gap(full)
        notes.append("Assumes equal fractions of missing information in all the parameters.")
    else:
        dimension, gap = k, stacking_gap(full) - stacking_gap(comparison.null)
        notes.append(_EQUAL_ODDS)
    r = _riv.from_likelihood_gap(max(gap, 0.0) if riv == "positive" else gap, dimension, m)
    if r < 0:
        notes.append(_warned(f"The raw r is negative ({r:.3g}). Use riv='positive' or 'robust'."))
    if riv == "robust" and 1 + (
        tested := _riv.from_covariances(comparison.moments)
    ) > _UNDERSTATED * (1 + r):
        notes.append(
            _warned(
                f"The tested parameters lack more information (r = {tested:.2f}) than the average "
                f"that robust D4 uses (r = {r:.2f}), so its p-value is too small. Use method='smi'."
            )
        )
    statistic = _combine.deflated(stacked, r, k)
    return _result(comparison, "d4", statistic, r, _df.chan_meng(r, dimension, m), *notes)
