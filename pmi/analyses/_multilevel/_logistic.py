"""The logistic mixed model with one grouping factor, by maximum likelihood."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, special

from pmi._errors import PmiError, listing, warn
from pmi._typing import Array
from pmi.analyses._families import Binomial
from pmi.analyses._formulas._design import Design
from pmi.analyses._multilevel._mixed_formula import RandomTerm
from pmi.analyses._multilevel._quadrature import POINTS, Posterior, Table
from pmi.analyses._multilevel._with_effects import WithEffects
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import Derivatives, Fit, FitFailure, Predictor, Stack
from pmi.analyses._row_likelihood import total

# The nodes move with the parameters, so a step toward a score of 0 may lose a little likelihood.
_QUADRATURE_ERROR = 0.02
_MOST_EVALUATIONS = 100
# A grid serves if it errs by less than this, in standard errors and in the log likelihood.
_TOLERATED, _NOTABLE, _GRIDS = 0.05, 0.2, 3
# A search starts from no smaller standard deviation, since at 0 it would stay there.
_LEAST_START = 0.1
# A standard deviation below this is zero.
_DUST = 1e-5


class LogisticMixed(WithEffects):
    """The coefficients, and the entries of G. The search is in those of its symmetric root."""

    def __init__(
        self, design: Design, terms: list[RandomTerm], codes: Array, components: bool
    ) -> None:
        self._family = Binomial(design)
        super().__init__(design, "logistic mixed", terms, codes, components)
        if (size := self.effects.patterns.shape[1]) not in POINTS:
            raise PmiError(
                f"A logistic mixed model may have {max(POINTS)} random effects, and {self.label} "
                f"has {size}. Drop some."
            )
        self.notes = (
            *self._family.notes,
            "Coefficients are log odds ratios within a cluster, by adaptive quadrature.",
            *self.notes,
        )
        self._tables: dict[int, Table] = {}
        self._fineness = 0

    def _with_design(self, design: Design) -> "LogisticMixed":
        return LogisticMixed(design, self._terms, self._codes, components=False)

    def _posteriors(
        self, coefficients: Array, root: Array, stack: Stack
    ) -> Iterator[tuple[float, Posterior]]:
        counts = collections.Counter(stack if self.varies else (0,))
        for i, count in counts.items():
            if i not in self._tables:
                rows = self.design.table(i)
                self._tables[i] = Table(rows, self.effects.z(rows), self._codes, self._family)
            posterior = Posterior(
                self._tables[i], coefficients, root, self.effects.patterns, self._fineness
            )
            yield count / counts.total(), posterior

    def _root(self, parameters: Array, least: float = 0.0) -> Array:
        entries = self.effects.map_eigenvalues(
            parameters[self.coefficients :], lambda values: np.sqrt(values.clip(least**2))
        )
        return self.effects.matrix(entries)

    def _jacobian(self, root: Array) -> Array | None:
        """Of the parameters in those of the search, or None if G is singular."""
        if np.abs(np.linalg.eigvalsh(root)).min() < _DUST:
            return None
        patterns = self.effects.patterns
        slopes = self.effects.entries(patterns @ root + root @ patterns).T
        return linalg.block_diag(np.eye(self.coefficients), slopes)

    def _variance_information(self, posteriors: list[tuple[float, Posterior]]) -> Array:
        """Where G is singular, the clusters' scores stand in for its information."""
        information = 0.0
        for share, one in posteriors:
            by_row = one.row_scores()[:, self.coefficients :]
            scores = np.column_stack([np.bincount(self._codes, column) for column in by_row.T])
            information += share * scores.T @ scores
        return np.asarray(information)

    def _climb(self, start: Array, stack: Stack) -> Fit:
        p, evaluations = self.coefficients, itertools.count()

        def evaluate(point: Array) -> Derivatives:
            if next(evaluations) > _MOST_EVALUATIONS:
                raise NoMaximum(point)
            posteriors = self._posteriors(point[:p], self.effects.matrix(point[p:]), stack)
            return total((share, one.in_root()) for share, one in posteriors)

        first = np.append(start[:p], self.effects.entries(self._root(start, _LEAST_START)))
        fit = maximise(evaluate, first, error=_QUADRATURE_ERROR)
        clean = self.effects.map_eigenvalues(fit.estimates[p:], lambda v: v * (np.abs(v) > _DUST))
        root = self.effects.matrix(clean)
        estimates = np.append(fit.estimates[:p], self.effects.entries(root @ root))
        if (jacobian := self._jacobian(root)) is not None:
            return Fit(estimates, jacobian @ fit.covariance @ jacobian.T, fit.log_likelihood)
        information = self._variance_information(list(self._posteriors(estimates[:p], root, stack)))
        covariance = linalg.block_diag(fit.covariance[:p, :p], np.linalg.pinv(information))
        return Fit(estimates, covariance, fit.log_likelihood)

    def _maximise(self, stack: Stack) -> Fit:
        """The first fit takes the coarsest grid that the next one bears out. The rest keep it."""
        if self._fits:
            return self._search(stack)
        for self._fineness in range(_GRIDS - 1):
            with contextlib.suppress(FitFailure):
                if max(self._errors(fit := self._search(stack), stack, 1)) < _TOLERATED:
                    return fit
        self._fineness = _GRIDS - 1
        if (error := self._errors(fit := self._search(stack), stack, -1)[0]) > _NOTABLE:
            warn(
                f"The quadrature of {self.label} is rough: a coarser grid moves a coefficient by "
                f"{error:.1f} standard errors. Its variances are very large, so use fewer effects."
            )
        return fit

    def _errors(self, fit: Fit, stack: Stack, finer: int) -> tuple[float, float]:
        """How far another grid moves the coefficients, in standard errors, and the likelihood."""
        self._fineness += finer
        other = self.derivatives(fit.estimates, stack)
        self._fineness -= finer
        p, is_inside = self.coefficients, self._jacobian(self._root(fit.estimates)) is not None
        free = slice(None if is_inside else p)
        step = fit.covariance[:p, free] @ other.score[free]
        shift = np.sqrt(step @ np.linalg.solve(fit.covariance[:p, :p], step))
        return float(shift), abs(other.value - fit.log_likelihood)

    def _search(self, stack: Stack) -> Fit:
        rows, size = self.design.table(stack[0]), self.effects.patterns.shape[1]
        guess = rows.x.T @ (self._family.first_guess(rows.y) - rows.offset) / self.n
        fresh = np.append(guess, self.effects.entries(np.eye(size) / size))
        known, direction = self._nearest_estimates(stack), np.ones(len(fresh))
        for start in [fresh] if known is None else [known, fresh]:
            try:
                return self._climb(start, stack)
            except NoMaximum as failure:
                direction = failure.direction
            except np.linalg.LinAlgError:
                continue
        self.design.check_rank(stack[0])
        self.effects.check_rank(stack[0])
        of_terms, of_variances = np.split(np.abs(direction), [self.coefficients])
        if of_terms.max(initial=0) > 2 * of_variances.max():
            terms = self.design.terms_along(direction[: self.coefficients])
            raise FitFailure(
                f"{listing(terms)} has no finite estimate, as when {self._family.unbounded}. "
                "Merge rare levels, or drop the term."
            )
        raise FitFailure(
            f"the estimates of {listing(self.effects.names)} do not converge, as when the response "
            "hardly differs within clusters. Use fewer random effects, or a logistic model with "
            "cluster=."
        )

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        p, h = self.coefficients, len(parameters)
        if not np.isfinite(parameters).all() or not self.effects.is_covariance(parameters[p:]):
            return Derivatives(-math.inf, np.full(h, np.nan), np.full((h, h), np.nan))
        posteriors = list(self._posteriors(parameters[:p], root := self._root(parameters), stack))
        found = total((share, one.in_root()) for share, one in posteriors)
        if (jacobian := self._jacobian(root)) is not None:
            inverse = np.linalg.inv(jacobian)
            score, information = found.score @ inverse, inverse.T @ found.information @ inverse
            return Derivatives(found.value, score, information)
        score = np.sum([share * one.row_scores().sum(axis=0) for share, one in posteriors], axis=0)
        own = self._variance_information(posteriors)
        return Derivatives(found.value, score, linalg.block_diag(found.information[:p, :p], own))

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        """Only their sums within `row_groups` are independent."""
        coefficients, root = parameters[: self.coefficients], self._root(parameters)
        return next(self._posteriors(coefficients, root, (imputation,)))[1].row_scores()

    def predictor(self, new: pd.DataFrame) -> Predictor:
        x, offset = self.design.encode_new(new)
        return Predictor(
            "the probability in a cluster whose effects are 0",
            lambda parameters: x @ parameters[: x.shape[1]] + offset,
            special.expit,
        )
