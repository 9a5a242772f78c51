"""The random effects of an outcome: η = x · β + z · b, where a cluster's b is N(0, LL').

L is lower triangular, with normal priors that are folded on its diagonal. Each linear predictor has
effects of its own. Any one way of holding b still mixes slowly for some sizes of cluster, so the
steps interweave several (Yu and Meng 2011):

- b given the rest, cluster by cluster;
- β, with each b moving against it as far as its cluster's rows would have it;
- L given b;
- L given u = L⁻¹b, where it is a set of coefficients on the products of z and u.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse

from pmi._typing import Array
from pmi.imputers._factors._outcome._coefficients import Likelihood
from pmi.imputers._families._metropolis import Expansion, metropolis_steps

_NEWTON_STEPS = 30
_SETTLED = 1e-6


@dataclasses.dataclass(frozen=True)
class Membership:
    """The cluster of each row that counts."""

    codes: Array
    count: int

    @functools.cached_property
    def _indicators(self) -> sparse.csr_array:
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows)), (self.count, len(rows)))

    def sums(self, values: Array) -> Array:
        return self._indicators @ values

    def products(self, first: Array, second: Array) -> Array:
        """Return each cluster's cross-product of two matrices."""
        return np.stack([self.sums(column[:, None] * second) for column in first.T], axis=1)

    def spread(self, z: Array, effects: Array) -> Array:
        """Return each row's z · b."""
        return np.einsum("ir,ir->i", z, effects.take(self.codes, axis=0))


def precision_of(root: Array) -> Array:
    inverse = np.linalg.inv(root)
    return inverse.T @ inverse


@dataclasses.dataclass
class Effects:
    """Those of linear predictor k. The steps change `values` and `root` in place."""

    rows: Likelihood
    members: Membership
    z: Array
    k: int
    values: Array
    root: Array

    def _expansion(self, precision: Array, steps: Array) -> Expansion:
        rows, members, moved = self.rows, self.members, self.values + steps
        eta = rows.moved(self.k, members.spread(self.z, steps))
        density, slope, curvature = rows.family.terms(rows.y, eta, rows.own, self.k)
        pull = moved @ precision
        return (
            members.sums(density) - np.einsum("gr,gr->g", pull, moved) / 2,
            members.sums(self.z * slope[:, None]) - pull,
            members.products(self.z * curvature[:, None], self.z) + precision,
        )

    def _move(self, steps: Array) -> None:
        self.values += steps
        self.rows.eta[self.k] += self.members.spread(self.z, steps)

    def draw(self, rng: np.random.Generator) -> None:
        expand = functools.partial(self._expansion, precision_of(self.root))
        self._move(metropolis_steps(expand, self.values.shape, rng))

    def climb(self) -> Array:
        """Move to the mode. Return what turns each cluster's log density there into its integral.

        That is Laplace's approximation, which is exact for a normal response.
        """
        precision, zero = precision_of(self.root), np.zeros(self.values.shape)
        for _ in range(_NEWTON_STEPS):
            _, score, information = self._expansion(precision, zero)
            steps = np.linalg.solve(information, score[..., None])[..., 0]
            # A long step could overflow a log link.
            self._move(steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / 2, 1))
            if np.abs(steps).max() < _SETTLED:
                break
        log_volume = np.linalg.slogdet(information)[1] / 2 + np.log(np.diag(self.root)).sum()
        return -(self.values @ precision * self.values).sum(axis=1) / 2 - log_volume

    def absorbed(self, x: Array) -> Array:
        """Return, over (cluster, effect, column), the effects that would stand in for `x`.

        They depend on no coefficient and no effect, so a move along them keeps its volume.
        """
        weights = self.rows.family.rough_curvature(self.rows.y, self.rows.own)
        products = self.members.products(self.z * weights[:, None], np.hstack([self.z, x]))
        own, cross = np.split(products, [self.z.shape[1]], axis=2)
        return np.linalg.inv(own + precision_of(self.root)) @ cross

    def draw_coefficients(
        self, x: Array, slope: Array, precision: Array, rng: np.random.Generator
    ) -> Array:
        """Return a change in β, whose log prior has this slope and precision."""
        absorbed = self.absorbed(x)
        within = x - np.einsum("ir,irp->ip", self.z, absorbed.take(self.members.codes, axis=0))
        pull = (precision_of(self.root) @ absorbed).reshape(-1, x.shape[1])
        slope = slope + self.values.ravel() @ pull
        precision = precision + absorbed.reshape(pull.shape).T @ pull
        step = self.rows.step(self.k, within, slope, precision, rng)
        self.values -= absorbed @ step
        return step

    def draw_root(self, prior_sd: float, rng: np.random.Generator) -> None:
        self._draw_root_given_effects(prior_sd, rng)
        rows, columns = lower_triangle(len(self.root))
        standard = self.values @ np.linalg.inv(self.root).T
        x = self.z[:, rows] * standard.take(self.members.codes, axis=0)[:, columns]
        precision = np.eye(len(rows)) / prior_sd**2
        slope = -precision @ self.root[rows, columns]
        self.root[rows, columns] += self.rows.step(self.k, x, slope, precision, rng)
        self.values[:] = standard @ self.root.T
        self.root *= np.sign(np.diag(self.root))

    def _draw_root_given_effects(self, prior_sd: float, rng: np.random.Generator) -> None:
        """An inverse Wishart with a degree of freedom less than the clusters proposes LL'."""
        count, size = self.values.shape
        if count <= size:
            return
        bartlett = np.tril(rng.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(count - size + np.arange(size))))
        proposal = np.linalg.cholesky(self.values.T @ self.values) @ np.linalg.inv(bartlett)
        log_ratio = ((self.root**2).sum() - (proposal**2).sum()) / (2 * prior_sd**2)
        log_ratio += np.arange(size) @ np.log(np.diag(proposal) / np.diag(self.root))
        if log_ratio > -rng.standard_exponential():
            self.root[:] = proposal


@functools.cache
def lower_triangle(size: int) -> tuple[Array, ...]:
    return np.tril_indices(size)
