"""Binomial and Poisson families, with their canonical links."""

import abc

import numpy as np
from scipy import special

from pmi._errors import PmiError, listing, warn
from pmi._typing import Array
from pmi.analyses._formulas._design import Design, Rows
from pmi.analyses._protocol import Derivatives
from pmi.analyses._tall import gram


class Family(abc.ABC):
    name: str
    unbounded: str
    """Why a coefficient may have no finite estimate."""

    notes: tuple[str, ...] = ()

    def __init__(self, design: Design) -> None:
        self._response = design.sides.response

    @abc.abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse of the link."""

    @abc.abstractmethod
    def check(self, y: Array) -> None:
        """Refuse responses outside the family's support."""

    @abc.abstractmethod
    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """By row: the log-likelihood less `constant`, its slope in η, and its curvature."""

    @abc.abstractmethod
    def curvature_ratios(self, eta: Array) -> tuple[Array | float, Array | float]:
        """The first and second derivatives of the curvature in η, each over the curvature."""

    @abc.abstractmethod
    def constant(self, y: Array) -> Array:
        """By row, the part of the log-likelihood that has no parameter."""

    @abc.abstractmethod
    def first_guess(self, y: Array) -> Array:
        """A rough η for each row."""

    def derivatives(self, coefficients: Array, rows: Rows) -> Derivatives:
        """The weighted sum of `terms` over some rows, as a function of the coefficients."""
        terms, slope, curvature = self.terms(rows.y, rows.x @ coefficients + rows.offset)
        return Derivatives(
            float((terms * rows.weight).sum()),
            (slope * rows.weight) @ rows.x,
            gram(rows.x, curvature * rows.weight),
        )


class Binomial(Family):
    """0 and 1, two levels of which the second is the event, or cbind(successes, failures)."""

    name = "binomial"
    unbounded = "the terms separate the events from the non-events"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._levels = design.response.levels()
        if len(design.response.names) > 2 or (self._levels and len(self._levels) != 2):
            found = f"the levels {listing(self._levels)}" if self._levels else "over two columns"
            raise PmiError(
                f"The response {self._response} has {found}, but a binomial model needs two "
                "levels. Write the event as a condition, such as I(y == 'yes')."
            )

        if self._levels:
            self.notes = (f"The event is {self._response} = {self._levels[1]}.",)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def _counts(self, y: Array) -> tuple[Array, Array | float]:
        """Successes and trials."""
        if y.shape[1] == 1 or self._levels:
            return y[:, -1], 1.0
        return y[:, 0], y.sum(axis=1)

    def check(self, y: Array) -> None:
        wrong = (y != 0) & (y != 1) if y.shape[1] == 1 else (y < 0) | (y % 1 != 0)
        if wrong.any():
            raise PmiError(
                f"A binomial response is 0 or 1, or cbind(successes, failures) of whole counts, "
                f"but {self._response} holds {_some(y[wrong])}. Recode it; if these are "
                "imputations, impute the column as a category, not on a continuous scale."
            )

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        return binomial_terms(*self._counts(y), eta)

    def curvature_ratios(self, eta: Array) -> tuple[Array, Array]:
        excess = np.tanh(eta / 2)  # 2p − 1
        return -excess, 1.5 * excess**2 - 0.5

    def constant(self, y: Array) -> Array:
        if y.shape[1] == 1 or self._levels:
            return np.zeros(len(y))
        return special.gammaln(y.sum(axis=1) + 1) - special.gammaln(y + 1).sum(axis=1)

    def first_guess(self, y: Array) -> Array:
        successes, trials = self._counts(y)
        return special.logit((successes + 0.5) / (trials + 1))


class Poisson(Family):
    name = "poisson"
    unbounded = "a group has no count above zero"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._warned = False
        if design.response.levels() is not None or len(design.response.names) != 1:
            raise PmiError(f"The response {self._response} must be one numeric column of counts.")

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def check(self, y: Array) -> None:
        if (y < 0).any():
            raise PmiError(
                f"Counts cannot be negative, but {self._response} holds {_some(y[y < 0])}. If "
                "these are imputations, use an imputer that keeps to the column's range."
            )
        if (y % 1 != 0).any() and not self._warned:
            self._warned = True
            warn(
                f"{self._response} holds {_some(y[y % 1 != 0])}, which are not counts. The "
                "likelihood is extended to them; impute counts if you can."
            )

    def terms(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        return poisson_terms(y[:, 0], eta)

    def curvature_ratios(self, eta: Array) -> tuple[float, float]:
        return 1.0, 1.0

    def constant(self, y: Array) -> Array:
        return poisson_constant(y[:, 0])

    def first_guess(self, y: Array) -> Array:
        return np.log(y[:, 0] + 0.5)


def binomial_terms(
    successes: Array, trials: Array | float, eta: Array
) -> tuple[Array, Array, Array]:
    """Written with exp(−|η|), so that no probability rounds to 0 or 1."""
    odds = np.exp(-np.abs(eta))
    likelier = 1 / (1 + odds)
    rarer = trials * odds * likelier
    surplus = successes - trials * ~np.signbit(eta)
    slope = surplus + np.copysign(rarer, eta)
    return surplus * eta - trials * np.log1p(odds), slope, rarer * likelier


def poisson_terms(counts: Array, eta: Array) -> tuple[Array, Array, Array]:
    """Measured from the saturated fit, so that large counts do not swamp the differences."""
    mean = np.exp(eta)
    value = counts * (eta - np.log(np.maximum(counts, 1))) + (counts - mean)
    return value, counts - mean, mean


def poisson_constant(counts: Array) -> Array:
    return counts * (np.log(np.maximum(counts, 1)) - 1) - special.gammaln(counts + 1)


def _some(values: Array) -> str:
    return listing([float(f"{value:.4g}") for value in np.unique(values)], 3)
