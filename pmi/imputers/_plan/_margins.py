"""What a column's values say about its latent normal variables, and the way back.

A margin maps values to a working scale. There each cell is known exactly, lies in an interval, or
is missing. The latent is a monotone function of the working value, linear between the `knots`.
"""

import abc
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._columns import as_floats, level_codes
from pmi.imputers._plan._scales import Asymptote, Grid, Identity, Scale

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Edges:
    """Each cell's interval on the working scale, over (rows, latents)."""

    low: Array
    high: Array
    log_jacobian: Array | float = 0.0
    """By row, log d(working)/d(value) of the cells that are known exactly."""

    @property
    def seen(self) -> Array:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def typical(self) -> Array:
        """Return a point inside each interval, and 0 for a missing cell."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        left = np.where(has_low, self.low, np.where(has_high, self.high - 1, 0.0))
        right = np.where(has_high, self.high, left + has_low)
        return (left + right) / 2


@dataclass(frozen=True, kw_only=True)
class Margin(abc.ABC):
    column: Hashable
    description: str = ""
    knots: tuple[float, ...] = ()
    shares: tuple[float, ...] = (1.0,)
    """Of the observed cells in each segment between knots."""

    centres: tuple[float, ...] = (0.0,)
    """Their mean working values. With the shares, these hold the latent's mean at 0."""

    weights: tuple[float, ...] = (1.0,)
    """The sum of the segments' slopes, with these weights, is held at 1. That fixes its scale."""

    @property
    def latents(self) -> list[str]:
        return [str(self.column)]

    def working_range(self) -> tuple[float, float]:
        """Return the working values beyond which the column's values hardly differ."""
        return UNBOUNDED

    @abc.abstractmethod
    def edges(self, column: pd.Series) -> Edges: ...

    @abc.abstractmethod
    def values(self, working: Array) -> Array:
        """Return the column's values, from (rows, latents) on the working scale."""

    def between(self, low: Array, high: Array) -> Edges:
        """Return intervals on the working scale that hold all the values between two numbers."""
        whole = np.full((len(low), len(self.latents)), np.inf)
        return Edges(-whole, whole)

    @abc.abstractmethod
    def nearest(self, numbers: Array) -> Array:
        """Return the nearest values that a draw of a numeric column can have, or NaN."""

    @abc.abstractmethod
    def preimage(self, values: Array) -> Edges:
        """Return where on the working scale a draw of a numeric column has these values."""


@dataclass(frozen=True, kw_only=True)
class Levelled(Margin):
    levels: tuple[Any, ...]

    @abc.abstractmethod
    def _edges(self, codes: Array) -> Edges:
        """`codes` is a column of the levels' positions, with −1 for a missing cell."""

    def edges(self, column: pd.Series) -> Edges:
        return self._edges(level_codes(column, as_objects(self.levels))[:, None])

    def _nearest_codes(self, numbers: Array) -> Array:
        return np.abs(numbers[:, None] - np.array(self.levels, dtype=float)).argmin(axis=1)

    def nearest(self, numbers: Array) -> Array:
        nearest = np.array(self.levels, dtype=float)[self._nearest_codes(numbers)]
        return np.where(np.isfinite(numbers), nearest, np.nan)

    def preimage(self, values: Array) -> Edges:
        return self._edges(self._nearest_codes(values)[:, None])


