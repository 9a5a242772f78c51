"""The latent normal model in PyMC, written so that NUTS can sample it.

Its parameters have the names and the coordinates of the stored posterior. A leaf's latent is
integrated out, and a missing level is summed over, so that every unknown is continuous.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmi._typing import Array
from pmi.imputers._factors._latent_normal import _layout as constants
from pmi.imputers._factors._latent_normal._layout import EXACT, INTERVAL, MISSING, Layout
from pmi.imputers._plan._margins import Edges

if TYPE_CHECKING:
    from pmi.imputers._factors._latent_normal._factor import LatentNormal

# Past this many combinations of missing levels, those are discrete variables of the model.
MOST_COMBINATIONS = 100_000


def add_latent_normal(
    factor: "LatentNormal",
    x: Any,
    *,
    effects: Any = None,
    last: tuple[Any, Any] | None = None,
) -> tuple[Any, Any]:
    """Add a factor to the current model, and return its latents and its bends.

    `effects` are the values of the coefficients that vary by cluster. `last` gives the values of
    the last few latents, and the scales of their variances' priors.
    """
    layout, prefix = factor.layout, factor.plan.prefix
    coef, variances, bends = _add_parameters(factor, None if last is None else last[1])
    z, log_slopes = _add_cells(factor, bends)
    if last is not None:
        z = z[:, -last[0].shape[1] :].set(last[0])
    rows, levels = _levels(factor)
    stage = np.arange(factor.q) - layout.start
    indicators = pt.eq(levels, layout.indicated) - layout.level_shares
    regressors = pt.concatenate([x[rows], pt.where(layout.leaves, indicators, z[rows])], axis=1)
    means = pt.dot(regressors, coef.T)
    if effects is not None:
        terms = regressors[:, layout.effects[:, 1]] * effects[layout.group[rows]]
        means += pt.dot(terms, 1.0 * (layout.effects[:, :1] == range(factor.q)))
    densities = pm.logp(pm.Normal.dist(means, pt.sqrt(variances)), z[rows])
    if layout.leaves.any():
        probits = pm.logcdf(pm.Normal.dist(), pt.where(pt.eq(levels, stage), means, -means))
        densities = pt.where(layout.leaves, probits * pt.le(stage, levels), densities)
    by_row = (densities * (np.arange(factor.q) < layout.depth[rows, None])).sum(axis=1)
    # Rows with equally many combinations are summed as one matrix.
    counts, total = np.bincount(rows)[rows], log_slopes
    for count in np.unique(counts):
        total += pt.logsumexp(by_row[np.flatnonzero(counts == count).reshape(-1, count)], 1).sum()
    pm.Potential(f"{prefix}likelihood", total)
    return z, bends


def _add_parameters(factor: "LatentNormal", last_scales: Any) -> tuple[Any, Any, Any]:
    layout, free, prefix = factor.layout, factor.free, factor.plan.prefix

    def add(distribution: Any, name: str, **parameters: Any) -> Any:
        return distribution(prefix + name, dims=factor.dims[prefix + name], **parameters)

    coef, variances, bends = pt.zeros(layout.parents.shape), pt.ones(factor.q), pt.zeros(0)
    latent, regressor = np.nonzero(free["coef"])
    if free["coef_scale"].any():
        # An inverse gamma τ² is the reciprocal of a gamma precision.
        precision = pm.Gamma(
            f"{prefix}coef_precision",
            constants.SHRINKAGE_SHAPE,
            layout.shrinkage[free["coef_scale"]],
            dims=factor.dims[f"{prefix}coef_scale"],
        )
        scales = add(pm.Deterministic, "coef_scale", var=precision**-0.5)
        scales = pt.ones(factor.q)[np.flatnonzero(free["coef_scale"])].set(scales)
        shrunk = free["coef_scale"][latent] & (regressor > 0)
        sigma = layout.coef_sd[regressor] * pt.where(shrunk, scales[latent], 1.0)
        # So many degrees of freedom make the intercepts' prior normal, to eight digits.
        nu = np.where(shrunk, constants.COEF_DF, 1e8)
        coef = coef[latent, regressor].set(add(pm.StudentT, "coef", nu=nu, sigma=sigma))
    elif len(latent):
        coef = coef[latent, regressor].set(add(pm.Normal, "coef", sigma=layout.coef_sd[regressor]))
    if len(positions := np.flatnonzero(free["variance"])):
        scales = pt.constant(layout.variance_scale)
        if last_scales is not None:
            scales = scales[-last_scales.shape[0] :].set(last_scales)
        own = add(
            pm.InverseGamma, "variance", alpha=constants.VARIANCE_SHAPE, beta=scales[positions]
        )
        variances = variances[positions].set(own)
    if free["bend"].any():
        bends = add(pm.Normal, "bend", sigma=constants.BEND_SD)
    return coef, variances, bends


def _add_cells(factor: "LatentNormal", bends: Any) -> tuple[Any, Any]:
    """Return every latent, and the log Jacobian of those that are on the working scale."""
    layout, prefix = factor.layout, factor.plan.prefix
    typical = Edges(layout.low, layout.high).typical()
    unknown = ~layout.leaves & (np.arange(factor.q) < layout.depth[:, None])
    working = pt.constant(typical)
    if (bounded := unknown & (layout.kind == INTERVAL)).any():
        cells = pm.Flat(
            f"{prefix}bounded",
            dims=_add_cell_labels(factor, "bounded", bounded),
            initval=typical[bounded],
            transform=pm.distributions.transforms.Interval(
                bounds_fn=lambda *_: (layout.low[bounded], layout.high[bounded])
            ),
        )
        working = working[np.nonzero(bounded)].set(cells)
    z, log_slopes = working, pt.zeros(())
    for j in np.flatnonzero(layout.knot_count):
        first = layout.knot_count[:j].sum()
        slopes, offsets = _line(layout, j, bends[first : first + layout.knot_count[j]])
        segment = layout.segment[:, j]
        z = z[:, j].set(offsets[segment] + slopes[segment] * working[:, j])
        log_slopes += pt.log(slopes)[segment[np.isin(layout.kind[:, j], (EXACT, INTERVAL))]].sum()
    if (missing := unknown & (layout.kind == MISSING)).any():
        cells = pm.Flat(f"{prefix}missing", dims=_add_cell_labels(factor, "missing", missing))
        z = z[np.nonzero(missing)].set(cells)
    return z, log_slopes


def _add_cell_labels(factor: "LatentNormal", name: str, mask: Array) -> str:
    dim, latents = f"{factor.plan.prefix}{name}_cell", factor.plan.latents
    pm.modelcontext(None).add_coord(dim, [f"{latents[j]}, row {i}" for i, j in np.argwhere(mask)])
    return dim


def _line(layout: Layout, j: int, bends: Any) -> tuple[Any, Any]:
    """Return the slopes and offsets that `set_line` gives."""
    count = layout.knot_count[j]
    shares, centres = layout.shares[j, : count + 1], layout.centres[j, : count + 1]
    slopes = pt.exp(pt.concatenate([[0.0], pt.cumsum(bends)]))
    slopes = slopes / pt.dot(slopes, shares)
    steps = (slopes[:-1] - slopes[1:]) * layout.knots[j, :count]
    offsets = pt.concatenate([[0.0], pt.cumsum(steps)])
    return slopes, offsets - pt.dot(offsets + slopes * centres, shares)


def _levels(factor: "LatentNormal") -> tuple[Array, Any]:
    """Repeat each row for every combination of its missing levels.

    Return those rows, and by latent the level of its column.
    """
    layout, missing = factor.layout, factor.layout.missing_levels
    sizes = layout.stop - layout.start + 1
    known = np.zeros(layout.kind.shape, int)
    for first in np.unique(layout.start[layout.leaves]):
        known[:, first] = (layout.high[:, first : layout.stop[first]] == 0).sum(axis=1)
    log_counts = np.bincount(missing[:, 0], np.log(sizes[missing[:, 1]]), factor.n)
    if (np.exp(np.minimum(log_counts, 50)) - 1).sum() > MOST_COMBINATIONS:
        mask = np.zeros(known.shape, bool)
        mask[*missing.T] = True
        dim = _add_cell_labels(factor, "level", mask)
        level = pm.DiscreteUniform(f"{factor.plan.prefix}level", 0, sizes[missing[:, 1]] - 1, dims=dim)
        return np.arange(factor.n), pt.constant(known)[*missing.T].set(level)[:, layout.start]
    rows = np.repeat(np.arange(factor.n), np.rint(np.exp(log_counts)).astype(int))
    levels = known[rows]
    for i in np.unique(missing[:, 0]):
        firsts = missing[missing[:, 0] == i, 1]
        combinations = list(itertools.product(*map(range, sizes[firsts])))
        levels[np.ix_(np.flatnonzero(rows == i), firsts)] = combinations
    return rows, pt.constant(levels[:, layout.start])
