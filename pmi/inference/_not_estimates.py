"""Recognise a function's result that has the shape of an estimate and a variance, but is none."""

import re
from typing import Any

import numpy as np
from scipy import special

from pmi._errors import PmiError

_OTHER_MEANINGS = re.compile(r"p|p_?val(ue)?s?|se|sem|sd|std(_?(err|error|dev))?|high|upper", re.I)
_ANY_TEST = (
    "To pool the test, give each imputation's chi-square, F or z to pmi.pool_statistics, or a "
    "function that returns a chi-square to pmi.stacked_test."
)
# By a word in the name of the result's class.
_REMEDIES = {
    "Ttest": "For a t test, fit it as a regression: pmi.pool(imp, 'y ~ g'), or 'y - x ~ 1' if it "
    "is paired. Add cov='robust' for unequal spreads.",
    "Pearson": "For a correlation, use pmi.pool(imp, pmi.analyses.MultivariateNormal(['x', 'y']))"
    ".contrast('cov[x, y] / sqrt(var[x] * var[y])').",
    "Linregress": "For a regression, use pmi.pool(imp, 'y ~ x').",
    "oneway": "For an analysis of variance, use pmi.anova(imp, 'y ~ g').",
    "Mannwhitney": "For a test of ranks, use pmi.pool(imp, 'y.rank() ~ g').",
}
_LARGEST_DF = 20


def refuse_other_results(result: Any) -> None:
    """Raise a `PmiError` for a test's result, an interval, or a pair with a standard error."""
    kind = type(result)
    fields: list[str] = list(getattr(result, "_fields", ()))
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    remedy = next((text for word, text in _REMEDIES.items() if word in kind.__name__), _ANY_TEST)
    is_test = hasattr(result, "pvalue") and not hasattr(result, "params")
    if is_test or (is_pair and _is_tail_probability(*result)):
        raise PmiError(
            f"The function returned a test's statistic and p-value, in a {kind.__name__}. Rubin's "
            f"rules need an estimate and its variance. {remedy}"
        )
    is_from_scipy = kind.__module__.startswith("scipy.")
    if is_pair and len(fields) == 2 and (is_from_scipy or _OTHER_MEANINGS.fullmatch(fields[1])):
        raise PmiError(
            f"The function returned ({', '.join(fields)}), and {fields[1]} is no variance. Return "
            "the estimate and the square of its standard error."
        )


def _is_tail_probability(statistic: Any, second: Any) -> bool:
    """Whether the second number is exactly the p-value of the first, as a z or a chi-square."""
    if not (isinstance(statistic, float) and isinstance(second, float) and statistic and second):
        return False
    one_sided = special.ndtr(-abs(statistic))
    as_chi_square = special.chdtrc(np.arange(1, _LARGEST_DF + 1), abs(statistic))
    tails = [one_sided, 2 * one_sided, 1 - one_sided, *as_chi_square]
    return second < 1 - 1e-6 and bool(np.isclose(tails, second, rtol=1e-9, atol=0).any())
