"""How columns that a factor conditions on become the columns of its design matrix."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats, level_codes
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._scales import Log

type Given = Mapping[Hashable, Any]
"""Completed columns by label, each a Series or an array. A DataFrame will do."""


class Predictor(Protocol):
    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The table's columns that it reads."""

    @property
    def names(self) -> list[str]:
        """One for each column of its matrix."""

    def matrix(self, given: Given) -> Array: ...


@dataclass(frozen=True)
class OfColumn:
    column: Hashable

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.column,)


@dataclass(frozen=True)
class Number(OfColumn):
    centre: float
    spread: float

    @property
    def names(self) -> list[str]:
        return [str(self.column)]

    def matrix(self, given: Given) -> Array:
        return (as_floats(pd.Series(given[self.column]))[:, None] - self.centre) / self.spread


@dataclass(frozen=True)
class Logarithm(OfColumn):
    """The log of a skewed column. A value below the `lowest` that was fitted counts as that."""

    log: Log
    lowest: float
    centre: float
    spread: float

    @property
    def names(self) -> list[str]:
        return [f"log({self.column})"]

    def matrix(self, given: Given) -> Array:
        values = np.maximum(as_floats(pd.Series(given[self.column])), self.lowest)
        return (self.log.forward(values)[:, None] - self.centre) / self.spread


@dataclass(frozen=True)
class Indicators(OfColumn):
    """An indicator of each level but the first, less its share."""

    levels: tuple[Any, ...]
    shares: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[1:]]

    def matrix(self, given: Given) -> Array:
        column = pd.Series(given[self.column], name=self.column)
        codes = level_codes(column, as_objects(self.levels))
        return (codes[:, None] == np.arange(1, len(self.levels))) - np.array(self.shares)


def design(predictors: Sequence[Predictor], given: Given, rows: int) -> Array:
    """Return the intercept and the predictors as one matrix."""
    return np.hstack([np.ones((rows, 1)), *(predictor.matrix(given) for predictor in predictors)])


def design_names(predictors: Sequence[Predictor]) -> list[str]:
    return ["Intercept", *(name for predictor in predictors for name in predictor.names)]


@dataclass(frozen=True)
class ClusterMeans:
    """The means of the rows' predictors, in a table of clusters that holds them under `KEY`."""

    of: tuple[Predictor, ...]
    KEY: ClassVar = object()

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return ()

    @property
    def names(self) -> list[str]:
        return [f"mean({name})" for name in design_names(self.of)[1:]]

    def matrix(self, given: Given) -> Array:
        return given[self.KEY]
