"""A normal model for some columns, apart from any data or imputations.

Parameters are the named ones, in the table's units: those of the mean, then those of the
covariance. Data enter as a mean vector, a covariance with divisor n, and n.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from pmi._linalg import is_positive_definite
from pmi._typing import Array
from pmi.analyses._multivariate._normal_covariances import (
    CompoundSymmetry,
    Covariance,
    Known,
    Pattern,
    Powers,
    scaled_inverse,
)
from pmi.analyses._multivariate._normal_means import Mean
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import CurvedEmbedding, Derivatives, Fit, FitFailure, LinearEmbedding

# The log-likelihood is concave in (mu, Σ) where Σ < 2S, and every point outside that region is at
# least this far below the saturated maximum, per row. So a local maximum that is nearer is global,
# if the structure is a linear space; AR(1), which is not, is given the same trust.
_CONCAVE = (math.log(2) - 0.5) / 2


class NormalStructure:
    def __init__(self, columns: tuple[str, ...], mean: Mean, covariance: Covariance) -> None:
        self.columns, self.mean, self.covariance = columns, mean, covariance
        self.names = mean.names(columns) + covariance.names(columns)
        self.estimates_scale = not isinstance(covariance, Known)

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        return parameters[: self.mean.size], parameters[self.mean.size :]

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """mu and Σ."""
        beta, theta = self._split(parameters)
        return self.mean.vector(beta), self.covariance.matrix(theta)

    def saturated(self, parameters: Array) -> Array:
        """(mu, vech Σ), with vech in the order of `np.triu_indices`."""
        mu, sigma = self.moments(parameters)
        return np.append(mu, sigma[np.triu_indices(len(mu))])

    def jacobian(self, parameters: Array) -> Array:
        """That of `saturated`, with a column for each parameter."""
        first, second = np.triu_indices(len(self.columns))
        slopes = self.covariance.slopes(self._split(parameters)[1])
        return _diagonal(self.mean.design, slopes[:, first, second].T)

    def sizes(self, spreads: Array) -> Array:
        """The units of the parameters, given the columns' standard deviations."""
        return np.append(self.mean.sizes(spreads), self.covariance.sizes(spreads))

    def derivatives(
        self, parameters: Array, mean: Array, covariance: Array, n: float, *, observed: bool = False
    ) -> Derivatives:
        """With the expected information, unless `observed`: the negative Hessian."""
        (mu, sigma), theta = self.moments(parameters), self._split(parameters)[1]
        h, design, shape = len(parameters), self.mean.design, self.covariance
        try:
            value, precision = _row_likelihood(sigma, mean - mu, covariance)
        except np.linalg.LinAlgError:
            return Derivatives(-math.inf, np.full(h, np.nan), np.full((h, h), np.nan))
        pull, weighted = precision @ (mean - mu), design.T @ precision
        spread = precision @ covariance @ precision + np.outer(pull, pull)
        gradient = (spread + spread.T) / 4 - precision / 2
        score = np.append(pull @ design, shape.traces(theta, gradient))
        right = precision / 2 + 2 * gradient if observed else precision / 2
        information = _diagonal(weighted @ design, shape.pair_traces(theta, precision, right))
        if observed:
            k, products = self.mean.size, weighted[:, :, None] * pull
            information[k:, k:] -= shape.second_traces(theta, gradient)
            information[:k, k:] = shape.traces(theta, (products + products.mT) / 2)
            information[k:, :k] = information[:k, k:].T
        return Derivatives(n * value, n * score, n * information)

    def row_scores(self, parameters: Array, rows: Array) -> Array:
        mu, sigma = self.moments(parameters)
        precision = scaled_inverse(sigma)
        pulls = (rows - mu) @ precision
        gradients = (pulls[:, :, None] * pulls[:, None, :] - precision) / 2
        theta = self._split(parameters)[1]
        return np.hstack([pulls @ self.mean.design, self.covariance.traces(theta, gradients)])

    def fit(self, mean: Array, covariance: Array, n: float) -> Fit:
        """Raises `FitFailure`. The fit's covariance is the inverse of the expected information."""
        beta = self._explicit_mean(mean, covariance) if self.covariance.explicit else None
        if beta is None:
            parameters = self._search(mean, covariance)
        else:
            parameters = self._given_mean(beta, mean, covariance)
        (mu, sigma), design = self.moments(parameters), self.mean.design
        value, precision = _row_likelihood(sigma, mean - mu, covariance)
        inverse = _diagonal(
            sigma if self.mean.size == len(mu) else scaled_inverse(design.T @ precision @ design),
            self.covariance.inverse_information(self._split(parameters)[1], precision),
        )
        return Fit(parameters, inverse / n, n * value)

    def _scatter(self, beta: Array, mean: Array, covariance: Array) -> Array:
        gap = mean - self.mean.vector(beta)
        return covariance + gap[:, None] * gap

    def _given_mean(self, beta: Array, mean: Array, covariance: Array) -> Array:
        scatter = self._scatter(beta, mean, covariance)
        return np.append(beta, self.covariance.estimate(scatter, self.columns))

    def _explicit_mean(self, mean: Array, covariance: Array) -> Array | None:
        """The estimate of the mean, where it does not wait for that of Σ."""
        shape, design = self.covariance, self.mean.design
        if self.mean.size in (0, len(mean)):
            return mean[self.mean.leaders]
        if isinstance(shape, CompoundSymmetry) and not self.mean.fixed.any():
            return self.mean.nearest(mean, np.eye(len(mean)))
        groups_cross_blocks = (design @ design.T)[~shape.support].any()
        if isinstance(shape, Known) or (isinstance(shape, Pattern) and not groups_cross_blocks):
            return self.mean.nearest(mean, self._precision_about_own_mean(covariance))
        return None

    def _precision_about_own_mean(self, covariance: Array) -> Array:
        theta = self.covariance.estimate(covariance, self.columns)
        return scaled_inverse(self.covariance.matrix(theta))

    def _search(self, mean: Array, covariance: Array) -> Array:
        """The best local maximum. A model that fits badly can have several."""
        sign, log_determinant = np.linalg.slogdet(covariance)
        ceiling = -(len(mean) * (math.log(2 * math.pi) + 1) + log_determinant) / 2
        best, found = -math.inf, None
        for start in self._starts(mean, covariance):
            with contextlib.suppress(NoMaximum):
                value, parameters = self._climb(start, mean, covariance)
                if value > best:
                    best, found = value, parameters
            if sign > 0 and best > ceiling - _CONCAVE:
                break
        if found is None:
            raise FitFailure(
                "the search for the maximum did not converge, as when columns are nearly collinear "
                "or far from this structure. Leave out such a column, or free more parameters."
            )
        return found

    def _starts(self, mean: Array, covariance: Array) -> Iterator[Array]:
        first = self.mean.nearest(mean, self._precision_about_own_mean(covariance))
        yield self._given_mean(first, mean, covariance)
        groups = self.mean.design
        for column, group in np.argwhere(groups * (groups.sum(axis=0) > 1)):
            beta = first.copy()
            beta[group] = mean[column]
            yield self._given_mean(beta, mean, covariance)
        if 0 < self.mean.size < len(mean) and is_positive_definite(covariance):
            beta = self.mean.nearest(mean, scaled_inverse(covariance))
            yield self._given_mean(beta, mean, covariance)
        for theta in self.covariance.other_starts(self._scatter(first, mean, covariance)):
            beta = self.mean.nearest(mean, scaled_inverse(self.covariance.matrix(theta)))
            explicit = self.covariance.explicit
            yield self._given_mean(beta, mean, covariance) if explicit else np.append(beta, theta)
        if self.mean.fixed.any() and not self.covariance.explicit:
            yield from self._displaced_starts(first, mean, covariance)

    def _displaced_starts(self, beta: Array, mean: Array, covariance: Array) -> Iterator[Array]:
        """A fixed mean's misfit can be shared by a correlated column whose own mean moves away."""
        spreads = np.sqrt(covariance.diagonal())
        misfit = np.abs((mean - self.mean.vector(beta)) / spreads).max()
        steps = np.diag(misfit * self.mean.sizes(spreads))
        for step in (*steps, *-steps):
            links = np.ix_(self.mean.design @ step != 0, self.mean.fixed)
            for theta in self.covariance.other_starts(self._scatter(beta + step, mean, covariance)):
                if self.covariance.matrix(theta)[links].any():
                    yield np.append(beta + step, theta)

    def _climb(self, start: Array, mean: Array, covariance: Array) -> tuple[float, Array]:
        """Newton's steps: scoring alone crawls, or circles, where the model fits badly."""
        mu, sigma = self.moments(start)
        sizes, gap = self.sizes(np.sqrt(sigma.diagonal())), mean - mu
        # Means are measured from the start, so that large ones cost no accuracy.
        origin = np.append(start[: self.mean.size], np.zeros(len(start) - self.mean.size))
        target = gap + self.mean.offset

        def evaluate(position: Array) -> Derivatives:
            at = self.derivatives(position * sizes, target, covariance, 1, observed=True)
            return rescaled(at, sizes)

        fit = maximise(evaluate, (start - origin) / sizes)
        return fit.log_likelihood, origin + fit.estimates * sizes

    def embedding(self, null: "NormalStructure") -> LinearEmbedding | CurvedEmbedding | None:
        """How a model of the same columns, in any order, lies inside this one."""
        order = np.array([null.columns.index(name) for name in self.columns])
        means = self.mean.express(null.mean, order)
        outer, inner = self.covariance, null.covariance.reordered(order)
        if means is None or not outer.contains(inner):
            return None
        matrix, shift, k = means[:, :-1], means[:, -1], null.mean.size

        def function(parameters: Array) -> Array:
            theta = outer.read(inner.matrix(parameters[k:]))
            return np.append(shift + matrix @ parameters[:k], theta)

        def tangent(parameters: Array) -> Array:
            if isinstance(outer, Pattern):
                return _diagonal(matrix, outer.read(inner.slopes(parameters[k:])).T)
            return _diagonal(matrix, np.eye(len(self.names) - len(matrix), len(parameters) - k))

        zero = np.zeros(len(null.names))
        if not isinstance(inner, Powers):
            return LinearEmbedding(tangent(zero), function(zero))
        if isinstance(outer, Powers):
            return LinearEmbedding(tangent(zero), np.append(shift, np.zeros(2)))
        return CurvedEmbedding(function, tangent)


def rescaled(at: Derivatives, sizes: Array) -> Derivatives:
    """The derivatives in the coordinates `parameters / sizes`."""
    return Derivatives(at.value, at.score * sizes, at.information * sizes[:, None] * sizes)


def _row_likelihood(sigma: Array, gap: Array, covariance: Array) -> tuple[float, Array]:
    """The mean log-likelihood of a row, and Σ⁻¹."""
    log_determinant = 2 * np.log(np.linalg.cholesky(sigma).diagonal()).sum()
    precision = scaled_inverse(sigma)
    # tr(Σ⁻¹S) − p, in a form that keeps its accuracy when Σ is near S and near singular.
    excess = (precision * (covariance + gap[:, None] * gap - sigma)).sum()
    value = -(len(gap) * (math.log(2 * math.pi) + 1) + log_determinant + excess) / 2
    return float(value), precision


def _diagonal(upper: Array, lower: Array) -> Array:
    """`scipy.linalg.block_diag`, which would take longer than the rest of a fit."""
    rows, columns = upper.shape
    both = np.zeros((rows + lower.shape[0], columns + lower.shape[1]))
    both[:rows, :columns], both[rows:, columns:] = upper, lower
    return both
