"""How columns that a factor conditions on become the columns of its design matrix."""

import itertools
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

WINSORISED = 3.0
"""In an interaction, a standardised number counts as no further from 0 than this."""


def _floats(column: pd.Series | Array) -> Array:
    return as_floats(column) if isinstance(column, pd.Series) else column.astype(float)


def codes_of(given: Given, name: Hashable, levels: tuple[Any, ...]) -> Array:
    """As `level_codes`, but quick on the complete arrays that a sweep passes on."""
    values = given[name]
    if isinstance(values, np.ndarray):
        positions = {level: k for k, level in enumerate(levels)}
        codes = np.fromiter(map(positions.get, values.tolist(), itertools.repeat(-1)), int)
        if (codes >= 0).all():
            return codes
    return level_codes(pd.Series(values, name=name), as_objects(levels))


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
        return (_floats(given[self.column])[:, None] - self.centre) / self.spread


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
        values = np.maximum(_floats(given[self.column]), self.lowest)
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
        codes = codes_of(given, self.column, self.levels)
        return (codes[:, None] == np.arange(1, len(self.levels))) - np.array(self.shares)


@dataclass(frozen=True)
class Curve:
    """A function of a number that is linear between its knots, and constant beyond them."""

    of: Predictor
    order: int
    knots: tuple[float, ...]
    values: tuple[float, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.of.columns

    @property
    def names(self) -> list[str]:
        return [f"curve {self.order + 1}({self.of.names[0]})"]

    def matrix(self, given: Given) -> Array:
        return np.interp(self.of.matrix(given), self.knots, self.values)


@dataclass(frozen=True)
class Interaction:
    """The product of one column from each of two predictors' matrices, less its mean."""

    first: Predictor
    first_position: int
    second: Predictor
    second_position: int
    centre: float

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return *self.first.columns, *self.second.columns

    @property
    def names(self) -> list[str]:
        return [
            f"{self.first.names[self.first_position]}:{self.second.names[self.second_position]}"
        ]

    def matrix(self, given: Given) -> Array:
        parts = (self.first, self.first_position), (self.second, self.second_position)
        first, second = (p.matrix(given)[:, [k]].clip(-WINSORISED, WINSORISED) for p, k in parts)
        return first * second - self.centre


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
