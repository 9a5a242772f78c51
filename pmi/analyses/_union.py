"""A model that contains several others, where one can be written down."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from pmi.analyses._hierarchy import Hierarchy
from pmi.analyses._multivariate._log_linear import LogLinear
from pmi.analyses._multivariate._multivariate_normal import MultivariateNormal
from pmi.analyses._protocol import Analysis
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._contents import Contents


def union(analyses: Sequence[Any], contents: Contents | None) -> Analysis | None:
    """It may fail to contain them, as when offsets differ: the caller checks."""
    first = analyses[0]
    if any(type(analysis) is not type(first) for analysis in analyses):
        return None
    if isinstance(first, MultivariateNormal):
        return first._union(analyses[1:], contents)
    if isinstance(first, LogLinear):
        formula = " + ".join(f"({analysis._terms_text()})" for analysis in analyses)
        return dataclasses.replace(first, formula=formula)
    if isinstance(first, FormulaAnalysis) and contents is not None:
        return Hierarchy(contents, first).joined([Hierarchy(contents, a) for a in analyses[1:]])
    return None
