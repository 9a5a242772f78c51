"""What all analyses with a formula share: their options, their design, and how they nest."""

import dataclasses
import math
import re
from typing import Self

import numpy as np
from scipy import linalg

from pmi._errors import PmiError
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._design import Design
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._protocol import Analysis, BoundAnalysis, Embedding, LinearEmbedding, Part
from pmi.data._contents import Contents

# Families whose likelihoods are densities of the same kind, so that their criteria compare.
_ALIKE = (
    {"gaussian", "mixed"},
    {"binomial", "logistic mixed"},
    {"poisson", "negative binomial"},
    {"multinomial", "ordinal"},
)


@dataclasses.dataclass(frozen=True)
class FormulaAnalysis(Analysis):
    """`weights` is a column, or an expression in columns, with a positive number for each row."""

    formula: str
    _: dataclasses.KW_ONLY
    weights: str | None = None

    def _sides(self, contents: Contents) -> _formula.Sides:
        """The response, and the predictors whose terms `anova` and selection may drop."""
        return _formula.split(self.formula, column_labels(contents))

    def _with_predictors(self, contents: Contents, predictors: str) -> Self:
        """The same analysis with other predictors in place of those in `_sides`."""
        formula = f"{self._sides(contents).response} ~ {predictors}"
        return dataclasses.replace(self, formula=formula)

    def _design(self, contents: Contents) -> Design:
        sides = self._sides(contents)
        if is_survival(sides):
            raise PmiError(f"{sides.response} is a survival time. Use pmi.analyses.Cox for it.")
        return Design(contents, sides, weights=self.weights)


def is_survival(sides: _formula.Sides) -> bool:
    return re.match(r"Surv\s*\(", sides.response) is not None


def require_intercept(design: Design, absorbed_by: str) -> None:
    """For a model that absorbs the intercept, and so uses the centred columns `x[:, 1:]`."""
    if design.names[:1] != ("Intercept",):
        raise PmiError(
            f"{design.sides.predictors!r} removes the intercept, but in this model {absorbed_by} "
            "its place. Leave '0 +' or '- 1' out of the formula."
        )


class Regression(BoundAnalysis):
    """The design's coefficients, followed by `others` such as a residual variance."""

    def __init__(self, design: Design, family: str, others: tuple[str, ...] = ()) -> None:
        super().__init__()
        self.design, self.family = design, family
        self.label = f"{design.sides.response} ~ {design.sides.predictors} ({family})"
        self.names, self.reported = design.names + others, len(design.names)
        self.basis = linalg.block_diag(design.basis, np.eye(len(others)))
        self.n, self.m, self.varies = design.n, design.m, design.varies
        self.dfcom, self.exact_df = design.n - len(design.names), math.inf
        if design.weights is not None:
            self.no_likelihood, self.notes = "weights", (f"Weighted by {design.weights}.",)
        self._name_for_impute(f"{design.sides.response} ~ {design.sides.predictors}", family)

    def _name_for_impute(self, formula: str, family: str) -> None:
        self.for_impute = f"analysis={formula!r}"
        if family not in ("gaussian", "Cox"):
            self.for_impute += f", family={family.replace(' ', '_')!r}"
        if self.design.weights is not None:
            self.for_impute += f", weights={self.design.weights!r}"

    def parts(self) -> list[Part]:
        parts = self.design.parts()
        if self.family in ("gaussian", "mixed"):
            return parts
        # Any other response is a category, a count or a time, on no scale of the analyst's.
        return [dataclasses.replace(p, values=None) if p.role == "response" else p for p in parts]

    def check_comparable(self, other: BoundAnalysis) -> None:
        if not isinstance(other, Regression) or other.family != self.family:
            raise PmiError(
                f"{self.label} and {other.label} are of different families, so neither is "
                "tested against the other. Give both the same family."
            )
        self.design.check_same_response(other.design)
        if self.design.weights != other.design.weights:
            raise PmiError("The models have different weights. Give both the same.")

    def check_same_data(self, other: BoundAnalysis) -> None:
        if isinstance(other, Regression) and {self.family, other.family} in _ALIKE:
            self.design.check_same_response(other.design)
        elif isinstance(other, Regression) and other.family != self.family:
            raise PmiError(
                f"{self.label} and {other.label} are of different families, whose likelihoods "
                "cannot be compared. Give both the same family."
            )
        else:
            self.check_comparable(other)

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, Regression)
        found = self.design.express(null.design)
        if found is None:
            return None
        others = len(self.names) - len(self.design.names)
        matrix = linalg.block_diag(found[0], np.eye(others))
        return LinearEmbedding(matrix, np.append(found[1], np.zeros(others)))
