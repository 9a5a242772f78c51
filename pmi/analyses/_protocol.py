"""The analysis protocol. Every rule and criterion is written once against it.

A stack is a multiset of imputations, as a sorted tuple of positions. Everything about a stack is
an average over its members, (2.1) in Chan and Meng (2022), and so is on the scale of one data set.

Parameters are in the analysis's own well-conditioned coordinates. `basis` maps them linearly to
the named parameters that users see.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._contents import Contents

type Stack = tuple[int, ...]


class FitFailure(Exception):
    """A stack cannot be fitted. The text gives the cause and the remedy, but not the stack."""


@dataclass(frozen=True)
class Fit:
    estimates: Array
    covariance: Array
    log_likelihood: float


@dataclass(frozen=True)
class Derivatives:
    """The log-likelihood at a point, its gradient, and the (observed or expected) information."""

    value: float
    score: Array
    information: Array


@dataclass(frozen=True)
class LinearEmbedding:
    """The full model's parameters are `shift + matrix @ null_parameters`."""

    matrix: Array
    shift: Array

    def __call__(self, parameters: Array) -> Array:
        return self.shift + self.matrix @ parameters

    def tangent(self, parameters: Array) -> Array:
        return self.matrix


@dataclass(frozen=True)
class CurvedEmbedding:
    """The full model's parameters are a smooth function of the null's, with Jacobian `tangent`."""

    function: Callable[[Array], Array]
    tangent: Callable[[Array], Array]

    def __call__(self, parameters: Array) -> Array:
        return self.function(parameters)


@dataclass(frozen=True)
class IrregularEmbedding:
    """Nested, but only likelihood ratios can test it, as at a boundary. `caveat` is a warning."""

    caveat: str


type Embedding = LinearEmbedding | CurvedEmbedding | IrregularEmbedding


@dataclass(frozen=True)
class Predictor:
    """Predictions for new rows: pooled on the scale of `at`, then mapped by `inverse`.

    `at(parameters)` has a value for each row, or (rows, outcomes) if there are `outcomes`.
    """

    quantity: str
    at: Callable[[Array], Array]
    inverse: Callable[[Array], Array] = np.asarray
    outcomes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Part:
    """One piece of a model, which an imputer must allow for."""

    role: Literal["response", "term", "slope", "cluster", "weights"]
    text: str
    columns: tuple[str, ...]
    values: Callable[[Array], Array] | None = None
    """Its matrix at some rows of the first imputation. None for a plain product of columns."""

    coefficients: tuple[str, ...] = ()
    """The names of its matrix's columns."""


