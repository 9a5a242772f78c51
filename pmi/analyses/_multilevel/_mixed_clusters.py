"""Clusters reduced to a few numbers each, and the mixed model's likelihood in terms of them.

With Z = QR in a cluster, the q numbers Q'y have mean Q'Xβ and covariance V = RGR' + σ²I. The rest
of y is independent noise, of which one pooled cross-product is enough. Where Z has lower rank, Q
and R are padded with zeros. Clusters run along the last axis, which is the fast one.

V is linear in the components θ: the free entries of G, and then σ².
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmi._typing import Array


class Grouping:
    def __init__(self, codes: Array) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        self._members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def project(self, basis: Array, columns: Array) -> tuple[Array, Array]:
        """Coordinates (q, columns, clusters) in each cluster's basis, and the residual rows."""
        found = np.zeros((basis.shape[1], columns.shape[1], len(self.sizes)))
        for k, axis in enumerate(basis.T[:, :, None]):
            along = self._members @ (axis * columns)
            found[k], columns = along.T, columns - axis * along[self.codes]
        return found, columns

    def orthonormalise(self, z: Array) -> Array:
        """Q of every cluster, by Gram-Schmidt applied twice."""
        basis = np.zeros_like(z)
        for k, column in enumerate(z.T):
            rest = column[:, None]
            for _ in range(2):
                rest = self.project(basis[:, :k], rest)[1]
            squares = self._members @ rest[:, 0] ** 2
            squares[squares <= 1e-22 * (self._members @ column**2)] = np.inf
            basis[:, k] = rest[:, 0] / np.sqrt(squares)[self.codes]
        return basis


@dataclass(frozen=True)
class Clusters:
    """The clusters of `tables` completed tables of `n` rows each."""

    slopes: Array
    """(components, q, q, clusters): the derivatives of V."""

    between: Array
    """(q, p + 1, clusters): Q'[X, y]."""

    within: Array
    """The cross-product of what Q leaves of [X, y], summed over the tables."""

    n: int
    tables: int = 1


def reduce(grouping: Grouping, z: Array, xy: Array, patterns: Array) -> tuple[Clusters, Array]:
    """One table's clusters, and its within-cluster rows. `patterns` are the derivatives of G."""
    basis = grouping.orthonormalise(z)
    root = grouping.project(basis, z)[0]
    between, rest = grouping.project(basis, xy)
    of_effects = np.einsum("kacj,bcj->kabj", np.einsum("adj,kdc->kacj", root, patterns), root)
    of_noise = np.broadcast_to(np.eye(len(root))[:, :, None], (1, *root.shape))
    return Clusters(np.concatenate([of_effects, of_noise]), between, rest.T @ rest, len(z)), rest


def join(parts: Sequence[Clusters]) -> Clusters:
    """A stack, in which each table's clusters are new ones."""
    return Clusters(
        np.concatenate([part.slopes for part in parts], axis=-1),
        np.concatenate([part.between for part in parts], axis=-1),
        np.sum([part.within for part in parts], axis=0),
        parts[0].n,
        len(parts),
    )


