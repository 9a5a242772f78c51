"""The fixed maps between a numeric column's values and the scale on which it is modelled."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmi._typing import Array


@dataclass(frozen=True)
class Identity:
    def forward(self, y: Array) -> Array:
        return y

    def inverse(self, t: Array) -> Array:
        return t

    def log_slope(self, y: Array) -> Array:
        return np.zeros_like(y)


@dataclass(frozen=True)
class Log:
    """log(y + shift), continued by its tangent above `top` so that extrapolation cannot explode."""

    shift: float = 0.0
    top: float = math.inf

    def forward(self, y: Array) -> Array:
        beyond = np.maximum((y + self.shift) / (self.top + self.shift) - 1, 0)
        return np.log(np.minimum(y, self.top) + self.shift) + beyond

    def inverse(self, t: Array) -> Array:
        corner = math.log(self.top + self.shift)
        return np.exp(np.minimum(t, corner)) * (1 + np.maximum(t - corner, 0)) - self.shift

    def log_slope(self, y: Array) -> Array:
        return -np.log(np.minimum(y, self.top) + self.shift)


@dataclass(frozen=True)
class Logit:
    def forward(self, y: Array) -> Array:
        return special.logit(y)

    def inverse(self, t: Array) -> Array:
        return special.expit(t)

    def log_slope(self, y: Array) -> Array:
        return -np.log(y * (1 - y))


type Scale = Identity | Log | Logit
TRANSFORMS: dict[str, Scale] = {"log": Log(), "logit": Logit()}


@dataclass(frozen=True)
class Grid:
    """The values origin + k · step, written with so many decimals."""

    step: float = 1.0
    origin: float = 0.0
    decimals: int = 0

    def point(self, k: Array) -> Array:
        return (self.origin + np.asarray(k) * self.step).round(self.decimals) + 0.0  # Never −0.

    def nearest(self, y: Array) -> Array:
        return self.point(np.rint((y - self.origin) / self.step))

    def within(self, low: float, high: float) -> tuple[float, float]:
        """Return the first and the last value that lie between two numbers."""
        steps = (np.array([low, high]) - self.origin) / self.step
        first, last = self.point(np.array([np.ceil(steps[0] - 0.01), np.floor(steps[1] + 0.01)]))
        return max(float(first), low), min(float(last), high)


@dataclass(frozen=True)
class Asymptote:
    """A limit that no value reaches. Draws beyond the observed `edge` bend toward it."""

    edge: float
    limit: float

    def apply(self, y: Array) -> Array:
        room = self.limit - self.edge
        excess = np.maximum((y - self.edge) / room, 0)
        return np.where(excess > 0, self.limit - room / (1 + excess), y)

    def undo(self, y: Array) -> Array:
        """Return the draw that bends to each value, which is infinite from the limit on."""
        room = self.limit - self.edge
        with np.errstate(all="ignore"):
            excess = 1 / np.maximum((self.limit - y) / room, 0) - 1
        return np.where(excess > 0, self.edge + excess * room, y)
