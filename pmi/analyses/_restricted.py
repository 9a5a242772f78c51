"""Any analysis under linear restrictions on its named parameters."""

import numpy as np

from pmi._errors import PmiError
from pmi._linalg import complement
from pmi._typing import Array
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import (
    BoundAnalysis,
    Derivatives,
    Embedding,
    Fit,
    FitFailure,
    LinearEmbedding,
    Stack,
)


class Restricted(BoundAnalysis):
    """`full` where `rows @ named parameters = values`. The rows must be independent."""

    def __init__(self, full: BoundAnalysis, rows: Array, values: Array, label: str) -> None:
        super().__init__()
        self._full, self._rows, self._values = full, rows @ full.basis, values
        lengths = np.linalg.norm(self._rows, axis=1)
        self._rows, self._values = self._rows / lengths[:, None], values / lengths
        free = complement(self._rows)
        self.inside = LinearEmbedding(free, np.linalg.lstsq(self._rows, self._values)[0])
        self.label, self.reported, self.basis = label, 0, np.eye(free.shape[1])
        self.names = tuple(f"free{j}" for j in range(free.shape[1]))
        self.n, self.m, self.varies = full.n, full.m, full.varies
        self.dfcom, self.exact_df = full.dfcom + len(rows), full.exact_df + len(rows)
        self.no_likelihood = full.no_likelihood
        self._own_search = full.along(self.inside)

    def _starts(self, stack: Stack) -> list[Array]:
        """The nearest restricted point to the full fit, by its covariance and then by distance."""
        fit = self._full._cached_fit(self.everything)
        pull = fit.covariance @ self._rows.T
        excess = np.linalg.lstsq(self._rows @ pull, self._rows @ fit.estimates - self._values)[0]
        points = [fit.estimates - pull @ excess, fit.estimates]
        points.append(points[0] + np.sqrt(np.diag(fit.covariance)))  # Off any saddle point.
        known = self._nearest_estimates(stack)
        starts = [self.inside.matrix.T @ (point - self.inside.shift) for point in points]
        return starts if known is None else [known, *starts]

    def _maximise(self, stack: Stack) -> Fit:
        if self._own_search is not None:
            return self._own_search._cached_fit(stack)
        for start in self._starts(stack):
            try:
                return maximise(lambda parameters: self.derivatives(parameters, stack), start)
            except NoMaximum:
                continue
        raise FitFailure(
            "the likelihood has no maximum there. Check that the values are possible ones, "
            "or use a Wald test."
        )

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        free, whole = self.inside.matrix, self._full.derivatives(self.inside(parameters), stack)
        return Derivatives(whole.value, whole.score @ free, free.T @ whole.information @ free)

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        return self._full.row_scores(self.inside(parameters), imputation) @ self.inside.matrix

    def check_comparable(self, other: BoundAnalysis) -> None:
        raise PmiError("A restricted model can only be the null of its own full model.")

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        return None
