"""What a combining rule may ask about a hypothesis. Each kind of input answers what it can."""

import abc
import functools
import math

import numpy as np

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.rules import _rubin, _spectrum
from pmi.rules._stacked import Device, Stack

STATISTICS = {"wald": "Wald", "lr": "likelihood-ratio", "score": "score"}


class Evidence(abc.ABC):
    """`k` restrictions, seen through `m` imputations."""

    label: str
    k: int
    m: int
    dfcom: float = math.inf
    varies: bool = True
    """False when nothing was imputed; `dfcom` is then the df of the complete-data test."""

    wald_only: bool = False
    notes: tuple[str, ...] = ()

    @abc.abstractmethod
    def device(self, statistic: str | None) -> Device:
        """A stack's complete-data chi-square, on the scale of one data set. None: the default."""

    @abc.abstractmethod
    def describe(self, statistic: str | None) -> str:
        """The kind of statistic that `device` gives, for a note."""

    @property
    def moments(self) -> _rubin.Moments | None:
        """Rubin's moments of the tested parameters, which are zero under the null."""
        return None

    def eigenvalues(self, statistic: str | None) -> Array:
        """Those of Ū⁻¹B on the tested directions, or their estimate from the device alone."""
        if self.moments is not None:
            return _rubin.odds(self.moments)
        return _spectrum.from_distances(self.device(statistic), self.k, self.m)

    def at_mean_estimates(self) -> float:
        """The mean likelihood ratio between the averaged estimates of the two models."""
        raise PmiError("This method needs the likelihood as a function of its parameters.")

    def full_model_gap(self) -> tuple[float, int]:
        """δ̄ − δ̂ of the full model, and its number of parameters."""
        raise PmiError("The robust r needs the full model's likelihood. Use riv='positive'.")

    def each(self, statistic: str | None) -> Array:
        device = self.device(statistic)
        return np.array([device((i,)) for i in range(self.m)])

    def stacked(self, statistic: str | None) -> float:
        return self.device(statistic)(tuple(range(self.m)))


class WaldEvidence(Evidence):
    """Estimates (m, k) that are zero under the null, and their covariances (m, k, k).

    A stack's Wald statistic is taken from the means of its members' estimates and covariances.
    """

    wald_only = True

    def __init__(
        self, label: str, estimates: Array, covariances: Array, dfcom: float, varies: bool = True
    ) -> None:
        self.label, (self.m, self.k) = label, estimates.shape
        self.dfcom, self.varies = dfcom, varies
        self._estimates, self._covariances = estimates, covariances

    @functools.cached_property
    def moments(self) -> _rubin.Moments:
        return _rubin.moments(self._estimates, self._covariances)

    def describe(self, statistic: str | None) -> str:
        return STATISTICS["wald"]

    def device(self, statistic: str | None) -> Device:
        if statistic not in (None, "wald"):
            raise PmiError(
                "Estimates and covariances allow Wald tests only. "
                "For likelihood methods, use pmi.nested_test with the imputations."
            )
        return self._wald

    def _wald(self, stack: Stack) -> float:
        members = list(stack) if self.varies else [0]
        return _rubin.wald_statistic(
            self._estimates[members].mean(axis=0), self._covariances[members].mean(axis=0)
        )
