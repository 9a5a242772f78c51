"""The proportional-odds model."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._categorical import Categorical
from pmi.analyses._formulas._design import Rows
from pmi.analyses._formulas._encoder import Encoder
from pmi.analyses._protocol import (
    BoundAnalysis,
    Derivatives,
    Embedding,
    LinearEmbedding,
    Predictor,
)
from pmi.analyses._regression import FormulaAnalysis, Regression, require_intercept
from pmi.analyses._tall import gram
from pmi.data._contents import Contents


@dataclass(frozen=True)
class Ordinal(FormulaAnalysis):
    """Proportional-odds logistic regression: logit P(y ≤ k) = threshold k − x'β − offset.

    As in R's `MASS::polr`, a positive slope favours higher levels. The slopes come first, then the
    thresholds, named "a|b". The response is an ordered categorical, is numeric, or states its
    order as `C(y, levels=['low', 'mid', 'high'])`.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> imp = imp.assign(grade=lambda d: 1 + (d.ozone > 30) + (d.ozone > 60))
    >>> pmi.pool(imp, pmi.analyses.Ordinal("grade ~ wind + temp")).terms
    ('wind', 'temp', '1|2', '2|3')
    """

    def _bind(self, contents: Contents) -> BoundAnalysis:
        return _Ordinal(contents, self)


class _Ordinal(Categorical):
    """Inside, the slopes and thresholds are those of the centred columns `x[:, 1:]`."""

    unbounded = "the terms separate the lower levels of the response from the higher"

    def __init__(self, contents: Contents, analysis: Ordinal) -> None:
        super().__init__(contents, analysis._sides(contents), analysis.weights, "ordinal")
        design = self.design
        require_intercept(design, "the thresholds take")
        if not _is_ordered(design.response, self.response):
            raise PmiError(
                f"The levels of {self.response}, {listing(self.levels)}, have no stated order, and "
                "a wrong one would give wrong estimates. Make it an ordered categorical, or list "
                f"them from the lowest up: C({self.response}, levels=[...])."
            )
        self._p = len(design.names) - 1
        cuts = [f"{low}|{high}" for low, high in itertools.pairwise(self.levels)]
        self._name_parameters([*design.names[1:], *cuts])
        self.basis = self._absorb(design.basis)
        self.notes += (
            f"logit P({self.response} <= level) = threshold - slopes * terms, so a positive slope "
            f"favours later levels of {listing(self.levels, 20)}.",
        )

    def _absorb(self, matrix: Array) -> Array:
        """A map of (intercept, slopes) as one of (slopes, thresholds)."""
        result = linalg.block_diag(matrix[1:, 1:], np.eye(len(self.levels) - 1))
        result[self._p :, : matrix.shape[1] - 1] = -matrix[0, 1:]
        return result

    def _latent(self, parameters: Array, x: Array, offset: Array) -> tuple[Array, Array]:
        """The thresholds between −∞ and ∞, and each row's η."""
        cuts = np.concatenate([[-np.inf], parameters[self._p :], [np.inf]])
        return cuts, x[:, 1:] @ parameters[: self._p] + offset

    def _terms(self, parameters: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
        cuts, eta = self._latent(parameters, rows.x, rows.offset)
        return ordinal_terms(cuts[1:-1], rows.y.argmax(axis=1), eta)

    def _block(self, parameters: Array, rows: Rows) -> Derivatives:
        value, below, above, pull = self._terms(parameters, rows)
        x, weight, y = rows.x[:, 1:], rows.weight, rows.y
        score, thresholds = threshold_derivatives(y.argmax(axis=1), weight, below, above, pull)
        bend_up, bend_low = weight * above * (1 - above), weight * below * (1 - below)
        cross = -(y[:, :-1] * bend_up[:, None] + y[:, 1:] * bend_low[:, None]).T @ x
        return Derivatives(
            float(value @ weight),
            np.append((weight * (below - above)) @ x, score),
            np.block([[gram(x, bend_up + bend_low), cross.T], [cross, thresholds]]),
        )

    def _first_guess(self, imputation: int) -> Array:
        rows = self.design.table(imputation)
        # Half a row more at each level, since this imputation may lack one that its stack has.
        cumulative = np.cumsum(self._counts[imputation] + 0.5)
        offset = rows.x.T @ rows.offset / self.n
        return np.append(-offset[1:], special.logit(cumulative[:-1] / cumulative[-1]) + offset[0])

    def _terms_along(self, direction: Array) -> list[str]:
        return self.design.terms_along(np.append(0.0, direction[: self._p]))

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        rows = self.design.table(imputation)
        _, below, above, pull = self._terms(parameters, rows)
        as_upper, as_lower = rows.y * (above[:, None] + pull), rows.y * (below[:, None] + pull)
        scores = [rows.x[:, 1:] * (below - above)[:, None], as_upper[:, :-1] - as_lower[:, 1:]]
        return np.hstack(scores) * rows.weight[:, None]

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, Regression)
        if (found := self.design.express(null.design)) is None:
            return None
        matrix, shift = found
        thresholds = np.full(len(self.levels) - 1, -shift[0])
        return LinearEmbedding(self._absorb(matrix), np.append(shift[1:], thresholds))

    def predictor(self, new: pd.DataFrame) -> Predictor:
        x, offset = self.design.encode_new(new)

        def logits(parameters: Array) -> Array:
            cuts, eta = self._latent(parameters, x, offset)
            lower, upper = cuts[:-1] - eta[:, None], cuts[1:] - eta[:, None]
            inside = special.log_expit(upper) + special.log_expit(-lower)
            outside = np.logaddexp(special.log_expit(lower), special.log_expit(-upper))
            return inside + np.log(-np.expm1(-np.diff(cuts))) - outside

        return Predictor("the probability", logits, special.expit, self.levels)


