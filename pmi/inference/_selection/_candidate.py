"""A model as the deviance corrections see it, on imputations or on the exact route."""

import abc
import functools
from typing import Self

import numpy as np

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._protocol import Analysis, BoundAnalysis, IrregularEmbedding, Stack
from pmi.inference._comparison import Comparison
from pmi.rules import _rubin, _spectrum


class Candidate(abc.ABC):
    """`without` leaves out one imputation, for the jackknife; None uses them all."""

    analysis: Analysis
    label: str
    parameters: int
    n: float
    estimates_scale: bool

    @abc.abstractmethod
    def deviance(self, without: int | None) -> float:
        """Minus twice the maximum of the averaged log-likelihood."""

    @abc.abstractmethod
    def trace(self, without: int | None) -> float:
        """c tr(RIV) over the model's own parameters."""

    @abc.abstractmethod
    def rivs(self, anchor: Self, without: int | None) -> Array:
        """c r_j on the directions in which `anchor`, which contains this model, is larger."""

    @abc.abstractmethod
    def contains(self, other: Self) -> bool: ...

    @abc.abstractmethod
    def check_same_data(self, other: Self) -> None: ...


class ImputedCandidate(Candidate):
    def __init__(self, analysis: Analysis, model: BoundAnalysis) -> None:
        if model.no_likelihood:
            raise PmiError(
                f"With {model.no_likelihood}, {model.label} has no likelihood to compare. "
                "Use Wald tests instead: pmi.nested_test, or pmi.select(by='test')."
            )
        self.analysis, self.model, self.label = analysis, model, model.label
        self.parameters, self.n = len(model.names), model.sample_size
        self.estimates_scale = model.estimates_scale
        self._tested: dict[int, tuple[Candidate, Array, Array]] = {}

    def _members(self, without: int | None) -> Stack:
        return tuple(i for i in range(self.model.m) if i != without)

    @functools.cached_property
    def _separate(self) -> Array:
        return np.array([-2 * fit.log_likelihood for fit in self.model.fit_each()])

    def deviance(self, without: int | None) -> float:
        self._separate  # noqa: B018 (names any imputation that fails, and gives a warm start)
        return -2 * self.model.fit(self._members(without)).log_likelihood

    def trace(self, without: int | None) -> float:
        """(m + 1)/(m − 1) (δ̄ − δ̂), from (2.9) and (2.13) of Chan and Meng (2022)."""
        members = list(self._members(without))
        gap = float(np.mean(self.deviance(without) - self._separate[members]))
        return (len(members) + 1) / (len(members) - 1) * max(gap, 0.0)

    def rivs(self, anchor: Self, without: int | None) -> Array:
        if id(anchor) not in self._tested:
            embedding = anchor.model.embedding(self.model)
            if isinstance(embedding, IrregularEmbedding):
                raise PmiError(
                    f"{self.label} lies on the boundary of {anchor.label}, or is only vouched to "
                    "lie inside it, so their odds are unknown. Use correction='trace'."
                )
            comparison = Comparison(anchor.model, self.model, embedding)
            estimates, covariances = zip(
                *map(comparison.tested, anchor.model.fit_each()), strict=True
            )
            self._tested[id(anchor)] = anchor, np.array(estimates), np.array(covariances)
        members = list(self._members(without))
        pooled = _rubin.moments(*(values[members] for values in self._tested[id(anchor)][1:]))
        return _rubin.finite_m_factor(pooled.m) * _spectrum.shrunk(_rubin.odds(pooled), pooled.m)

    def contains(self, other: Self) -> bool:
        if other.parameters > self.parameters:
            return False
        try:
            self.model.check_comparable(other.model)
            return self.model.embedding(other.model) is not None
        except PmiError:  # Another family, or a user's likelihood that is not known to be nested.
            return False

    def check_same_data(self, other: Self) -> None:
        self.model.check_same_data(other.model)
