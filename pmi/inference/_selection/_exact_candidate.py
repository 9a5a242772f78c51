"""A structured normal model under Q̄∞, which depends on the data only through EM's moments."""

import dataclasses
from typing import Self

import numpy as np

from pmi._errors import PmiError, listing
from pmi._linalg import complement
from pmi._typing import Array
from pmi.analyses._multivariate import _normal_options
from pmi.analyses._multivariate._multivariate_normal import MultivariateNormal
from pmi.analyses._multivariate._normal_structure import NormalStructure
from pmi.analyses._protocol import FitFailure
from pmi.inference._selection._candidate import Candidate
from pmi.rules._rubin import Moments, odds


@dataclasses.dataclass(frozen=True)
class Saturated:
    """The EM estimate. `moments` holds I_com⁻¹ and I_obs⁻¹ − I_com⁻¹, for parameters / `sizes`."""

    structure: NormalStructure
    mean: Array
    covariance: Array
    n: int
    sizes: Array
    moments: Moments


class ExactCandidate(Candidate):
    def __init__(self, saturated: Saturated, analysis: object) -> None:
        if not isinstance(analysis, MultivariateNormal):
            raise PmiError(
                f"The exact route takes pmi.analyses.MultivariateNormal models, not {analysis!r}. "
                "For other analyses, impute."
            )
        columns = saturated.structure.columns
        if analysis.columns is None:
            analysis = dataclasses.replace(analysis, columns=columns)
        self._saturated, self.structure = saturated, analysis._structure()
        if set(self.structure.columns) != set(columns):
            raise PmiError(
                f"The model is of {listing(self.structure.columns)}, but EM was run on "
                f"{listing(columns)}. Give both the same columns."
            )
        self.analysis, self.label = analysis, _normal_options.describe(self.structure)
        self.parameters, self.n = len(self.structure.names), saturated.n
        self.estimates_scale = self.structure.estimates_scale
        self._order = [columns.index(name) for name in self.structure.columns]
        try:
            self._fit = self.structure.fit(*self._own(saturated.mean, saturated.covariance), self.n)
        except FitFailure as failure:
            raise PmiError(f"{self.label} cannot be fitted: {failure}") from None
        self._sizes = self.structure.sizes(np.sqrt(np.diag(saturated.covariance))[self._order])

    def _own(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return mean[self._order], covariance[np.ix_(self._order, self._order)]

    @property
    def tangent(self) -> Array:
        """The directions in which this model can move, in the saturated model's coordinates."""
        embedding = self._saturated.structure.embedding(self.structure)
        assert embedding is not None
        return embedding.tangent(self._fit.estimates) * self._sizes / self._saturated.sizes[:, None]

    def deviance(self, without: int | None) -> float:
        return -2 * self._fit.log_likelihood

    def _sensitivity(self) -> tuple[Array, Array]:
        """This model's curvature, and the slope of its score in the saturated parameters."""
        saturated, estimates = self._saturated, self._fit.estimates

        def at(point: Array, observed: bool = False) -> tuple[Array, Array]:
            data = self._own(*saturated.structure.moments(point * saturated.sizes))
            found = self.structure.derivatives(estimates, *data, self.n, observed=observed)
            return found.score * self._sizes, found.information * np.outer(self._sizes, self._sizes)

        centre = saturated.moments.mean
        # The score is quadratic in the moments, so central differences are exact.
        slopes = [(at(centre + step)[0] - at(centre - step)[0]) / 2 for step in np.eye(len(centre))]
        return at(centre, observed=True)[1], np.array(slopes).T

    def trace(self, without: int | None) -> float:
        curvature, slopes = self._sensitivity()
        spread = slopes @ self._saturated.moments.between @ slopes.T
        return float(np.trace(np.linalg.solve(curvature, spread)))

    def rivs(self, anchor: Self, without: int | None) -> Array:
        moments, outer = self._saturated.moments, anchor.tangent
        # The anchor's estimate is the saturated one, projected in the metric of I_com.
        weighted = np.linalg.solve(moments.within, outer).T
        projection = np.linalg.solve(weighted @ outer, weighted)
        rows = complement((projection @ self.tangent).T).T @ projection
        within, between = (rows @ part @ rows.T for part in (moments.within, moments.between))
        return odds(Moments(0, np.zeros(len(rows)), within, between))

    def contains(self, other: Self) -> bool:
        return self.structure.embedding(other.structure) is not None

    def check_same_data(self, other: Self) -> None:
        """Every exact candidate is of the columns that EM was run on."""
