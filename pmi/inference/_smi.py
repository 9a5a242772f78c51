"""The stacked multiple imputation test of Chan (2022)."""

from pmi._errors import check_choice
from pmi.inference import _binding
from pmi.inference._comparison import STATISTICS, Comparison
from pmi.inference._test_result import TestResult
from pmi.rules import _combine, _rubin, _spectrum, _stacked


def smi(
    comparison: Comparison,
    *,
    statistic: str = "lr",
    rule: str = "jackknife",
    spectrum: str = "shrunk",
) -> TestResult:
    check_choice("statistic", statistic, STATISTICS)
    check_choice("rule", rule, _stacked.RULES)
    check_choice("spectrum", spectrum, _spectrum.SPECTRA)
    k, m, device = comparison.k, comparison.m, comparison.device(statistic)
    contrasts = _stacked.contrasts(device, rule, m)
    riv = _rubin.finite_m_factor(m) * float(contrasts.mean()) / k
    notes = [
        f"SMI: stacked {STATISTICS[statistic]} test, {rule} rule, {spectrum} spectrum. The p-value "
        "is from its large-sample law, which allows unequal missing information, not from an F."
    ]
    if riv < 0:
        notes.append(f"The estimate of r was negative ({riv:.3g}), and is taken as 0.")
        riv = 0.0
    if spectrum == "shrunk":
        odds = _spectrum.shrunk(_rubin.odds(comparison.moments), m)
    else:
        odds = _spectrum.from_moments(contrasts, k)
    value = _combine.deflated(device(tuple(range(m))), riv, k)
    return TestResult(
        hypothesis=comparison.label,
        method="smi",
        statistic=value,
        df1=k,
        df2=_stacked.nearest_df(odds, m),
        pvalue=_stacked.limit_tail(value, odds, m),
        riv=riv,
        m=m,
        odds=tuple(odds.tolist()),
        notes=(*notes, _binding.ASSUMPTION),
    )
