"""What a family of responses provides, and the Metropolis step that serves any of them."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import Derivatives
from pmi.imputers._plan._predictors import Given, OfColumn
from pmi.imputers._protocol import Draw, Point

_PROPOSAL_DF = 10


@dataclass(frozen=True)
class Family(OfColumn, abc.ABC):
    """Part of a plan. Responses are on a working scale: standardised, 0 and 1, or counts.

    It is also the predictor by which later factors depend on the response. In its methods, `eta`
    is the linear predictor, and `draw` holds `coef` and any parameters of the family's own.
    """

    own_parameters: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @abc.abstractmethod
    def of(cls, column: pd.Series, logged: bool) -> Self:
        """Check that the column suits the family, and fix its working scale."""

    @abc.abstractmethod
    def working(self, column: pd.Series) -> Array:
        """A missing response is NaN."""

    @abc.abstractmethod
    def values(self, working: Array) -> Array: ...

    @abc.abstractmethod
    def terms(self, y: Array, eta: Array, draw: Draw) -> tuple[Array, Array, Array]:
        """Return each row's log density, its slope in eta, and its curvature."""

    @abc.abstractmethod
    def simulate(self, eta: Array, draw: Draw, rng: np.random.Generator) -> Array: ...

    @abc.abstractmethod
    def distribution(self, eta: Any) -> Any:
        """Add the family's own parameters to the current PyMC model, and return the response's."""

    def eta(self, x: Any, offset: Any, coef: Any) -> Any:
        return x @ coef + offset

    def log_jacobian(self, working: Array) -> Array | float:
        return 0.0

    def as_regressor(self, working: Any) -> Any:
        return working

    @property
    def names(self) -> list[str]:
        return [str(self.column)]

    def matrix(self, given: Given) -> Array:
        column = pd.Series(given[self.column], name=self.column)
        return self.as_regressor(self.working(column))[:, None]

    def update(
        self,
        x: Array,
        offset: Array,
        y: Array,
        coef_sd: Array,
        draw: Draw,
        rng: np.random.Generator,
    ) -> Point:
        """Draw `coef` given the completed rows: a Metropolis step from a t at the mode."""
        prior = np.diag(coef_sd**-2)

        def posterior(coef: Array) -> Derivatives:
            density, slope, curvature = self.terms(y, self.eta(x, offset, coef), draw)
            value = density.sum() - coef @ prior @ coef / 2
            return Derivatives(value, slope @ x - prior @ coef, (x.T * curvature) @ x + prior)

        try:
            mode = maximise(posterior, draw["coef"])
        except NoMaximum as error:
            raise np.linalg.LinAlgError("The analysis has no posterior mode.") from error
        root = np.linalg.cholesky(mode.covariance)
        stretch = math.sqrt(_PROPOSAL_DF / rng.chisquare(_PROPOSAL_DF))
        proposal = mode.estimates + stretch * root @ rng.standard_normal(len(root))

        def log_weight(coef: Array) -> float:
            distance = float((np.linalg.solve(root, coef - mode.estimates) ** 2).sum())
            tail = (_PROPOSAL_DF + len(coef)) / 2 * math.log1p(distance / _PROPOSAL_DF)
            return posterior(coef).value + tail

        with np.errstate(over="ignore", invalid="ignore"):
            log_ratio = log_weight(proposal) - log_weight(draw["coef"])
        accepted = -rng.standard_exponential() < log_ratio
        return {**draw, "coef": proposal if accepted else draw["coef"]}


def unsuited(column: pd.Series, family: str, needs: str) -> PmiError:
    return PmiError(
        f"A {family} response needs {needs}, which {column.name!r} has not. Choose another family."
    )


def check_possible(column: pd.Series, y: Array, impossible: Array) -> None:
    if impossible.any():
        raise PmiError(
            f"The response {column.name!r} holds {listing(np.unique(y[impossible]))}, which "
            "the analysis rules out. Correct those values, or the analysis."
        )
