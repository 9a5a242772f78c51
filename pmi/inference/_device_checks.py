"""Checks that a user's function behaves as a chi-square statistic must when tables are stacked.

A device here is already divided by the size of its stack, so copies of a table should not move it.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from pmi._errors import PmiError
from pmi.rules._riv import from_likelihood_gap
from pmi.rules._stacked import Device

_TABLES_TRIED = 3
# A shift of this size in a z moves a p-value of 0.05 by about 0.004.
_NOTABLE_SHIFT = 0.03
_CLEARLY_NEGATIVE = -0.05
_NO_CORRECTION = "Switch it off, as correction=False does in SciPy's chi2_contingency."


def check_reported(result: Any, statistic: float, k: int) -> None:
    """Compare a library's result with the chi-square on `k` df that it is taken for."""
    df, pvalue = getattr(result, "dof", k), getattr(result, "pvalue", None)
    if np.ndim(df) == 0 and df != k:
        raise PmiError(
            f"The function's test has {df} df, but k = {k}. Correct k or, if a level is absent "
            "from some imputation, merge rare levels."
        )
    is_telling = k > 1 and isinstance(pvalue, float) and 1e-12 < pvalue < 0.99
    if is_telling and special.chdtri(k, pvalue) > 1.5 * statistic:
        raise PmiError(
            f"The function's statistic {statistic:.4g} has the p-value {pvalue:.3g}, so it is no "
            f"chi-square on {k} df. If it is an F, return {k} times it."
        )


def check_scaling(device: Device, m: int) -> list[str]:
    """Refuse a statistic that does not grow with the rows. Return any lesser doubts."""
    table = max(range(min(m, _TABLES_TRIED)), key=lambda i: device((i,)))
    once, twice, fourfold = (device((table,) * copies) for copies in (1, 2, 4))
    # A continuity correction takes c / copies from the root of the statistic.
    shift = math.sqrt(twice) - math.sqrt(once)
    further = math.sqrt(fourfold) - math.sqrt(twice)
    is_exact = further > 1e-4 and math.isclose(shift, 2 * further, rel_tol=1e-8)
    if is_exact or (once == 0 and further > 1e-3):
        raise PmiError(
            "The device has a continuity correction, such as Yates'. That shrinks as tables are "
            "stacked, and so would hide the missing information and give p-values that are too "
            f"small. {_NO_CORRECTION}"
        )
    if once > 1e-3 and not 0.75 < twice / once < 1.6:
        raise PmiError(
            f"The device gives {once:.4g} on imputation {table + 1}, and {2 * twice:.4g} on two of "
            "it, where a chi-square would double. Return a chi-square with no continuity "
            "correction, not a p-value or a z; if the rows are clustered, name the cluster with "
            "cluster=."
        )
    # Residual df, as in a t statistic's square, change the statistic in proportion to 1 / copies.
    is_from_df = math.isclose(twice - once, 2 * (fourfold - twice), rel_tol=1e-3)
    if shift > _NOTABLE_SHIFT and not is_from_df:
        return [
            f"The device gives {once:.4g} on imputation {table + 1}, but {2 * twice:.4g} on two of "
            "it, so r is too low and the p-value too small. It may have a correction for "
            f"continuity or for small samples. {_NO_CORRECTION}"
        ]
    return []


def check_riv(device: Device, k: int, m: int) -> list[str]:
    """Return a doubt if the statistic of the whole stack clearly exceeds those of its tables."""
    gap = float(np.mean([device((i,)) for i in range(m)])) - device(tuple(range(m)))
    if (riv := from_likelihood_gap(gap, k, m)) > _CLEARLY_NEGATIVE:
        return []
    return [
        f"The device implies r = {riv:.2g}, but r is never negative, so the p-value may be too "
        "small. A correction for continuity or for small samples does that, as can a very large "
        "effect. Compare with method='d2', which stacks nothing."
    ]
