"""Denominator degrees of freedom.

`riv` is the relative increase in variance with its finite-m factor 1 + 1/m, `k` the number of
tested parameters, and `dfcom` the complete-data degrees of freedom.
"""

import math


def _over_square(numerator: float, fraction: float) -> float:
    return numerator / fraction**2 if fraction**2 > 0 else math.inf


def _fraction(riv: float) -> float:
    return riv / (1 + riv) if riv != -1 else math.inf


def chan_meng(riv: float, dimension: int, m: int) -> float:
    """Chan and Meng (2022), (2.15). With one dimension it is Rubin's (1987) scalar df."""
    return _over_square(dimension * (m - 1), _fraction(riv))


def observed(dfcom: float) -> float:
    """What the small-sample formulas return when no information is missing."""
    return dfcom * (dfcom + 1) / (dfcom + 3)


def limited(large_sample: float, riv: float, dfcom: float) -> float:
    """Barnard and Rubin's (1999) harmonic sum of a large-sample df and the observed-data df."""
    if math.isinf(dfcom):
        return large_sample
    return 1 / (1 / large_sample + (1 + riv) / observed(dfcom))


def barnard_rubin(riv: float, m: int, dfcom: float) -> float:
    """Barnard and Rubin (1999), for one parameter."""
    return limited(chan_meng(riv, 1, m), riv, dfcom)


def li_raghunathan_rubin(riv: float, k: int, m: int) -> float:
    """Li, Raghunathan and Rubin (1991); (1.6) in Chan and Meng (2022)."""
    t = k * (m - 1)
    if t > 4:
        return 4 + _over_square((t - 4) * (riv + 1 - 2 / t) ** 2, riv)
    return _over_square((m - 1) * (k + 1) / 2, _fraction(riv))


def li_meng_raghunathan_rubin(riv: float, k: int, m: int) -> float:
    """Li, Meng, Raghunathan and Rubin (1991), for an r estimated from test statistics alone."""
    return _over_square((m - 1) * k ** (-3 / m), _fraction(riv))


def reiter(riv: float, k: int, m: int, dfcom: float) -> float | None:
    """Reiter (2007), (1) and (2), or None where the moments that it matches do not exist."""
    t = k * (m - 1)
    if t <= 4:
        return None
    a = riv * t / (t - 2)
    less_two = observed(dfcom) - 2 * (1 + a)
    less_four = observed(dfcom) - 4 * (1 + a)
    if less_four <= 0:
        return None
    expansion = (
        less_two / ((1 + a) ** 2 * less_four)
        + 8 * less_two / ((1 + a) * less_four**2)
        + 4 / ((1 + a) * less_four)
        + 4 / (less_four * less_two)
        + 16 * less_two / less_four**3
        + 8 / less_four**2
    )
    return 4 + 1 / (1 / less_four + a**2 * expansion / (t - 4))
