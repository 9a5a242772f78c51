"""What a family of responses provides."""

import abc
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._predictors import Given, OfColumn, codes_of
from pmi.imputers._protocol import Draw, Point


@dataclass(frozen=True)
class Family(OfColumn, abc.ABC):
    """Part of a plan, and the predictor by which later factors depend on the response.

    In its methods, `y` holds the responses on a working scale, with NaN for the missing. `eta` is
    over (linear predictor, row), and `draw` holds the family's own parameters.
    """

    absorbs_intercept: ClassVar[bool] = False

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """Check that one column suits the family, and fix its working scale."""
        raise NotImplementedError

    @property
    def reads(self) -> tuple[Hashable, ...]:
        """The columns that it conditions on, beside those of its linear predictors."""
        return ()

    @property
    def levels_predicted(self) -> list[str]:
        """The names of the linear predictors, if there can be several."""
        return []

    @property
    def own_parameters(self) -> dict[str, dict[str, Sequence[Any]]]:
        """For each, its dimensions and their labels."""
        return {}

    @property
    def offset_weights(self) -> Array:
        """The offset's multiple in each linear predictor. It is 0 if no analysis is about that."""
        return np.ones(max(len(self.levels_predicted), 1))

    @abc.abstractmethod
    def working(self, given: Given) -> Array: ...

    def conditioned(self, y: Array, given: Given) -> Array:
        """Return `y` with whatever it holds of the columns that the family `reads`."""
        return y

    @abc.abstractmethod
    def values(self, y: Array) -> dict[Hashable, Array]: ...

    @abc.abstractmethod
    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        """Return each row's log density, and its slope and curvature in linear predictor k.

        The density may lack any part that does not depend on that predictor.
        """

    def log_density(self, y: Array, eta: Array, draw: Draw) -> Array:
        return self.terms(y, eta, draw, 0)[0]

    def log_kernel(self, y: Array, eta: Array, draw: Draw) -> Array:
        """Return the log density, less any costly part that no covariate enters."""
        return self.log_density(y, eta, draw)

    def log_likelihood(self, y: Array, eta: Array, draw: Draw) -> Array:
        """Return the log density of what is observed of each row, in the table's units."""
        missing = np.isnan(y)
        return np.where(missing, 0, self.log_density(np.where(missing, 0, y), eta, draw))

    def expansion(
        self, y: Array, eta: Array, draw: Draw, k: int, x: Array
    ) -> tuple[float, Array, Array]:
        """Return the log likelihood, score and information of coefficients on `x` in predictor k.

        A family may integrate out own parameters that `update` then draws afresh.
        """
        density, slope, curvature = self.terms(y, eta, draw, k)
        return density.sum(), slope @ x, (x.T * curvature) @ x

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        """Guess each row's curvature without its linear predictor. Only mixing depends on it."""
        return np.full(len(y), 0.17)

    @abc.abstractmethod
    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        """Draw what is missing of each row's response. Every row lacks some of it."""

    def start(self, y: Array, rng: np.random.Generator) -> Point:
        """Return dispersed values of the family's own parameters."""
        return {}

    def update(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Point:
        """Draw the family's own parameters, given the completed rows."""
        return {}

    @abc.abstractmethod
    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        """Add the own parameters to the current PyMC model, and return each row's log density."""

    def regressors(self, y: Array) -> Array:
        """Return the matrix that `names` describes."""
        return y[:, None]

    @property
    def names(self) -> list[str]:
        return [str(self.column)]

    def matrix(self, given: Given) -> Array:
        return self.regressors(self.working(given))


@dataclass(frozen=True)
class OfLevels(Family, abc.ABC):
    """The working value is the position of the level."""

    levels: tuple[Any, ...]

    def working(self, given: Given) -> Array:
        codes = codes_of(given, self.column, self.levels)
        return np.where(codes < 0, np.nan, codes)

    def values(self, y: Array) -> dict[Hashable, Array]:
        return {self.column: as_objects(self.levels)[y.astype(int)]}

    def chances(self, eta: Array, draw: Draw) -> Array:
        """Return the probabilities over (level, row)."""
        each = (np.full(eta.shape[1], float(k)) for k in range(len(self.levels)))
        return np.exp([self.log_density(y, eta, draw) for y in each])

    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        below = self.chances(eta, draw)[:-1].cumsum(axis=0)
        return (below < rng.random(len(y))).sum(axis=0) * 1.0


def as_series(given: Given, name: Hashable) -> pd.Series:
    return pd.Series(given[name], name=name, copy=False)


def unsuited(column: pd.Series, family: str, needs: str) -> PmiError:
    return PmiError(
        f"A {family} response needs {needs}, which {column.name!r} has not. Choose another family."
    )


def check_possible(name: Hashable, y: Array, impossible: Array) -> None:
    if impossible.any():
        raise PmiError(
            f"The response {name!r} holds {listing(np.unique(y[impossible]))}, which "
            "the analysis rules out. Correct those values, or the analysis."
        )