class BoundAnalysis(abc.ABC):
    """A model bound to one set of imputations, with its levels, knots and centring fixed."""

    label: str
    """The model in a few words, for titles and messages."""

    names: tuple[str, ...]
    """All h parameters, scales among them."""

    reported: int
    """How many leading parameters `pool` shows."""

    basis: Array

    n: int
    m: int

    dfcom: float
    """The complete-data degrees of freedom for the small-sample formulas."""

    exact_df: float
    """The df of the complete-data Wald test itself: infinite unless it is a t or F test."""

    varies: bool
    """Whether any cell that the model uses was imputed."""

    estimates_scale: bool = False
    """Whether a residual variance or a covariance is among the parameters."""

    no_likelihood: str | None = None
    """What rules out likelihood methods, such as "weights", if anything does."""

    row_groups: Array | None = None
    """If rows are dependent, the independent group of each; scores have meaning only by group."""

    notes: tuple[str, ...] = ()
    """Sentences that a printed result needs about this model, such as its reference level."""

    for_impute: str | None = None
    """The arguments that make `pmi.impute` compatible with this model, if any do."""

    def __init__(self) -> None:
        self._fits: dict[Stack, Fit] = {}

    @abc.abstractmethod
    def _maximise(self, stack: Stack) -> Fit:
        """Raises `FitFailure`."""

    @abc.abstractmethod
    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives: ...

    @abc.abstractmethod
    def row_scores(self, parameters: Array, imputation: int) -> Array:
        """(n, h): each row's gradient of the log-likelihood in one completed table."""

    @abc.abstractmethod
    def check_comparable(self, other: "BoundAnalysis") -> None:
        """Refuse a model whose likelihood is not of the same data."""

    @abc.abstractmethod
    def embedding(self, null: "BoundAnalysis") -> Embedding | None:
        """How a comparable model lies inside this one, or None if it does not."""

    def check_same_data(self, other: "BoundAnalysis") -> None:
        """As `check_comparable`, but admitting other families whose likelihood is alike in kind."""
        self.check_comparable(other)

    @property
    def coefficients(self) -> int:
        """The p of small-sample factors such as n / (n − p)."""
        return self.reported

    @property
    def sample_size(self) -> float:
        """The n of BIC."""
        return self.n

    def along(self, inside: LinearEmbedding) -> "BoundAnalysis | None":
        """This model on a linear subspace, if Newton's method alone could not fit it there."""
        return None

    def parts(self) -> list[Part] | None:
        """What the model makes of which columns, if that can be known."""
        return None

    def units(self) -> Array | None:
        """Each row's independent unit, if rows are not independent."""
        return self.row_groups

    def for_wald(self) -> "BoundAnalysis":
        """The variant for `pool` and Wald tests, such as REML. It has the same coordinates."""
        return self

    def sandwich_bread(self, stack: Stack) -> Array:
        """The inverse of the slope of the summed `row_scores`, at the stack's estimate."""
        return self._cached_fit(stack).covariance

    def predictor(self, new: pd.DataFrame) -> Predictor:
        raise PmiError(f"{self.label} makes no predictions for new rows. Pool its parameters.")

    @property
    def everything(self) -> Stack:
        return tuple(range(self.m))

    def fit(self, stack: Stack) -> Fit:
        """Maximise the stack's average log-likelihood."""
        try:
            return self._cached_fit(stack)
        except FitFailure as failure:
            where = f"imputation {stack[0] + 1}" if len(stack) == 1 else "the stacked imputations"
            raise PmiError(f"{self.label} cannot be fitted to {where}: {failure}") from None

    def fit_each(self) -> list[Fit]:
        """A fit to each imputation, or an error that says which ones fail and why."""
        return each_imputation(self.m, lambda i: self._cached_fit((i,)), self.label)

    def _cached_fit(self, stack: Stack) -> Fit:
        stack = stack if self.varies else (0,)
        if stack not in self._fits:
            self._fits[stack] = self._maximise(stack)
        return self._fits[stack]

    def _nearest_estimates(self, stack: Stack) -> Array | None:
        """A starting point: the mean of the members' estimates is very near the stack's."""
        known = [self._fits[(i,)].estimates for i in stack if (i,) in self._fits]
        if known:
            return np.mean(known, axis=0)
        return next((fit.estimates for fit in self._fits.values()), None)


def each_imputation[T](m: int, attempt: Callable[[int], T], label: str) -> list[T]:
    """`attempt` on every imputation. Its `FitFailure`s become one error that lists them all."""
    results: list[T] = []
    failures: dict[str, list[int]] = {}
    for i in range(m):
        try:
            results.append(attempt(i))
        except FitFailure as failure:
            failures.setdefault(str(failure), []).append(i + 1)
    if not failures:
        return results
    causes = [
        f"In imputation{'s' * (len(numbers) > 1)} {listing(numbers, 20)}: {cause}"
        for cause, numbers in failures.items()
    ]
    if len(causes) > 3:
        others = sorted(number for numbers in [*failures.values()][3:] for number in numbers)
        causes[3:] = [f"It also fails in {listing(others, 20)}."]
    raise PmiError(
        f"{label} cannot be fitted to {m - len(results)} of {m} imputations. {' '.join(causes)}"
    )


class Analysis(abc.ABC):
    """A complete-data model, before it meets any data."""

    @abc.abstractmethod
    def _bind(self, contents: Contents) -> BoundAnalysis: ...
