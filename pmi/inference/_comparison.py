"""A full model and a null model inside it, and their complete-data test statistics."""

import functools

import numpy as np
from scipy import linalg

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis, Embedding, Fit, Stack
from pmi.rules._rubin import Moments, moments, wald_statistic
from pmi.rules._stacked import Device

STATISTICS = {"wald": "Wald", "lr": "likelihood-ratio", "score": "score"}


class Comparison:
    def __init__(self, full: BoundAnalysis, null: BoundAnalysis) -> None:
        self.full, self.null, self.m = full, null, full.m
        self.embedding = _nest(full, null)
        self.k = len(full.names) - len(null.names)
        self.label = f"{full.label} against {null.label}"
        # The restrictions: directions in which the null model cannot move.
        self._restrictions = linalg.null_space(self.embedding.matrix.T).T

    def _tested(self, fit: Fit) -> tuple[Array, Array]:
        """The tested parameters, which are zero under the null, and their covariance."""
        rows = self._restrictions
        return rows @ (fit.estimates - self.embedding.shift), rows @ fit.covariance @ rows.T

    @functools.cached_property
    def moments(self) -> Moments:
        """Rubin's moments of the tested parameters."""
        estimates, covariances = zip(*map(self._tested, self.full.fit_each()), strict=True)
        return moments(np.array(estimates), np.array(covariances))

    def device(self, statistic: str) -> Device:
        """A stack's complete-data chi-square, on the scale of one data set."""
        # Fitting each imputation first names any that fail, and gives the stacks a warm start.
        if statistic != "score":
            self.full.fit_each()
        if statistic != "wald":
            self.null.fit_each()
        return functools.cache(
            {"wald": self._wald, "lr": self._lr, "score": self._score}[statistic]
        )

    def _wald(self, stack: Stack) -> float:
        return wald_statistic(*self._tested(self.full.fit(stack)))

    def _lr(self, stack: Stack) -> float:
        gain = self.full.fit(stack).log_likelihood - self.null.fit(stack).log_likelihood
        return max(2 * gain, 0.0)

    def _score(self, stack: Stack) -> float:
        at_null = self.full.derivatives(self.embedding(self.null.fit(stack).estimates), stack)
        scales = np.sqrt(np.abs(np.diag(at_null.information)))
        if (
            not scales.all()
            or np.linalg.eigvalsh(at_null.information / np.outer(scales, scales))[0] < 1e-11
        ):
            self.full.fit(stack)  # If a term is redundant, this says which.
            raise PmiError(
                f"The information of {self.full.label} is not positive definite at the null, so "
                "there is no score test. Use statistic='lr'."
            )
        return wald_statistic(at_null.score, at_null.information)


def _nest(full: BoundAnalysis, null: BoundAnalysis) -> Embedding:
    full.check_comparable(null)
    embedding = full.embedding(null)
    if embedding is None and null.embedding(full) is not None:
        raise PmiError(
            f"The models are swapped: {full.label} lies inside {null.label}. "
            "Give the larger model first."
        )
    if embedding is None:
        raise PmiError(
            f"The models are not nested: {null.label} is no special case of {full.label}. "
            "Add the null model's terms to the full one."
        )
    if len(full.names) == len(null.names):
        raise PmiError(
            f"{full.label} and {null.label} are the same model, so there is nothing to test. "
            "Leave the terms to test out of the second."
        )
    return embedding
