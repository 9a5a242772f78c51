"""The latent normal model in PyMC, written so that NUTS can sample it.

Its parameters have the names and the coordinates of the stored posterior. A leaf's latent is
integrated out, and its missing value is summed over, so that every unknown is continuous.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmi._typing import Array
from pmi.imputers._factors._latent_normal import _layout as constants
from pmi.imputers._factors._latent_normal._density import bin_edges
from pmi.imputers._factors._latent_normal._layout import EXACT, INTERVAL, MISSING, Layout
from pmi.imputers._plan._margins import Edges
from pmi.imputers._plan._predictors import WINSORISED

if TYPE_CHECKING:
    from pmi.imputers._factors._latent_normal._factor import LatentNormal

# Past this many combinations of leaves' missing values, those are discrete variables of the model.
MOST_COMBINATIONS = 100_000
# This many standard deviations stand for infinity, which has no gradient.
_FAR = 12.0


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
    lines = [_line(layout, j, bends) for j in range(factor.q)]
    z, log_slopes = _add_cells(factor, lines)
    if last is not None:
        z = z[:, -last[0].shape[1] :].set(last[0])
    rows, bins = _bins(factor)
    is_nominal = layout.variance_scale == 0
    positions = pt.where(is_nominal, pt.eq(bins, layout.indicated), bins)
    scores = pt.constant(layout.scores)[np.arange(factor.q), positions]
    regressors = pt.concatenate([x[rows], pt.where(layout.leaves, scores, z[rows])], axis=1)
    if count := len(layout.terms.centres):
        terms = [_term(layout, k, regressors, z[rows], bins, lines) for k in range(count)]
        regressors = regressors[:, factor.d - count : factor.d].set(pt.stack(terms, axis=1))
    means = pt.dot(regressors, coef.T)
    if effects is not None:
        terms = regressors[:, layout.effects[:, 1]] * effects[layout.group[rows]]
        means += pt.dot(terms, 1.0 * (layout.effects[:, :1] == range(factor.q)))
    sd = pt.sqrt(variances)
    densities = pm.logp(pm.Normal.dist(means, sd), z[rows])
    for j in np.flatnonzero(layout.leaves).tolist():
        if is_nominal[j]:
            stage = j - layout.start[j]
            signed = pt.where(pt.eq(bins[:, j], stage), means[:, j], -means[:, j])
            own = pm.logcdf(pm.Normal.dist(), signed) * pt.le(stage, bins[:, j])
        else:
            mass = _log_bin_mass(layout, j, rows, bins[:, j], lines[j], means[:, j], sd[j])
            own = pt.where(layout.kind[rows, j] == EXACT, densities[:, j], mass)
        densities = densities[:, j].set(own)
    by_row = (densities * layout.reached[rows]).sum(axis=1)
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
        sigma = layout.coef_sd[latent, regressor] * pt.where(shrunk, scales[latent], 1.0)
        # So many degrees of freedom make the intercepts' prior normal, to eight digits.
        nu = np.where(shrunk, constants.COEF_DF, 1e8)
        coef = coef[latent, regressor].set(add(pm.StudentT, "coef", nu=nu, sigma=sigma))
    elif len(latent):
        coef = coef[latent, regressor].set(
            add(pm.Normal, "coef", sigma=layout.coef_sd[latent, regressor])
        )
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


def _add_cells(factor: "LatentNormal", lines: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Return every latent, and the log Jacobian of those that are on the working scale."""
    layout, prefix = factor.layout, factor.plan.prefix
    typical = Edges(layout.low, layout.high).typical()
    unknown = ~layout.leaves & layout.reached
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
        (slopes, offsets), segment = lines[j], layout.segment[:, j]
        z = z[:, j].set(offsets[segment] + slopes[segment] * working[:, j])
        log_slopes += pt.log(slopes)[segment[(layout.kind[:, j] == EXACT) | bounded[:, j]]].sum()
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
    first, count = layout.knot_count[:j].sum(), layout.knot_count[j]
    if not count:
        return pt.ones(1), pt.zeros(1)
    bends = bends[first : first + count]
    shares, centres, weights = layout.segments[j, :, : count + 1]
    slopes = pt.exp(pt.concatenate([[0.0], pt.cumsum(bends)]))
    slopes = slopes / pt.dot(slopes, weights)
    steps = (slopes[:-1] - slopes[1:]) * layout.knots[j, :count]
    offsets = pt.concatenate([[0.0], pt.cumsum(steps)])
    return slopes, offsets - pt.dot(offsets + slopes * centres, shares)


