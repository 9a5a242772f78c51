"""The saturated normal model on incomplete rows: EM, and its information matrices.

Parameters are (μ, vech Σ), with vech in the order of `np.triu_indices`.
"""

import math

import numpy as np

from pmi._typing import Array

_TOLERANCE = 1e-11
_ITERATIONS = 20_000


class IncompleteNormal:
    """Rows of about unit scale, with NaN for missing cells, reduced to moments by pattern."""

    def __init__(self, values: Array) -> None:
        self.n, self.p = values.shape
        self.patterns, members = np.unique(~np.isnan(values), axis=0, return_inverse=True)
        self.counts = np.bincount(members)
        filled = np.nan_to_num(values)[np.argsort(members, kind="stable")]
        groups = np.split(filled, np.cumsum(self.counts)[:-1])
        self._means = np.array([group.mean(axis=0) for group in groups])
        centred = [group - mean for group, mean in zip(groups, self._means, strict=True)]
        self._scatters = np.array([group.T @ group for group in centred])
        self._both_seen = self.patterns[:, :, None] & self.patterns[:, None, :]

    def _padded(self, covariance: Array) -> Array:
        """Each pattern's Σ_oo, with the identity in its missing rows and columns."""
        return np.where(self._both_seen, covariance, np.eye(self.p))

    def _about(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """By pattern, zero where missing: Σ_oo⁻¹, and the residuals' sum and cross-product."""
        gaps = (self._means - mean) * self.patterns
        sums = self.counts[:, None] * gaps
        precisions = np.linalg.inv(self._padded(covariance)) * self._both_seen
        return precisions, sums, self._scatters + sums[:, :, None] * gaps[:, None, :]

    def log_likelihood(self, mean: Array, covariance: Array) -> float:
        precisions, _, squares = self._about(mean, covariance)
        constants = self.patterns.sum(axis=1) * math.log(2 * math.pi)
        determinants = np.linalg.slogdet(self._padded(covariance))[1]
        return -float(self.counts @ (constants + determinants) + (precisions * squares).sum()) / 2

    def maximise(self) -> tuple[Array, Array] | None:
        """The EM estimate (Dempster, Laird and Rubin 1977), or None if there is none."""
        mean, covariance = np.zeros(self.p), np.eye(self.p)
        for _ in range(_ITERATIONS):
            precisions, sums, squares = self._about(mean, covariance)
            regressions = covariance @ precisions  # E[residual | observed] = regression @ observed
            shift = np.einsum("gij,gj->i", regressions, sums) / self.n
            unexplained = (
                covariance - np.tensordot(self.counts / self.n, regressions, 1) @ covariance
            )
            explained = (regressions @ squares @ regressions.mT).sum(axis=0) / self.n
            updated = explained + unexplained - np.outer(shift, shift)
            change = max(np.abs(shift).max(), np.abs(updated - covariance).max())
            mean, covariance = mean + shift, (updated + updated.T) / 2
            if np.linalg.eigvalsh(covariance)[0] < 1e-9:
                return None
            if change < _TOLERANCE:
                return mean, covariance
        return None

    def observed_information(self, mean: Array, covariance: Array) -> Array:
        """The negative Hessian. Under MAR its mean-covariance block is not zero."""
        precisions, sums, squares = self._about(mean, covariance)
        pulls = np.einsum("gij,gj->gi", precisions, sums)
        right = precisions @ squares @ precisions - self.counts[:, None, None] * precisions / 2
        return _assemble(np.tensordot(self.counts, precisions, 1), precisions, pulls, right)


def complete_information(covariance: Array, n: int) -> Array:
    precision = np.linalg.inv(covariance)[None]
    return _assemble(n * precision[0], precision, np.zeros((1, len(covariance))), n * precision / 2)


def _assemble(for_means: Array, precisions: Array, pulls: Array, right: Array) -> Array:
    """With E_a = ∂Σ/∂σ_a, the blocks are Σ_g P E_a pull and Σ_g tr(E_a P E_b right)."""
    p = len(for_means)
    rows, columns = np.triu_indices(p)
    slopes, each = np.zeros((len(rows), p * p)), np.arange(len(rows))
    slopes[each, rows * p + columns] = slopes[each, columns * p + rows] = 1
    cross = np.tensordot(precisions, pulls, (0, 0)).reshape(p, p * p) @ slopes.T
    products = np.tensordot(precisions, right, (0, 0)).transpose(0, 2, 1, 3).reshape(p * p, p * p)
    return np.block([[for_means, cross], [cross.T, slopes @ products @ slopes.T]])


def design_imbalance(patterns: Array, counts: Array, trace: float) -> float | None:
    """Waldman's (A) + (C) for a monotone pattern, or None for any other.

    The whole bias, tr(RIV)/2 + (A) + (C), is that of the plug-in conditional entropy. The j-th
    column's regression has j coefficients, and adds (j + 1) n_mis / (2 n_obs) to it. For two
    columns this is (13); for more it is this project's own extension.
    """
    seen = counts @ patterns
    order = np.argsort(-seen, kind="stable")
    if (np.diff(patterns[:, order].astype(int), axis=1) > 0).any():
        return None
    odds = counts.sum() / seen[order] - 1
    return float(odds @ np.arange(2, len(order) + 2) - trace) / 2
