"""ArviZ's convergence checks, on the parameters or on what the imputations carry."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from pmi._typing import Array

RULES = ("imputations", "parameters")
# The thresholds that ArviZ and PyMC warn at, for four chains.
MAX_RHAT = 1.01
MIN_ESS = 400
# Kept draws lie this many autocorrelation times apart, at least.
SPACING = 2
# With this ESS, the chains' error in an estimate is a tenth of its standard error.
_ESS_OF_ESTIMATES = 100
# The least of many estimated ESS is too low by chance, so less is asked of it past this many. At
# the floor, 20 imputations still lie two autocorrelation times apart.
_FEW_ESTIMATES = 200
_ESS_FLOOR = 40
_FALSE_ALARMS = 0.01
_EXAMINED = 16
_SAMPLED_PARAMETERS = 100


@dataclass(frozen=True, kw_only=True)
class Checks:
    """The worst value of each check, and what it should be."""

    rule: str = "parameters"
    rhat: float
    rhat_limit: float = MAX_RHAT
    ess_bulk: float
    ess_tail: float
    ess_limit: int = MIN_ESS
    slowest: str
    slowest_columns: tuple[Hashable, ...] = ()
    autocorrelation_time: float
    """Of the slowest quantity, in stored draws."""

    divergences: int = 0

    def ess_needed(self, m: int) -> int:
        return max(self.ess_limit, SPACING * m)

    def problems(self, m: int) -> list[str]:
        """Return what stands between these chains and m independent imputations."""
        found = []
        if not self.rhat <= self.rhat_limit:
            found.append(f"R-hat is {self.rhat:.3f}, above {self.rhat_limit:.3g}")
        if not self.ess_bulk >= (needed := self.ess_needed(m)):
            found.append(f"bulk ESS is {self.ess_bulk:.0f} for {self.slowest}, below {needed}")
        if self.rule == "parameters" and not self.ess_tail >= MIN_ESS:
            found.append(f"tail ESS is {self.ess_tail:.0f}, below {MIN_ESS}")
        return found

    def shortfall(self, m: int) -> float:
        """Return how many times longer the chains should be. ESS grows, and R̂² − 1 falls, so."""
        factors = [self.ess_needed(m) / max(self.ess_bulk, 1)]
        if self.rule == "parameters":
            factors.append(MIN_ESS / max(self.ess_tail, 1))
        return max(*factors, (self.rhat**2 - 1) / (self.rhat_limit**2 - 1))


def _statistics(draws: Array) -> tuple[Array, Array, Array]:
    """Return R-hat, bulk ESS and tail ESS, of draws over (quantity, chain, draw)."""
    draws = np.ascontiguousarray(draws, dtype=float)
    # A chain that never moves has no R-hat; it must fail the check, not escape it.
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(draws), nan=math.inf, posinf=math.inf)
        bulk = np.nan_to_num(array_stats.ess(draws, method="bulk"))
        tail = np.nan_to_num(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
    return rhat, bulk, tail


def _flattened(posterior: xr.Dataset) -> Array:
    flat = [v.to_numpy().reshape(*v.shape[:2], -1) for v in posterior.values()]
    return np.moveaxis(np.concatenate(flat, axis=2), 2, 0)


def check_parameters(posterior: xr.Dataset, sample_stats: xr.Dataset) -> Checks:
    variables = list(posterior.values())
    return check_draws(_flattened(posterior), lambda j: label(variables, j), sample_stats)


def check_draws(draws: Array, name: Callable[[int], str], sample_stats: xr.Dataset) -> Checks:
    """Check draws over (parameter, chain, draw), given a function that names a parameter."""
    rhat, bulk, tail = _statistics(draws)
    return Checks(
        rhat=float(rhat.max()),
        ess_bulk=float(bulk.min()),
        ess_tail=float(tail.min()),
        slowest=name(int(bulk.argmin())),
        autocorrelation_time=draws[0].size / max(bulk.min(), 1),
        divergences=int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0,
    )


def check_estimates(
    estimates: Array, sweeps: int, describe: Callable[[int], tuple[str, tuple[Hashable, ...]]]
) -> Checks:
    """Check estimates from the completed table, over (estimate, chain, draw).

    They are in units of their complete-data standard errors, and thinned from so many `sweeps` of
    each chain. An estimate with the variance B between draws has the fraction of missing
    information γ = B / (1 + B). The rest of its uncertainty does not depend on the chains, so

        1 / ESS = γ / ESS_chains + (1 − γ) / all sweeps,    R̂² − 1 = γ (R̂²_chains − 1).
    """
    count, chains, length = estimates.shape
    between = estimates.var(axis=(1, 2), dtype=float)
    # Batch means pick the few that ArviZ examines, since it takes a millisecond for each.
    batches = min(4, length)
    batched = estimates[..., length % batches :].reshape(count, chains * batches, -1)
    errors = batched.mean(axis=2).var(axis=1) / (1 + between)
    worst = np.argsort(-errors, kind="stable")[:_EXAMINED]
    rhat, bulk, tail = _statistics(estimates[worst])
    fraction = between[worst] / (1 + between[worst])
    # Cells that the data all but determine may never move, and then do no harm.
    rhat = np.sqrt(1 + fraction * (np.minimum(rhat, 100) ** 2 - 1))
    sizes = [
        1 / (fraction / np.maximum(e, 1) + (1 - fraction) / (chains * sweeps)) for e in (bulk, tail)
    ]
    limit = round(max(_ESS_OF_ESTIMATES * min(_FEW_ESTIMATES / count, 1) ** 0.25, _ESS_FLOOR))
    # With just the ESS that is needed, R̂² − 1 is about χ² / ESS between the halves of the chains.
    # The limit allows half of what chance would give there.
    chance = special.chdtri(2 * chains - 1, _FALSE_ALARMS / count)
    slowest = int(sizes[0].argmin())
    name, columns = describe(int(worst[slowest]))
    return Checks(
        rule="imputations",
        rhat=float(rhat.max()),
        rhat_limit=round(math.sqrt(1 + chance / (2 * limit)), 2),
        ess_limit=limit,
        ess_bulk=float(sizes[0].min()),
        ess_tail=float(sizes[1].min()),
        slowest=name,
        slowest_columns=columns,
        autocorrelation_time=chains * length / sizes[0].min(),
    )


def parameter_ess(posterior: xr.Dataset) -> float:
    """Return the bulk ESS that nine in ten parameters reach, judged by an even sample of them."""
    draws = _flattened(posterior)
    draws = np.ascontiguousarray(draws[:: math.ceil(len(draws) / _SAMPLED_PARAMETERS)])
    return float(np.quantile(np.nan_to_num(array_stats.ess(draws, method="bulk")), 0.1))


def thinned(sample_stats: xr.Dataset, stride: int) -> xr.Dataset:
    """No divergence is thinned away: each kept draw answers for those up to the next."""
    kept = sample_stats.isel(draw=slice(None, None, stride), missing_dims="ignore").drop_attrs()
    if "diverging" in kept:
        starts = np.arange(0, sample_stats.sizes["draw"], stride)
        diverging = np.logical_or.reduceat(sample_stats["diverging"].data, starts, axis=1)
        kept["diverging"] = kept["diverging"].copy(data=diverging)
    return kept


def label(variables: list[xr.DataArray], position: int) -> str:
    for variable in variables:
        if position < (size := math.prod(variable.shape[2:])):
            break
        position -= size
    where = zip(variable.dims[2:], np.unravel_index(position, variable.shape[2:]), strict=True)
    labels = ", ".join(str(variable[dim].to_numpy()[i]) for dim, i in where)
    return f"{variable.name}[{labels}]" if labels else str(variable.name)
