"""A time and a status, with a proportional hazard for each level of the status.

Level k ends follow-up at the rate λ_k(t) exp(η_k), where the baseline λ_k is constant between the
`edges` and differs by stratum. Competing risks are levels, and so is censoring, which may then
depend on the covariates. Whoever reaches the last edge has the level `survivor` there.

Each piece of a baseline has a gamma prior, and so the conditional

    Gamma(prior events + events, prior exposure + Σ exposure · exp η).

The coefficients are drawn with the baseline integrated out, which gives a likelihood like Cox's.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pmi._errors import PmiError, counted
from pmi._typing import Array
from pmi.data._columns import as_floats
from pmi.imputers._families._exposure import (
    CAUSE,
    ENTRY,
    FIRST,
    LAST,
    LEVEL,
    STRATUM,
    TIME,
    cumulative_hazards,
    exposures,
    integrated_expansion,
    log_densities,
    risk_sums,
)
from pmi.imputers._families._family import Family, as_series, check_possible
from pmi.imputers._logic._rules import Rule
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._predictors import Given, codes_of
from pmi.imputers._plan._scales import Grid
from pmi.imputers._protocol import Draw, Point

_LEAST_HAZARD = 1e-200
_LEAST_SURVIVAL = 0.05


@dataclass(frozen=True, kw_only=True)
class Hazards(Family):
    """`column` is the time. `_exposure` names the fields of a working row."""

    status: Hashable
    levels: tuple[Any, ...]
    causes: tuple[int, ...]
    """The positions of the levels that have a hazard."""

    analysed: tuple[int, ...]
    """The positions of those that an analysis counts as its event."""

    survivor: int
    """It is −1 if no level is censoring. The last edge is then infinite."""

    edges: tuple[float, ...]
    prior_events: float
    prior_rates: tuple[tuple[float, ...], ...]
    """The prior mean of the baseline, by cause and piece."""

    scores: tuple[float, ...]
    """A standardised cumulative hazard at each edge, by which later factors see the time."""

    entry: Hashable = None
    strata: tuple[tuple[Rule, tuple[Any, ...]], ...] = ()
    """Each expression, with its values."""

    grid: Grid | None = None
    absorbs_intercept = True

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.column, self.status

    @property
    def reads(self) -> tuple[Hashable, ...]:
        entry = () if self.entry is None else (self.entry,)
        return *entry, *(name for rule, _ in self.strata for name in rule.sources)

    @property
    def levels_predicted(self) -> list[str]:
        return [str(self.levels[k]) for k in self.causes]

    @property
    def own_parameters(self) -> dict[str, dict[str, Sequence[Any]]]:
        keys = itertools.product(*(values for _, values in self.strata))
        strata = [", ".join(map(str, key)) or "all" for key in keys]
        starts = list(self.edges[:-1])
        return {"baseline": {"level": self.levels_predicted, "stratum": strata, "from": starts}}

    @property
    def offset_weights(self) -> Array:
        return 1.0 * np.isin(self.causes, self.analysed)

    @property
    def names(self) -> list[str]:
        return [f"hazard({self.column})", *(f"{self.status}[{k}]" for k in self.levels[1:])]

    def regressors(self, y: Array) -> Array:
        """These are the predictors of White and Royston (2009)."""
        hazard = np.interp(y[:, TIME], self._edges[: len(self.scores)], self.scores)
        return np.column_stack([hazard, y[:, [LEVEL]] == np.arange(1, len(self.levels))])

    @functools.cached_property
    def _edges(self) -> Array:
        return np.array(self.edges)

    @functools.cached_property
    def _prior_exposure(self) -> Array:
        return self.prior_events / np.array(self.prior_rates)

    @functools.cached_property
    def _strata_count(self) -> int:
        return math.prod(len(values) for _, values in self.strata)

    def _piece(self, times: Array) -> Array:
        return np.searchsorted(self._edges[1:-1], times)

    def _fill(self, y: Array, time: Array, level: Array) -> Array:
        """Set the time and the level of the working rows, and the fields that follow from them."""
        causes = np.full(len(self.levels), -1.0)
        causes[list(self.causes)] = np.arange(len(self.causes))
        survives = (level == self.survivor) & (time >= self.edges[-1])
        y[:, TIME], y[:, LEVEL], y[:, LAST] = time, level, self._piece(time)
        y[:, CAUSE] = np.where(survives, -1, causes[np.nan_to_num(level).astype(int)])
        return y

    def working(self, given: Given) -> Array:
        time = as_floats(as_series(given, self.column))
        check_possible(self.column, time, time < self.edges[0])
        codes = codes_of(given, self.status, self.levels)
        y = np.zeros((len(time), STRATUM + 1))
        y[:, ENTRY] = self.edges[0]
        return self._fill(y, time, np.where(codes < 0, np.nan, codes))

    def conditioned(self, y: Array, given: Given) -> Array:
        y = y.copy()
        if self.entry is not None:
            entry = as_floats(as_series(given, self.entry))
            if wrong := int((entry >= y[:, TIME]).sum()):
                raise PmiError(
                    f"{self.column!r} is not after {self.entry!r} in {counted(wrong, 'row')}. "
                    "Correct or remove them."
                )
            y[:, ENTRY] = np.maximum(entry, self.edges[0])
            y[:, FIRST] = self._piece(entry)
        y[:, STRATUM] = 0
        for rule, values in self.strata:
            found = rule.value({name: as_array(given[name]) for name in rule.sources})
            codes = codes_of({rule.text: found}, rule.text, values)
            y[:, STRATUM] = y[:, STRATUM] * len(values) + np.maximum(codes, 0)
        return y

    def values(self, y: Array) -> dict[Hashable, Array]:
        """A time on a grid is the first point at which the event has happened."""
        time = y[:, TIME]
        if self.grid:
            time = self.grid.nearest(time + 0.4999 * self.grid.step)
        return {self.column: time, self.status: as_objects(self.levels)[y[:, LEVEL].astype(int)]}

    def terms(self, y: Array, eta: Array, draw: Draw, k: int) -> tuple[Array, Array, Array]:
        expected = np.exp(eta[k]) * cumulative_hazards(y, self._edges, draw["baseline"][k])
        is_event = y[:, CAUSE] == k
        return is_event * eta[k] - expected, is_event - expected, expected

    def log_density(self, y: Array, eta: Array, draw: Draw) -> Array:
        return log_densities(y, self._edges, draw["baseline"], np.ascontiguousarray(eta))

    def expansion(
        self, y: Array, eta: Array, draw: Draw, k: int, x: Array
    ) -> tuple[float, Array, Array]:
        prior, x = (self.prior_events, self._prior_exposure[k]), np.ascontiguousarray(x)
        return integrated_expansion(y, self._edges, self._strata_count, k, eta[k], x, prior)

    def rough_curvature(self, y: Array, draw: Draw) -> Array:
        return np.full(len(y), max(np.mean(y[:, CAUSE] >= 0) / len(self.causes), 0.05))

    def start(self, y: Array, rng: np.random.Generator) -> Point:
        return self.update(y, np.zeros((len(self.causes), len(y))), {}, rng)

    def update(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Point:
        none, edges, strata = np.empty((len(y), 0)), self._edges, self._strata_count
        sums = [risk_sums(y, edges, strata, k, np.exp(own), none)[:2] for k, own in enumerate(eta)]
        events, exposure = np.array(sums).swapaxes(0, 1)
        rates = self._prior_exposure[:, None] + exposure
        baseline = rng.standard_gamma(self.prior_events + events) / rates
        return {"baseline": np.maximum(baseline, _LEAST_HAZARD)}

    def _endings(self, y: Array, eta: Array, draw: Draw) -> tuple[Array, Array, Array]:
        """Weigh the ways in which rows that lack their time or level may have ended.

        Return the log weights over (row, each cause's pieces and then survival), and the total
        rate and the time at risk over (row, piece).
        """
        time, level, lacks_time = y[:, TIME], y[:, [LEVEL]], np.isnan(y[:, [TIME]])
        baseline = draw["baseline"][:, y[:, STRATUM].astype(int)]
        rates = baseline * np.exp(np.nan_to_num(eta).clip(-200, 200))[..., None]
        total = rates.sum(axis=0)
        at_risk = exposures(y[:, ENTRY], np.where(np.isnan(time), np.inf, time), self._edges)
        log_alive = -np.cumsum(np.pad(total * at_risk, [(0, 0), (1, 0)]), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            within = log_alive[:, :-1] + np.log(-np.expm1(-total * at_risk) / total)
        is_piece = (y[:, [LAST]] == np.arange(total.shape[1])) & ~(y[:, [TIME]] >= self.edges[-1])
        at_time = np.where(is_piece, log_alive[:, -1:], -np.inf)
        weights = np.log(rates) + np.where(lacks_time, within, at_time)
        survival = np.where(time < self.edges[-1], -np.inf, log_alive[:, -1])
        if self.grid and len(ending := np.flatnonzero(time >= self.edges[-1])):
            # The last point of a grid also holds the events of the step before it.
            chances = self.grid.step * rates[:, ending, -1]
            chances[np.equal(self.causes, self.survivor)] = _LEAST_HAZARD
            weights[:, ending, -1] = survival[ending] + np.log(chances)
            survival[ending] += np.log(np.maximum(1 - chances.sum(axis=0), _LEAST_SURVIVAL))
        ways = np.append(np.repeat(self.causes, total.shape[1]), self.survivor)
        possible = (level == ways) | np.isnan(level)
        return np.where(possible, np.column_stack([*weights, survival]), -np.inf), total, at_risk

    def log_likelihood(self, y: Array, eta: Array, draw: Draw) -> Array:
        lacking, found = np.isnan(y).any(axis=1), np.empty(len(y))
        found[~lacking] = self.log_density(y[~lacking], eta[:, ~lacking], draw)
        weights = self._endings(y[lacking], eta[:, lacking], draw)[0]
        found[lacking] = special.logsumexp(weights, axis=1)
        return found

    def simulate(self, y: Array, eta: Array, draw: Draw, rng: np.random.Generator) -> Array:
        weights, total, at_risk = self._endings(y, eta, draw)
        way = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
        cause, piece = np.divmod(way, total.shape[1])
        rate, span = (by_piece[np.arange(len(y)), piece] for by_piece in (total, at_risk))
        wait = -np.log1p(rng.random(len(y)) * np.expm1(-rate * span)) / rate
        time = np.maximum(self._edges[piece], y[:, ENTRY]) + wait
        # A row that enters at the last edge or later can only be given a moment more.
        end = np.maximum(self.edges[-1], np.nextafter(y[:, ENTRY], np.inf))
        time = np.where(cause < len(self.causes), time, end)
        drawn = np.column_stack([time, np.append(self.causes, self.survivor)[cause]])
        known = y[:, [TIME, LEVEL]]
        return self._fill(y.copy(), *np.where(np.isnan(known), drawn, known).T)

    def add_to_model(self, y: Any, eta: Any, prefix: str) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        dims = [prefix + dim for dim in self.own_parameters["baseline"]]
        rates = self._prior_exposure[:, None]
        baseline = pm.Gamma(f"{prefix}baseline", self.prior_events, rates, dims=dims)
        time, level, entry = (y[:, field, None] for field in (TIME, LEVEL, ENTRY))
        low, high = self._edges[:-1], np.append(self._edges[1:-1], np.inf)
        at_risk = pt.maximum(pt.minimum(time, high) - pt.maximum(entry, low), 0)
        is_piece = (time > np.append(-np.inf, low[1:])) & (time <= high)
        survives = pt.eq(level, self.survivor) & (time >= self.edges[-1])
        events = pt.eq(level, np.array(self.causes)[:, None, None]) & is_piece & ~survives
        hazards = baseline[:, y[:, STRATUM].astype("int64")] * pt.exp(eta)[..., None]
        return (events * pt.log(hazards) - at_risk * hazards).sum(axis=(0, 2))
