"""From a user's arguments to an analysis bound to the imputations."""

import math
import numbers

from pmi._errors import PmiError
from pmi.analyses._glm import GLM
from pmi.analyses._protocol import Analysis, BoundAnalysis
from pmi.data._imputations import Imputations, contents_of

ASSUMPTION = "Assumes proper imputations from a model at least as rich as the analysis."


def bind(imputations: Imputations, analysis: str | Analysis, family: str | None) -> BoundAnalysis:
    contents = contents_of(imputations)
    check_several(contents.m)
    if isinstance(analysis, str):
        analysis = GLM(analysis, family="gaussian" if family is None else family)
    elif not isinstance(analysis, Analysis):
        raise PmiError(
            "An analysis is a formula such as 'y ~ x', or an object from pmi.analyses, "
            f"not a {type(analysis).__name__}."
        )
    elif family is not None:
        raise PmiError("family= applies to a formula. An analysis object has its own: remove it.")
    return analysis._bind(contents)


def check_several(m: int) -> None:
    if m < 2:
        raise PmiError(
            f"With m = {m} the variance between imputations cannot be estimated, so the "
            "uncertainty from the missing data would be lost. Use 2 or more; 20 is usual."
        )


def check_dfcom(dfcom: object) -> float:
    if isinstance(dfcom, bool) or not isinstance(dfcom, numbers.Real) or not float(dfcom) > 0:
        raise PmiError(f"dfcom must be a positive number, or math.inf, not {dfcom!r}.")
    return float(dfcom)


def choose_dfcom(given: float | None, model: BoundAnalysis) -> float:
    if given is not None:
        return check_dfcom(given)
    return float(model.dfcom if model.varies else model.exact_df)


def dfcom_note(formula: str, dfcom: float) -> str:
    if math.isinf(dfcom):
        return "Large-sample df: the complete-data df are taken to be infinite."
    return f"{formula} df, with {dfcom:g} complete-data df."