class Point:
    """The average log-likelihood and its derivatives. Without `coefficients`, at the best ones.

    With `reml` it is less half the log-determinant of the coefficients' average information, so
    that its maximum is Patterson and Thompson's restricted likelihood.
    """

    def __init__(
        self, clusters: Clusters, components: Array, reml: bool, coefficients: Array | None = None
    ) -> None:
        self._clusters, self.components, self._reml = clusters, components, reml
        self._noise, self._share = components[-1], 1 / clusters.tables
        self._inverse, log_determinant = _invert(np.tensordot(components, clusters.slopes, 1))
        self._solved = np.einsum("abj,bpj->apj", self._inverse, clusters.between)
        self._within = self._share * clusters.within / self._noise
        product = self._within + self._share * _cross(clusters.between, self._solved)
        self.precision = product[:-1, :-1]
        self.covariance = np.linalg.inv(self.precision)
        best = self.covariance @ product[:-1, -1]
        self.coefficients = best if coefficients is None else coefficients
        self._weights = np.append(-self.coefficients, 1.0)
        self._pulls = self._weights @ self._solved
        self.coefficient_score = product[:-1] @ self._weights
        self._within_rows = clusters.n - self._share * self._pulls.size

        deviance = clusters.n * math.log(2 * math.pi) + self._weights @ product @ self._weights
        deviance += self._share * log_determinant + self._within_rows * np.log(self._noise)
        if reml:
            deviance += np.linalg.slogdet(self.precision / (2 * math.pi))[1]
        self.value = -float(deviance) / 2

    @functools.cached_property
    def _leverage(self) -> tuple[Array, Array]:
        """What REML adds to the squared residuals: by cluster, and as weights on [X, y]."""
        weights = np.zeros_like(self._within)
        if not self._reml:
            return np.zeros_like(self._inverse), weights
        weights[:-1, :-1] = self.covariance
        return np.einsum("apj,bpj->abj", weights @ self._solved, self._solved), weights

    @functools.cached_property
    def _squares(self) -> tuple[Array, Array]:
        between, within = self._leverage
        return (
            between + self._pulls[:, None] * self._pulls,
            within + np.outer(self._weights, self._weights),
        )

    def _cluster_scores(self) -> Array:
        excess = self._squares[0] - self._inverse
        return np.einsum("kabj,abj->kj", self._clusters.slopes, excess) / 2

    def score(self) -> Array:
        """The gradient in the components."""
        score = self._share * self._cluster_scores().sum(axis=1)
        within = np.vdot(self._squares[1], self._within) - self._within_rows
        score[-1] += within / (2 * self._noise)
        return score

    def row_scores(self, grouping: Grouping, rest: Array) -> Array:
        """For one table. What belongs to a whole cluster is shared equally among its rows."""
        of_x = np.einsum("apj,aj->pj", self._clusters.between[:, :-1], self._pulls)
        shared = np.vstack([of_x, self._cluster_scores()])
        shared[-1] -= (grouping.sizes - len(self._pulls)) / (2 * self._noise)
        scores = (shared / grouping.sizes).T[grouping.codes]
        scores[:, : len(of_x)] += rest[:, :-1] * (rest @ self._weights / self._noise)[:, None]
        scores[:, -1] += (rest @ self._squares[1] * rest).sum(axis=1) / (2 * self._noise**2)
        return scores

    @functools.cached_property
    def _relative_slopes(self) -> Array:
        return np.einsum("abj,kbcj->kacj", self._inverse, self._clusters.slopes)

    def _traces(self, between: Array, within: float) -> Array:
        """The sum of tr(Vₖ V⁻¹ Vₗ H) for all k and l. `within` is σ² tr(H) off the clusters."""
        left = np.einsum("kabj,bcj->kacj", self._clusters.slopes, between)
        count = len(left)
        traces = self._share * left.reshape(count, -1) @ self._relative_slopes.reshape(count, -1).T
        traces[-1, -1] += within / self._noise**2
        return traces

    @functools.cached_property
    def known_mean_information(self) -> Array:
        return self._traces(self._inverse, self._within_rows) / 2

    @functools.cached_property
    def _reml_curvature(self) -> Array:
        if not self._reml:
            return np.zeros_like(self.known_mean_information)
        x = self._solved[:, :-1]
        changes = self._share * np.array(
            [_cross(x, np.einsum("abj,bpj->apj", slope, x)) for slope in self._clusters.slopes]
        )
        changes[-1] += self._within[:-1, :-1] / self._noise
        changes = self.covariance @ changes
        return np.einsum("kab,lba->kl", changes, changes) / 2

    def expected_information(self) -> Array:
        """That of the components. There is none between them and the coefficients."""
        between, within = self._leverage
        lost = self._traces(between, float(np.vdot(within, self._within)))
        return self.known_mean_information - lost + self._reml_curvature

    def profile_information(self) -> Array:
        """The observed information of the components, with the coefficients maximised out."""
        moved = np.einsum("kabj,bj->akj", self._clusters.slopes, self._pulls)
        cross = self._share * _cross(moved, self._solved[:, :-1])
        cross[-1] += self._within[:-1] @ self._weights / self._noise
        between, within = self._squares
        observed = self._traces(between, float(np.vdot(within, self._within)))
        observed -= self.known_mean_information + self._reml_curvature
        return observed - cross @ self.covariance @ cross.T


def _cross(left: Array, right: Array) -> Array:
    return (left @ right.transpose(0, 2, 1)).sum(axis=0)


def _invert(matrices: Array) -> tuple[Array, float]:
    """Gauss-Jordan on positive definite (q, q, clusters), and the summed log-determinant."""
    log_determinant = 0.0
    for k in range(len(matrices)):
        pivot, column = matrices[k, k].copy(), matrices[:, k].copy()
        log_determinant += np.log(pivot).sum()
        matrices[:, k], column[k], matrices[k, k] = 0, 0, 1
        matrices[k] /= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices, log_determinant
