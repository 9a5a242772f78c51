"""Upper tails and quantiles of the named distributions, for any df up to infinity."""

import math

from scipy import special

# A tail that underflows is reported as the smallest normal double, never as zero.
SMALLEST_PVALUE = 2.2250738585072014e-308


def f_tail(statistic: float, df1: float, df2: float) -> float:
    """P(F > statistic). A negative statistic gives 1."""
    if statistic <= 0:
        return 1.0
    if df2 > 1e12:
        tail = special.chdtrc(df1, df1 * statistic)
    else:
        tail = special.fdtrc(df1, df2, statistic)
    return max(float(tail), SMALLEST_PVALUE)


def t_critical(level: float, df: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if math.isinf(df) else special.stdtrit(df, tail))