def ordinal_terms(thresholds: Array, level: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
    """By row, log P, F(lower) and 1 − F(upper); and by level, the slope of the gap's term.

    P = F(upper) − F(lower) = F(upper) (1 − F(lower)) (1 − exp(−gap)), which does not cancel.
    """
    cuts = np.concatenate([[-np.inf], thresholds, [np.inf]])
    gaps = np.diff(cuts)
    gaps[gaps <= 0] = np.nan
    lower, upper, within = cuts[level] - eta, cuts[level + 1] - eta, -np.expm1(-gaps)
    value = special.log_expit(upper) + special.log_expit(-lower) + np.log(within)[level]
    return value, special.expit(lower), special.expit(-upper), np.exp(-gaps) / within


def threshold_derivatives(
    level: Array, weight: Array, below: Array, above: Array, pull: Array
) -> tuple[Array, Array]:
    """The thresholds' score and information, from the rest of `ordinal_terms`."""

    def by_level(values: Array | float) -> Array:
        return np.bincount(level, weight * values, len(pull))

    gap_slopes = by_level(1.0) * pull
    score = (by_level(above) + gap_slopes)[:-1] - (by_level(below) + gap_slopes)[1:]
    stiffness = gap_slopes * (1 + pull)
    as_upper, as_lower = (by_level(side * (1 - side)) + stiffness for side in (above, below))
    between = np.diag(stiffness[1:-1], 1)
    return score, np.diag(as_upper[:-1] + as_lower[1:]) - between - between.T


def _is_ordered(response: Encoder, text: str) -> bool:
    if re.match(r"(C|factor)\s*\(.*\blevels\s*=", text, re.DOTALL):
        return True
    levels = list(response.levels() or ())
    for dtype in response.variables.frame(np.arange(1), [0]).dtypes:
        if isinstance(dtype, pd.CategoricalDtype) and set(dtype.categories) == set(levels):
            return bool(dtype.ordered) and list(dtype.categories) == levels
    return not any(isinstance(level, str) for level in levels)
