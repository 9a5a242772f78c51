"""Linear and generalised linear models from formulas."""

import functools
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from pmi._errors import check_choice, listing
from pmi._typing import Array
from pmi.analyses._design import Design, Rows
from pmi.analyses._families import Binomial, Family, Poisson
from pmi.analyses._linear import Linear
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import (
    BoundAnalysis,
    Derivatives,
    Fit,
    FitFailure,
    Predictor,
    Stack,
)
from pmi.analyses._regression import FormulaAnalysis, Regression
from pmi.data._contents import Contents

_FAMILIES: dict[str, type[Binomial | Poisson]] = {"binomial": Binomial, "poisson": Poisson}


@dataclass(frozen=True)
class GLM(FormulaAnalysis):
    """A linear ("gaussian"), logistic ("binomial") or log-linear ("poisson") regression.

    Write an offset in the formula, as `events ~ x + offset(log(years))`. A binomial response is
    0 or 1, has two levels of which the second is the event, or is `cbind(successes, failures)`.
    A formula is code: it is evaluated as Python.
    """

    _: KW_ONLY
    family: str = "gaussian"

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", *_FAMILIES))

    def _bind(self, contents: Contents) -> BoundAnalysis:
        design = self._design(contents)
        if self.family == "gaussian":
            return Linear(design)
        return _Generalised(design, _FAMILIES[self.family](design))


class _Generalised(Regression):
    def __init__(self, design: Design, family: Family) -> None:
        super().__init__(design, family.name)
        self._family = family
        self.notes += family.notes

    @functools.cached_property
    def _constants(self) -> Array:
        def of(rows: Rows) -> float:
            self._family.check(rows.y)
            return float(self._family.constant(rows.y) @ rows.weight)

        return of(self.design.shared) + np.array([of(self.design.own(i)) for i in range(self.m)])

    def _kernel(self, parameters: Array, stack: Stack) -> Derivatives:
        """The log-likelihood less its constant."""
        h = len(parameters)
        value, score, information = 0.0, np.zeros(h), np.zeros((h, h))
        for share, rows in self.design.blocks(stack):
            terms, slope, curvature = self._family.terms(rows.y, rows.x @ parameters + rows.offset)
            weighted = rows.x * np.sqrt(curvature * rows.weight)[:, None]
            value += share * float(terms @ rows.weight)
            score += share * ((slope * rows.weight) @ rows.x)
            information += share * (weighted.T @ weighted)
        return Derivatives(value, score, information)

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        constant, kernel = self._constants[list(stack)].mean(), self._kernel(parameters, stack)
        return Derivatives(kernel.value + constant, kernel.score, kernel.information)

    def _maximise(self, stack: Stack) -> Fit:
        constant, start = self._constants[list(stack)].mean(), self._nearest_estimates(stack)
        if start is None:
            rows = self.design.table(stack[0])
            start = rows.x.T @ (self._family.first_guess(rows.y) - rows.offset) / self.n
        try:
            fit = maximise(lambda parameters: self._kernel(parameters, stack), start)
        except NoMaximum as failure:
            self.design.check_rank(stack[0])
            raise FitFailure(
                f"{listing(self.design.terms_along(failure.direction))} has no finite estimate, as "
                f"when {self._family.unbounded}. Merge rare levels, or drop the term."
            ) from None
        return Fit(fit.estimates, fit.covariance, fit.log_likelihood + constant)

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        rows = self.design.table(imputation)
        slope = self._family.terms(rows.y, rows.x @ parameters + rows.offset)[1]
        return rows.x * (slope * rows.weight)[:, None]

    def predictor(self, new: pd.DataFrame) -> Predictor:
        x, offset = self.design.encode_new(new)
        return Predictor("the mean", lambda parameters: x @ parameters + offset, self._family.mean)
