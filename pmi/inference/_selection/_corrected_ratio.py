"""`pmi.corrected_likelihood_ratio`: the likelihood ratio without its missing-data bias."""

import dataclasses
from typing import Any, NoReturn

import pandas as pd

from pmi._errors import PmiError
from pmi._results import Result
from pmi.analyses._protocol import Analysis
from pmi.inference import _binding
from pmi.inference._comparison import nest
from pmi.inference._selection import _criteria
from pmi.inference._selection._candidate import ImputedCandidate
from pmi.inference._selection._criteria import Source

_NOT_A_TEST = (
    "This estimates the likelihood ratio that complete data would have given on average. It is not "
    "a test statistic: a calibrated reference allows for the same bias, and would count it twice. "
    "For a p-value use pmi.nested_test."
)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class CorrectedRatio(Result):
    """`corrected` = `uncorrected` − `projected_trace`, for `df` restrictions.

    It has no `statistic` or `pvalue`, and refuses to become a number, so that it cannot reach a
    reference distribution by accident.
    """

    hypothesis: str
    df: int
    uncorrected: float
    projected_trace: float
    corrected: float
    notes: tuple[str, ...]

    def __float__(self) -> NoReturn:
        raise PmiError(_NOT_A_TEST)

    def summary(self) -> pd.DataFrame:
        names = ("df", "uncorrected", "projected_trace", "corrected")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index=["2 log LR"])

    def _title(self) -> str:
        return f"Bias-corrected likelihood ratio: {self.hypothesis}"

    def _fields(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def corrected_likelihood_ratio(
    imputations: Source, full: str | Analysis, null: str | Analysis, *, family: str | None = None
) -> CorrectedRatio:
    """The stacked likelihood ratio less the projected trace, (17) in Waldman's paper.

    `imputations` may be the result of `pmi.exact_normal`. The result can be negative.
    """
    larger, smaller = (_criteria.candidate(imputations, model, family) for model in (full, null))
    if isinstance(larger, ImputedCandidate) and isinstance(smaller, ImputedCandidate):
        nest(larger.model, smaller.model)  # Says what is wrong, if anything is.
    elif not larger.contains(smaller) or larger.parameters == smaller.parameters:
        raise PmiError(
            f"{smaller.label} is no smaller case of {larger.label}. Give the larger first."
        )
    ratio = max(smaller.deviance(None) - larger.deviance(None), 0.0)
    trace = float(smaller.rivs(larger, None).sum())
    return CorrectedRatio(
        hypothesis=f"{larger.label} against {smaller.label}",
        df=larger.parameters - smaller.parameters,
        uncorrected=ratio,
        projected_trace=trace,
        corrected=ratio - trace,
        notes=(_NOT_A_TEST, _binding.ASSUMPTION),
    )