def _term(
    layout: Layout, k: int, regressors: Any, z: Any, bins: Any, lines: list[tuple[Any, Any]]
) -> Any:
    """Return the term that `term_value` gives."""
    terms, product = layout.terms, 1.0
    for a, is_stepped, steps in zip(
        terms.sources[k], terms.is_stepped[k], terms.steps[k], strict=True
    ):
        j = a - (layout.parents.shape[1] - len(lines))
        if not is_stepped:
            product *= pt.clip(regressors[:, a], -WINSORISED, WINSORISED)
        elif layout.leaves[j]:
            product *= pt.constant(steps)[bins[:, j]]
        else:
            cuts, (slopes, offsets) = layout.cuts[j, np.isfinite(layout.cuts[j])], lines[j]
            segment = np.searchsorted(layout.knots[j], cuts)
            passed = z[:, [j]] > offsets[segment] + slopes[segment] * cuts
            product *= pt.constant(steps)[passed.sum(axis=1)]
    return product - terms.centres[k]


def _log_bin_mass(
    layout: Layout, j: int, rows: Array, bins: Any, line: tuple[Any, Any], mean: Any, sd: Any
) -> Any:
    """Return the log probability of a leaf's observed interval, or of the bin of a missing cell."""
    slopes, offsets = line
    edges, kind, scores = pt.constant(bin_edges(layout)[j]), layout.kind[rows, j], []
    for side, observed in enumerate((layout.low[rows, j], layout.high[rows, j])):
        # An exact cell gets any interval, since its mass is not used.
        edge = pt.where(kind == INTERVAL, observed, edges[bins + side])
        finite = pt.where(pt.isinf(edge), 0.0, edge)
        segment = (finite[:, None] > layout.knots[j]).sum(axis=1)
        score = (offsets[segment] + slopes[segment] * finite - mean) / sd
        scores.append(pt.where(pt.isinf(edge), (2 * side - 1) * (pt.abs(score) + _FAR), score))
    low, high = scores
    # The logs are accurate in the lower tail.
    sign = pt.where(low + high > 0, -1.0, 1.0)
    ends = [pm.logcdf(pm.Normal.dist(), sign * score) for score in (low, high)]
    return pt.maximum(*ends) + pt.log1mexp(-pt.abs(ends[0] - ends[1]))


def _bins(factor: "LatentNormal") -> tuple[Array, Any]:
    """Repeat each row for every combination of its leaves' missing values.

    Return those rows, and by latent the bin of its column, which for a nominal one is the level.
    """
    layout = factor.layout
    missing = layout.proposed[layout.leaves[layout.proposed[:, 1]]]
    sizes = layout.stop - layout.start + layout.last_bin
    known = np.zeros(layout.kind.shape, int)
    for j in np.unique(layout.start[layout.leaves]):
        typical = Edges(layout.low[:, j], layout.high[:, j]).typical()
        level = (layout.high[:, j : layout.stop[j]] == 0).sum(axis=1)
        known[:, j] = (
            np.searchsorted(layout.cuts[j], typical) if layout.variance_scale[j] else level
        )
    log_counts = np.bincount(missing[:, 0], np.log(sizes[missing[:, 1]]), factor.n)
    if (np.exp(np.minimum(log_counts, 50)) - 1).sum() > MOST_COMBINATIONS:
        mask = np.zeros(known.shape, bool)
        mask[*missing.T] = True
        dim = _add_cell_labels(factor, "bin", mask)
        drawn = pm.DiscreteUniform(
            f"{factor.plan.prefix}bin", 0, sizes[missing[:, 1]] - 1, dims=dim
        )
        return np.arange(factor.n), pt.constant(known)[*missing.T].set(drawn)[:, layout.start]
    rows = np.repeat(np.arange(factor.n), np.rint(np.exp(log_counts)).astype(int))
    bins = known[rows]
    for i in np.unique(missing[:, 0]):
        firsts = missing[missing[:, 0] == i, 1]
        combinations = list(itertools.product(*map(range, sizes[firsts])))
        bins[np.ix_(np.flatnonzero(rows == i), firsts)] = combinations
    return rows, pt.constant(bins[:, layout.start])
