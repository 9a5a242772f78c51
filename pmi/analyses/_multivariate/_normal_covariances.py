"""Structures for a covariance matrix Σ, in the table's units. Σ_j is its slope in parameter j."""

import abc
import itertools
from collections.abc import Sequence

import numpy as np

from pmi._errors import listing
from pmi._typing import Array
from pmi.analyses._protocol import FitFailure

# The share of a column's variance that the others must leave unexplained.
_UNEXPLAINED = 1e-12


class Covariance(abc.ABC):
    label: str

    support: Array
    """False where Σ is always zero."""

    @abc.abstractmethod
    def names(self, columns: Sequence[str]) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def matrix(self, parameters: Array) -> Array: ...

    @abc.abstractmethod
    def read(self, matrix: Array) -> Array:
        """The parameters of a matrix that has this structure."""

    @abc.abstractmethod
    def sizes(self, spreads: Array) -> Array:
        """The units of the parameters, given the columns' standard deviations."""

    @abc.abstractmethod
    def estimate(self, scatter: Array, columns: Sequence[str]) -> Array:
        """From the mean cross-product about a given mean: the maximum if `explicit`, or a start."""

    @abc.abstractmethod
    def reordered(self, order: Array) -> "Covariance":
        """The same parameters, for the matrix Σ[order][:, order]."""

    @abc.abstractmethod
    def contains(self, other: "Covariance") -> bool: ...

    @abc.abstractmethod
    def slopes(self, parameters: Array) -> Array:
        """Every Σ_j, as (parameters, p, p)."""

    @property
    def explicit(self) -> bool:
        return True

    def other_starts(self, scatter: Array) -> list[Array]:
        """Parameters far apart from one another, from which to look for further maxima."""
        return []

    def traces(self, parameters: Array, matrices: Array) -> Array:
        """tr(M Σ_j), for symmetric matrices M on the last two axes."""
        return np.einsum("...ab,jab->...j", matrices, self.slopes(parameters))

    def pair_traces(self, parameters: Array, left: Array, right: Array) -> Array:
        """tr(Σ_j L Σ_k R), for symmetric L and R."""
        slopes = self.slopes(parameters)
        return np.einsum("jab,kba->jk", slopes @ left, slopes @ right)

    def second_traces(self, parameters: Array, matrix: Array) -> Array:
        """tr(M Σ_jk), with Σ_jk the second derivatives."""
        return np.zeros((len(parameters), len(parameters)))

    def inverse_information(self, parameters: Array, precision: Array) -> Array:
        """Of one row."""
        return scaled_inverse(self.pair_traces(parameters, precision, precision) / 2)


class Pattern(Covariance):
    """The entries (first, second) are free, and the rest are zero."""

    def __init__(self, first: Array, second: Array, label: str) -> None:
        self.first, self.second, self.label = first, second, label
        p = int((first == second).sum())
        self.support = np.zeros((p, p), dtype=bool)
        self.support[first, second] = self.support[second, first] = True
        self._counts = np.where(first == second, 1.0, 2.0)
        self._linked = self.support
        for _ in range(p.bit_length()):
            self._linked = self._linked @ self._linked

    @classmethod
    def of(cls, support: Array, label: str) -> "Pattern":
        diagonal, (first, second) = np.arange(len(support)), np.nonzero(np.triu(support, 1))
        return cls(np.append(diagonal, first), np.append(diagonal, second), label)

    @property
    def explicit(self) -> bool:
        """Whether it is block diagonal, in some order of the columns."""
        return bool((self._linked == self.support).all())

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            f"var[{columns[a]}]" if a == b else f"cov[{columns[a]}, {columns[b]}]"
            for a, b in zip(self.first.tolist(), self.second.tolist(), strict=True)
        )

    def matrix(self, parameters: Array) -> Array:
        matrix = np.zeros((*parameters.shape[:-1], *self.support.shape))
        matrix[..., self.first, self.second] = matrix[..., self.second, self.first] = parameters
        return matrix

    def read(self, matrix: Array) -> Array:
        return matrix[..., self.first, self.second]

    def sizes(self, spreads: Array) -> Array:
        return spreads[self.first] * spreads[self.second]

    def estimate(self, scatter: Array, columns: Sequence[str]) -> Array:
        check_definite(scatter * self._linked, columns)
        return self.read(scatter if self.explicit else np.diag(np.diag(scatter)))

    def other_starts(self, scatter: Array) -> list[Array]:
        """Fits in which one clique of columns is free and the rest are independent."""
        cliques = set()
        for a, b in zip(self.first.tolist(), self.second.tolist(), strict=True):
            clique = {a, b}
            for c in range(len(scatter)):
                if self.support[c, list(clique)].all():
                    clique.add(c)
            cliques.add(tuple(sorted(clique)))
        starts = []
        for members in sorted(cliques):
            kept = np.eye(len(scatter), dtype=bool)
            kept[np.ix_(members, members)] = True
            starts.append(self.read(scatter * kept))
        return starts

    def reordered(self, order: Array) -> "Pattern":
        position = np.argsort(order)
        return Pattern(position[self.first], position[self.second], self.label)

    def contains(self, other: Covariance) -> bool:
        return not (other.support & ~self.support).any()

    def slopes(self, parameters: Array) -> Array:
        return self.matrix(np.eye(len(parameters)))

    def traces(self, parameters: Array, matrices: Array) -> Array:
        return self.read(matrices) * self._counts

    def _crossed(self, left: Array, right: Array) -> Array:
        a, b = self.first, self.second
        return left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]

    def pair_traces(self, parameters: Array, left: Array, right: Array) -> Array:
        both = self._crossed(left, right) + self._crossed(right, left)
        return both * np.outer(self._counts, self._counts) / 4

    def inverse_information(self, parameters: Array, precision: Array) -> Array:
        if not self.explicit:
            return super().inverse_information(parameters, precision)
        matrix = self.matrix(parameters)
        return self._crossed(matrix, matrix)


