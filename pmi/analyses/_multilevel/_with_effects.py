"""What the linear and the logistic mixed model share: their names, and how they nest."""

import abc
import math

import numpy as np
from scipy import linalg

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._formulas._design import Design
from pmi.analyses._multilevel._mixed_effects import Effects
from pmi.analyses._multilevel._mixed_formula import RandomTerm, grouping_columns
from pmi.analyses._protocol import (
    BoundAnalysis,
    Embedding,
    IrregularEmbedding,
    LinearEmbedding,
    Part,
)
from pmi.analyses._regression import Regression

_BOUNDARY = IrregularEmbedding(
    "The null model puts a variance at zero, the edge of its range, so the p-value is "
    "conservative: it tends to be too large."
)
# The family that each has without its random effects.
_FIXED_ONLY = {"mixed": "gaussian", "logistic mixed": "binomial"}


class WithEffects(Regression):
    """The parameters are the coefficients, the entries of G, and any `others`."""

    def __init__(
        self,
        design: Design,
        family: str,
        terms: list[RandomTerm],
        codes: Array,
        components: bool,
        others: tuple[str, ...] = (),
    ) -> None:
        self.effects, self._terms, self._others = Effects(design, terms), terms, len(others)
        super().__init__(design, family, (*self.effects.names, *others))
        self.row_groups = self._codes = codes
        formula = " + ".join(
            [f"{design.sides.response} ~ {design.sides.predictors}", *map(str, terms)]
        )
        self.label = f"{formula} ({family})"
        self._name_for_impute(formula, _FIXED_ONLY[family])
        self.basis = linalg.block_diag(design.basis, self.effects.basis, np.eye(len(others)))
        self.dfcom, self.estimates_scale = math.inf, True
        self.notes = (
            f"{codes.max() + 1:,} clusters of {terms[0].group}. The model has no complete-data df "
            "of its own: with few clusters, give dfcom=.",
        )
        if components:
            self.reported = len(self.names)
            self.notes += (
                "Intervals and p-values of variances are rough. Test them by dropping the term.",
            )

    @abc.abstractmethod
    def _with_design(self, design: Design) -> BoundAnalysis:
        """The same random terms beside other fixed ones, by maximum likelihood."""

    @property
    def coefficients(self) -> int:
        return len(self.design.names)

    def along(self, inside: LinearEmbedding) -> BoundAnalysis | None:
        """Restrictions on fixed effects only change the design, so singular fits still work."""
        p, others = self.coefficients, len(self.names) - self.coefficients
        if not np.array_equal(inside.matrix[p:, -others:], np.eye(others)):
            return None
        return self._with_design(self.design.along(inside.matrix[:p, :-others], inside.shift[:p]))

    def parts(self) -> list[Part]:
        group = self._terms[0].group
        cluster = Part("cluster", group, grouping_columns(self._terms, self.design.columns))
        slopes = [part for encoder in self.design.extra.values() for part in encoder.parts("slope")]
        return [*super().parts(), cluster, *slopes]

    def check_comparable(self, other: BoundAnalysis) -> None:
        if not isinstance(other, Regression) or other.family != _FIXED_ONLY[self.family]:
            super().check_comparable(other)
        elif other.design.weights is not None:
            raise PmiError("The models have different weights. Mixed takes none: remove them.")
        else:
            self.design.check_same_response(other.design)

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, Regression)
        fixed = self.design.express(null.design)
        if not isinstance(null, WithEffects):
            if fixed is None:  # Not None: a plain model cannot say whether the two are swapped.
                raise PmiError(
                    f"The models are not nested: {null.label} is no special case of {self.label}. "
                    "Add the null model's terms to the full one."
                )
            return _BOUNDARY
        if fixed is None or not np.array_equal(self._codes, null._codes):
            return None
        if (random := self.effects.express(null.effects)) is None:
            return None
        if null.effects.patterns.shape[1] < self.effects.patterns.shape[1]:
            return _BOUNDARY
        matrix = linalg.block_diag(fixed[0], random, np.eye(self._others))
        return LinearEmbedding(matrix, np.append(fixed[1], np.zeros(len(random) + self._others)))
