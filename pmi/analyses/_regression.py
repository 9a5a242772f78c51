"""What all analyses with a formula share: their design, and how they nest."""

import math

import numpy as np
from scipy import linalg

from pmi._errors import PmiError
from pmi.analyses._design import Design
from pmi.analyses._protocol import BoundAnalysis, Embedding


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

    def check_comparable(self, other: BoundAnalysis) -> None:
        if not isinstance(other, Regression) or other.family != self.family:
            raise PmiError(
                f"{self.label} and {other.label} are of different families, so their likelihoods "
                "cannot be compared. Give both the same family."
            )
        self.design.check_same_response(other.design)

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, Regression)
        found = self.design.express(null.design)
        if found is None:
            return None
        others = len(self.names) - len(self.design.names)
        matrix = linalg.block_diag(found[0], np.eye(others))
        return Embedding(matrix, np.append(found[1], np.zeros(others)))