class Powers(Covariance):
    """Σ = variance · rho^lags."""

    def __init__(self, lags: Array) -> None:
        self.lags, self.support = lags, np.ones(lags.shape, dtype=bool)

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return ("variance", "rho")

    def matrix(self, parameters: Array) -> Array:
        return parameters[0] * parameters[1] ** self.lags

    def read(self, matrix: Array) -> Array:
        variance = np.diag(matrix).mean()
        return np.array([variance, matrix[self.lags == 1].mean() / variance])

    def sizes(self, spreads: Array) -> Array:
        return np.array([np.mean(spreads**2), 1.0])

    def estimate(self, scatter: Array, columns: Sequence[str]) -> Array:
        parameters = self._maximum(scatter) if scatter.any() else np.zeros(2)
        check_definite(self.matrix(parameters), columns)
        return parameters

    @abc.abstractmethod
    def _maximum(self, scatter: Array) -> Array: ...

    def other_starts(self, scatter: Array) -> list[Array]:
        lowest = -1 / (self.lags == 1).sum(axis=1).min()
        rhos = (0.99 * lowest, 0.5 * lowest, 0.0, 0.5, 0.99)
        return [np.array([scatter.diagonal().mean(), rho]) for rho in rhos]

    def reordered(self, order: Array) -> "Powers":
        return type(self)(self.lags[np.ix_(order, order)])

    def contains(self, other: Covariance) -> bool:
        if isinstance(other, Known):
            return other.equals(self.matrix(self.read(other.value)))
        return isinstance(other, Powers) and np.array_equal(self.lags, other.lags)

    def _rho_slope(self, rho: float) -> Array:
        return self.lags * rho ** np.maximum(self.lags - 1, 0)

    def slopes(self, parameters: Array) -> Array:
        variance, rho = parameters
        return np.array([rho**self.lags, variance * self._rho_slope(rho)])

    def second_traces(self, parameters: Array, matrix: Array) -> Array:
        variance, rho = parameters
        mixed = np.sum(matrix * self._rho_slope(rho))
        bend = self.lags * (self.lags - 1) * rho ** np.maximum(self.lags - 2, 0)
        return np.array([[0.0, mixed], [mixed, variance * np.sum(matrix * bend)]])


class CompoundSymmetry(Powers):
    label = "compound symmetry"

    def _maximum(self, scatter: Array) -> Array:
        return self.read(scatter)


class Autoregressive(Powers):
    label = "AR(1) covariance"

    def _maximum(self, scatter: Array) -> Array:
        """With Q = (1 − rho²) tr(R⁻¹ scatter), rho minimises p log Q − log(1 − rho²)."""
        from scipy import optimize

        p, neighbours, total = len(scatter), self.lags == 1, np.trace(scatter)
        adjacent = scatter[neighbours].sum() / 2 / total
        inner = np.diag(scatter)[neighbours.sum(axis=1) == 2].sum() / total

        def squares(rho: float) -> float:
            return 1 - 2 * rho * adjacent + rho**2 * inner

        def slope(rho: float) -> float:
            return p * (rho * inner - adjacent) * (1 - rho**2) + rho * squares(rho)

        for edge in (-1.0, 1.0):
            if squares(edge) < _UNEXPLAINED:
                return np.array([total / p, edge])
        rho = optimize.brentq(slope, -1, 1, xtol=1e-16)
        return np.array([total * squares(rho) / (p * (1 - rho**2)), rho])


class Known(Covariance):
    label = "known covariance"

    def __init__(self, value: Array) -> None:
        self.value, self.support = value, value != 0

    def equals(self, matrix: Array) -> bool:
        spreads = np.sqrt(np.diag(self.value))
        return bool((np.abs(matrix - self.value) <= 1e-12 * np.outer(spreads, spreads)).all())

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return ()

    def matrix(self, parameters: Array) -> Array:
        return self.value

    def read(self, matrix: Array) -> Array:
        return np.empty(0)

    def sizes(self, spreads: Array) -> Array:
        return np.empty(0)

    def estimate(self, scatter: Array, columns: Sequence[str]) -> Array:
        return np.empty(0)

    def reordered(self, order: Array) -> "Known":
        return Known(self.value[np.ix_(order, order)])

    def contains(self, other: Covariance) -> bool:
        return isinstance(other, Known) and self.equals(other.value)

    def slopes(self, parameters: Array) -> Array:
        return np.empty((0, *self.value.shape))


def scaled_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, as accurate in any units."""
    roots = np.sqrt(matrix.diagonal())
    units = roots[:, None] * roots
    inverse = np.linalg.inv(matrix / units) / units
    return (inverse + inverse.T) / 2


def check_definite(matrix: Array, columns: Sequence[str]) -> None:
    variances = matrix.diagonal()
    if not (variances > 0).all():
        constant = listing(itertools.compress(columns, variances <= 0))
        raise FitFailure(f"{constant} has the same value in every row. Leave it out.")
    correlation = matrix / np.outer(np.sqrt(variances), np.sqrt(variances))
    if np.linalg.eigvalsh(correlation)[0] < _UNEXPLAINED:
        weights = np.abs(np.linalg.eigh(correlation)[1][:, 0])
        raise FitFailure(
            f"{listing(itertools.compress(columns, weights > 1e-4))} are collinear, or there are "
            "too few rows, so their covariance is singular. Leave out one of these columns."
        )
