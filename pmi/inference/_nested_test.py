"""`pmi.nested_test`: choose a method and apply it to two nested models."""

import inspect
from collections.abc import Callable

from pmi._errors import PmiError, check_choice, listing
from pmi.analyses._protocol import Analysis
from pmi.data._imputations import Imputations
from pmi.inference import _binding, _f_tests
from pmi.inference._comparison import Comparison
from pmi.inference._smi import smi
from pmi.inference._test_result import TestResult

_SMALL_SAMPLE = 100


def _auto(comparison: Comparison) -> TestResult:
    if comparison.full.dfcom < _SMALL_SAMPLE or not comparison.full.varies:
        return _f_tests.d1(comparison)
    return smi(comparison)


_METHODS: dict[str, Callable[..., TestResult]] = {
    "auto": _auto,
    **_f_tests.METHODS,
    "smi": smi,
}


def nested_test(
    imputations: Imputations,
    full: str | Analysis,
    null: str | Analysis,
    *,
    family: str | None = None,
    method: str = "auto",
    dfcom: float | None = None,
    statistic: str | None = None,
    riv: str | None = None,
    rule: str | None = None,
    spectrum: str | None = None,
) -> TestResult:
    """Test a null model against a full model that contains it.

    Parameters
    ----------
    full, null
        Formulas, or objects from `pmi.analyses`. It is enough that the null model's terms lie in
        the span of the full model's.
    family
        For formulas: "gaussian" (the default), "binomial" or "poisson".
    method
        "auto", "d1", "d2", "d3", "d4" or "smi". An option of another method is an error.
    dfcom
        For d1: the complete-data df. The default is the model's; `math.inf` gives large-sample df.
    statistic
        For d2 (default "wald") and smi (default "lr"): "wald", "lr" or "score".
    riv
        For d4: "robust" (the default), "positive" or "raw".
    rule, spectrum
        For smi: "jackknife" (the default), "full" or "pair"; "shrunk" (the default) or "moments".

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> pmi.nested_test(imp, "ozone ~ solar + wind + temp", "ozone ~ temp").df1
    2
    """
    check_choice("method", method, _METHODS)
    given = {"dfcom": dfcom, "statistic": statistic, "riv": riv, "rule": rule, "spectrum": spectrum}
    options = {name: value for name, value in given.items() if value is not None}
    for name in options:
        takers = [m for m, run in _METHODS.items() if name in inspect.signature(run).parameters]
        if method not in takers:
            raise PmiError(
                f"{name}= does not apply to method {method!r}, only to {listing(takers)}. "
                "Remove it, or choose that method."
            )
    larger, smaller = (_binding.bind(imputations, model, family) for model in (full, null))
    return _METHODS[method](Comparison(larger, smaller), **options)