@dataclass(frozen=True, kw_only=True)
class Numeric(Margin):
    centre: float
    spread: float
    scale: Scale = Identity()  # noqa: RUF009
    grid: Grid | None = None
    """Draws are rounded to it."""

    rounded: bool = False
    """Whether an observed value stands for its whole cell of the grid, or is taken as exact."""

    bounds: tuple[float, float] = UNBOUNDED
    """No draw lies beyond them."""

    declared: tuple[float, float] = UNBOUNDED
    """The user's bounds. An observed value beyond them is an error."""

    thresholds: tuple[float, float] = UNBOUNDED
    """A value beyond one is censored there, and a draw beyond one takes the bound's value."""

    asymptotes: tuple[Asymptote, ...] = ()
    tails: tuple[Asymptote, ...] = ()
    """Like the asymptotes, but for values that are only implausible."""

    spikes: tuple[float, ...] = ()
    """Values, in order, that each take up a stretch of the working scale."""

    spike_widths: tuple[float, ...] = ()

    @property
    def half_step(self) -> float:
        """How far an observed value's interval reaches on each side."""
        return self.grid.step / 2 if self.grid and self.rounded else 0.0

    def checked(self, column: pd.Series) -> Array:
        y = as_floats(column)
        low, high = self.declared
        with np.errstate(all="ignore"):
            possible = np.isfinite(self.scale.forward(y)) & (y >= low) & (y <= high)
        if len(bad := y[~possible & ~np.isnan(y)]):
            raise PmiError(
                f"{column.name!r} holds {listing(np.unique(bad))}, which its bounds or transform "
                "rule out. Correct those values, or the option."
            )
        return y

    def working(self, y: Array, side: Any = "left") -> Array:
        """A spike goes to the left or the right end of its stretch."""
        t = (self.scale.forward(y) - self.centre) / self.spread
        if self.spikes:
            t += np.cumsum([0, *self.spike_widths])[np.searchsorted(self.spikes, y, side)]
        return t

    def working_range(self) -> tuple[float, float]:
        ends = np.array(self.bounds)
        for asymptote in (*self.tails, *self.asymptotes):
            side = int(asymptote.limit > asymptote.edge)
            ends[side] = (max, min)[side](ends[side], asymptote.limit)
        with np.errstate(all="ignore"):
            ends = self.working(np.where(np.isinf(self.thresholds), ends, self.thresholds))
        # A censored cell's typical value lies half a unit past its threshold.
        ends += np.isfinite(self.thresholds) * [-0.5, 0.5]
        low, high = np.where(np.isnan(ends), UNBOUNDED, ends)
        return low, high

    def log_jacobian(self, y: Array) -> Array:
        return self.scale.log_slope(y) - math.log(self.spread)

    def _before_bending(self, y: Array) -> Array:
        for asymptote in (*self.tails, *self.asymptotes)[::-1]:
            y = asymptote.undo(y)
        return y

    def between(self, low: Array, high: Array) -> Edges:
        half = self.grid.step / 2 if self.grid else 0.0
        below, above = self.thresholds
        with np.errstate(all="ignore"):
            left, right = (self._before_bending(end) for end in (low - half, high + half))
            left = self.working(np.minimum(left, above))
            right = self.working(np.maximum(right, below), "right")
        left[np.isnan(left) | (low <= max(below, self.bounds[0]))] = -np.inf
        right[np.isnan(right) | (high >= min(above, self.bounds[1]))] = np.inf
        is_empty = left >= right
        return Edges(
            np.where(is_empty, -np.inf, left)[:, None], np.where(is_empty, np.inf, right)[:, None]
        )

    def nearest(self, numbers: Array) -> Array:
        y = np.clip(self.grid.nearest(numbers) if self.grid else numbers, *self.bounds)
        with np.errstate(all="ignore"):
            is_possible = np.isfinite(self.scale.forward(self._before_bending(y)))
        return np.where(is_possible, y, np.nan)

    def preimage(self, values: Array) -> Edges:
        """An exact value on a grid has the width of a step."""
        edges = self._edges(self._before_bending(values))
        log_step = math.log(self.grid.step) if self.grid else 0.0
        return Edges(edges.low, edges.high, edges.log_jacobian + log_step)

    def edges(self, column: pd.Series) -> Edges:
        return self._edges(self.checked(column))

    def _edges(self, y: Array) -> Edges:
        half = self.half_step
        below, above = self.thresholds
        with np.errstate(all="ignore"):
            low = self.working(np.clip(y - half, below, above))
            high = self.working(np.clip(y + half, below, above), "right")
            low = np.where((y > below) & ~np.isnan(low), low, -np.inf)
            high = np.where(y < above, high, np.inf)
            log_jacobian = np.where(low == high, self.log_jacobian(y), 0.0)
        return Edges(low[:, None], high[:, None], log_jacobian)

    def values(self, working: Array) -> Array:
        t = working[:, 0]
        spiked = np.full(len(t) if self.spikes else 0, np.nan)
        for spike, width in zip(self.spikes, self.spike_widths, strict=True):
            start = (self.scale.forward(np.array(spike)) - self.centre) / self.spread
            spiked[(t >= start) & (t <= start + width)] = spike
            t = t - np.clip(t - start, 0, width)
        y = self.scale.inverse(self.centre + self.spread * t)
        censored = [y <= self.thresholds[0], y >= self.thresholds[1]]
        for asymptote in (*self.tails, *self.asymptotes):
            y = asymptote.apply(y)
        if self.grid:
            y = self.grid.nearest(y)
        if self.thresholds != UNBOUNDED:
            y = np.where(censored[0], self.bounds[0], np.where(censored[1], self.bounds[1], y))
        if self.spikes:
            y = np.where(np.isnan(spiked), y, spiked)
        return y if self.bounds == UNBOUNDED else np.clip(y, *self.bounds)


@dataclass(frozen=True, kw_only=True)
class Ordinal(Levelled):
    """An ordered probit. A knot at each inner cut leaves every gap between thresholds free."""

    cuts: tuple[float, ...]

    def working_range(self) -> tuple[float, float]:
        return self.cuts[0] - 0.5, self.cuts[-1] + 0.5

    def _edges(self, codes: Array) -> Edges:
        # A missing cell has the code −1, and so takes the last element.
        low = np.array([-np.inf, *self.cuts, -np.inf])
        high = np.array([*self.cuts, np.inf, np.inf])
        return Edges(low[codes], high[codes])

    def values(self, working: Array) -> Array:
        return as_objects(self.levels)[np.searchsorted(self.cuts, working[:, 0])]


@dataclass(frozen=True, kw_only=True)
class Nominal(Levelled):
    """A probit for each level in turn: is it this one, given that it is no earlier one?

    Only the sign of each stage's latent is seen, so its residual variance is fixed at 1.
    """

    @property
    def latents(self) -> list[str]:
        return [f"{self.column}[{level}]" for level in self.levels[:-1]]

    @property
    def indicated(self) -> list[int]:
        """The positions of the levels that have an indicator in later regressions."""
        return [0] if len(self.levels) == 2 else list(range(1, len(self.levels)))

    def _edges(self, codes: Array) -> Edges:
        stages = np.arange(len(self.levels) - 1)
        return Edges(np.where(stages == codes, 0, -np.inf), np.where(stages < codes, 0, np.inf))

    def codes(self, working: Array) -> Array:
        chosen = working > 0
        return np.where(chosen.any(axis=1), chosen.argmax(axis=1), len(self.levels) - 1)

    def values(self, working: Array) -> Array:
        return as_objects(self.levels)[self.codes(working)]


def as_objects(levels: tuple[Any, ...]) -> Array:
    """Return the levels as a flat array, even if they are tuples."""
    return np.fromiter(levels, object, len(levels))
