"""The likelihood of a logistic mixed model, by adaptive Gauss-Hermite quadrature.

With the symmetric root S of G, a row has η = x · β + z'Su, for a standard normal u.
The nodes are centred on the mode of u and scaled by its curvature (Liu and Pierce 1994). Given u, η
is linear in β and in the entries of S. So their score is the posterior mean of the complete one,
and their information follows from Louis's (1982) identity.
"""

import functools
import itertools

import numpy as np
from numpy.polynomial import hermite_e
from scipy import sparse, special

from pmi._typing import Array
from pmi.analyses._families import Binomial
from pmi.analyses._formulas._design import Rows
from pmi.analyses._protocol import Derivatives

# The nodes along each axis of a coarse grid and of finer ones, by the number of effects.
POINTS = {1: (15, 41, 101), 2: (7, 17, 35), 3: (5, 8, 12), 4: (3, 5, 7)}
_NEWTON_STEPS, _SETTLED = 100, 1e-9


@functools.cache
def _grid(size: int, fineness: int) -> tuple[Array, Array]:
    """Return the nodes, and the logs of their weights over the standard normal's kernel."""
    points, weights = hermite_e.hermegauss(POINTS[size][fineness])
    chosen = np.array(list(itertools.product(range(len(points)), repeat=size)))
    logs = np.log(weights / weights.sum()) + points**2 / 2
    return points[chosen], logs[chosen].sum(axis=1)


class Table:
    """One imputation's rows. It remembers the last modes, which the next are near."""

    def __init__(self, rows: Rows, z: Array, codes: Array, family: Binomial) -> None:
        family.check(rows.y)
        self.rows, self.z, self.codes, self.family = rows, z, codes, family
        self.constant = float(family.constant(rows.y).sum())
        self.members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        self._modes = np.zeros((codes.max() + 1, z.shape[1]))

    def sums(self, values: Array) -> Array:
        """Sum an array over the rows of each cluster."""
        return (self.members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def modes(self, fixed: Array, loadings: Array) -> tuple[Array, Array]:
        """Return each cluster's most likely u, and the precision there."""
        u, identity = self._modes, np.eye(loadings.shape[1])
        squares = loadings[:, :, None] * loadings[:, None, :]
        last, steps = np.full(len(u), -np.inf), 0 * u
        for _ in range(_NEWTON_STEPS):
            eta = fixed + np.einsum("ir,ir->i", loadings, u[self.codes])
            density, slope, curvature = self.family.terms(self.rows.y, eta)
            value = self.sums(density) - (u**2).sum(axis=1) / 2
            precision = self.sums(squares * curvature[:, None, None]) + identity
            score = self.sums(loadings * slope[:, None]) - u
            # A cluster that overshot takes back half of its step.
            worse = value < last - 1e-9
            ahead = np.linalg.solve(precision, score[..., None])[..., 0]
            steps = np.where(worse[:, None], steps / 2, ahead)
            u, last = u + np.where(worse[:, None], -steps, steps), np.where(worse, last, value)
            if not np.abs(steps).max() > _SETTLED:
                break
        self._modes = np.nan_to_num(u).clip(-10, 10)
        return u, precision


class Posterior:
    """That of each cluster's u, on its nodes. `patterns` give the free entries of S and of G."""

    def __init__(
        self, table: Table, coefficients: Array, root: Array, patterns: Array, fineness: int
    ) -> None:
        self._table, self._patterns = table, patterns
        rows, codes, (grid, log_weights) = table.rows, table.codes, _grid(len(root), fineness)
        fixed, loadings = rows.x @ coefficients + rows.offset, table.z @ root
        modes, precision = table.modes(fixed, loadings)
        scales = np.linalg.inv(np.linalg.cholesky(precision))
        self._u = modes[:, None] + grid @ scales
        eta = fixed[:, None] + (self._u[codes] @ loadings[..., None])[..., 0]
        density, slope, curvature = table.family.terms(rows.y, eta.T)
        logs = table.sums(density.T) + log_weights - (self._u**2).sum(axis=2) / 2
        totals = special.logsumexp(logs, axis=1)
        self.value = float((totals + np.linalg.slogdet(scales)[1]).sum()) + table.constant
        self._weights, self._slope = np.exp(logs - totals[:, None]), slope.T
        self._curvature = self._weights[codes] * curvature.T
        self._effect_scores = self._by_node(table.z)

    def _by_node(self, design: Array) -> Array:
        """Return the complete scores of coefficients on a design, over (cluster, node, column)."""
        return np.stack([self._table.sums(self._slope * one[:, None]) for one in design.T], axis=2)

    def in_root(self) -> Derivatives:
        """Return the derivatives in β and the entries of S."""
        table, x, weights = self._table, self._table.rows.x, self._weights
        of_root = np.einsum("gqa,eab,gqb->gqe", self._effect_scores, self._patterns, self._u)
        scores = np.concatenate([self._by_node(x), of_root], axis=2)
        means = (weights[:, None] @ scores)[:, 0]
        deviations = ((scores - means[:, None]) * np.sqrt(weights)[..., None]).reshape(
            -1, means.shape[1]
        )
        u, turned = self._u[table.codes], np.einsum("ia,eab->ieb", table.z, self._patterns)
        weighted = self._curvature[..., None] * u
        cross = x.T @ (turned @ weighted.sum(axis=1)[..., None])[..., 0]
        own = (turned @ (weighted.mT @ u) @ turned.mT).sum(axis=0)
        complete = np.block([[(x.T * self._curvature.sum(axis=1)) @ x, cross], [cross.T, own]])
        return Derivatives(self.value, means.sum(axis=0), complete - deviations.T @ deviations)

    def row_scores(self) -> Array:
        """Return each row's part in the score of β and the entries of G.

        With a cluster's complete score s and information H in its effects, that of G is the
        posterior mean of (ss' − H) / 2, even where G is singular.
        """
        table, z = self._table, self._table.z
        slopes = self._weights[table.codes] * self._slope
        partners = (slopes[:, None] @ self._effect_scores[table.codes])[:, 0]
        partners -= self._curvature.sum(axis=1)[:, None] * z
        of_variances = np.einsum("ia,eab,ib->ie", z, self._patterns, partners) / 2
        return np.hstack([table.rows.x * slopes.sum(axis=1)[:, None], of_variances])
