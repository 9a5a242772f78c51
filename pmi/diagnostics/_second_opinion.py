"""An analysis's estimates under a richer imputer of the same table."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from pmi._typing import Array
from pmi.analyses._protocol import Analysis
from pmi.data._cells import Cells
from pmi.data._contents import Contents
from pmi.diagnostics._enlargement import Enlargement, NotWanted, enlarge
from pmi.imputers._protocol import Unavailable
from pmi.imputers._richer import CHAINS
from pmi.inference._redraws import check_not_derived
from pmi.inference._refits import Refits
from pmi.rules._rubin import Moments, moments

# The chains stop once every mean estimate has a Monte Carlo error of so many standard errors.
_PRECISION = 0.05
_SWAPS = 16


@dataclass(frozen=True)
class SecondOpinion:
    """`pooled` holds the reported parameters, and `sizes` their effective numbers of draws."""

    pooled: Moments
    sizes: Array
    enlargement: Enlargement
    refits: Refits
    last_cells: Mapping[Hashable, Cells]

    @property
    def variances(self) -> Array:
        """Those of the estimates, from endless imputations."""
        return np.diag(self.pooled.within + self.pooled.between)

    @property
    def monte_carlo(self) -> Array:
        """The Monte Carlo variances of the mean estimates."""
        return np.diag(self.pooled.between) / self.sizes

    def greatest_share(self, between: Array) -> float:
        """Return the most that some variances between imputations make of the whole ones."""
        is_free = self.variances > 0
        return float((between[is_free] / self.variances[is_free]).max(initial=0))

    @functools.cached_property
    def missing_information(self) -> float:
        return self.greatest_share(np.diag(self.pooled.between))

    def missing_information_of(self, column: Hashable) -> float:
        """Refit while this column's imputed cells vary, and all others stay as they are."""
        swapped = {}
        for name, cells in self.last_cells.items():
            size = len(cells.rows)
            positions = np.arange(_SWAPS * size)
            positions = positions if name == column else positions % size
            swapped[name] = Cells(cells.rows, cells.values.iloc[positions].reset_index(drop=True))
        estimates = self.refits.fit_each(swapped, _SWAPS)[0][:, : len(self.sizes)]
        if np.isnan(estimates).any():
            return self.missing_information
        return self.greatest_share(estimates.var(axis=0, ddof=1))


def second_opinion(
    contents: Contents, refits: Refits, analysis: Analysis | None, rng: np.random.Generator
) -> SecondOpinion:
    """Impute until the estimates are precise, or the chains have cost what they may."""
    _check_comparable(contents, refits)
    enlargement = enlarge(contents, refits.model, analysis)
    k, estimates, covariances = refits.model.reported, [], []
    for drawn in enlargement.imputer.rounds(rng):
        cells = refits.cells_of(drawn)
        own_estimates, own_covariances = refits.fit_each(cells, len(drawn))
        refits.check_failures(own_estimates, "tables that a richer imputer completed")
        estimates.append(own_estimates[:, :k].reshape(CHAINS, -1, k))
        covariances.append(np.nanmean(own_covariances[:, :k, :k], axis=0))
        by_chain = np.concatenate(estimates, axis=1)
        fitted = by_chain[~np.isnan(by_chain[:, :, 0])]
        pooled = moments(fitted, np.array(covariances))
        sizes = _effective_sizes(np.where(np.isnan(by_chain), pooled.mean, by_chain))
        between = np.diag(pooled.between)
        if (between / sizes <= _PRECISION**2 * (np.diag(pooled.within) + between)).all():
            break
    return SecondOpinion(pooled, sizes, enlargement, refits, cells)


def _check_comparable(contents: Contents, refits: Refits) -> None:
    provenance = contents.provenance
    if provenance.departs:
        raise NotWanted("The imputations depart from missing at random on purpose.")
    if provenance.mask_inferred:
        raise Unavailable("There is no incomplete table to impute again. Give it as original.")
    if contents.m < 2:
        raise Unavailable("One imputation gives no standard error to measure a bias by.")
    check_not_derived(contents, refits.model)


def _effective_sizes(by_chain: Array) -> Array:
    """ArviZ's, which are small too if the chains disagree. None counts above the draws."""
    series, draws = np.moveaxis(by_chain, 2, 0), by_chain[:, :, 0].size
    sizes, varies = np.full(len(series), float(draws)), np.ptp(series, axis=(1, 2)) > 0
    if varies.any():
        standardised = series[varies] / series[varies].std(axis=(1, 2), keepdims=True)
        sizes[varies] = np.fmin(array_stats.ess(standardised, method="mean"), draws)
    return sizes
