"""The latent normal imputer as a PyMC model, with the variables of `LatentNormal`'s points."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmi.imputers._latent_normal._latent_state import LatentNormal
from pmi.imputers._latent_normal._latent_sweep import BEND_SD, VARIANCE_SHAPE


def build_model(state: LatentNormal) -> pm.Model:
    with pm.Model(model=None) as model:
        add_latent_normal(state)
    return model


def add_latent_normal(state: LatentNormal, prefix: str = "", x: Any = None) -> Any:
    """Add the parameters and the latents that data bear on to the current model; return those."""
    layout, links = state.layout, np.nonzero(state.layout.parents)
    coef = pt.zeros(layout.parents.shape)[links].set(
        pm.Normal(f"{prefix}coef", 0, layout.coef_sd[links[1]])
    )
    variances = pt.ones(state.q)
    if len(free := np.flatnonzero(state.free_variances)):
        scale = layout.variance_scale[free]
        variances = variances[free].set(
            pm.InverseGamma(f"{prefix}variance", VARIANCE_SHAPE, scale, default_transform=None)
        )
    edges, log_slopes = _margins(state, prefix)
    z = pt.where(state.exact, edges[0], 0.0)
    if state.unknown.any():
        z = z[np.nonzero(state.unknown)].set(
            pm.Flat(f"{prefix}latent", shape=int(state.unknown.sum()))
        )
    possible = ((edges[0] <= z) & (z <= edges[1])).all()
    pm.Potential(f"{prefix}data", pt.where(possible, log_slopes, -np.inf))
    mean = pt.dot(pt.concatenate([pt.constant(layout.x) if x is None else x, z], axis=1), coef.T)
    terms = pm.logp(pm.Normal.dist(mean, pt.sqrt(variances)), z)
    pm.Potential(f"{prefix}regressions", (terms * state.reached).sum())
    return z


def _margins(state: LatentNormal, prefix: str) -> tuple[Any, Any]:
    """Both edges of every cell on the latent scale, and the Jacobian of the exact cells."""
    layout, count = state.layout, int(state.free_bends.sum())
    working = np.array([layout.low, layout.high])
    edges, log_slopes = pt.constant(working), 0.0
    bends = pm.Normal(f"{prefix}bend", 0, BEND_SD, shape=count) if count else None
    for j in np.flatnonzero(layout.knot_count):
        assert bends is not None
        first, size = layout.knot_count[:j].sum(), layout.knot_count[j]
        knots, shares = layout.knots[j, :size], layout.shares[j, : size + 1]
        slopes = pt.exp(pt.concatenate([[0.0], pt.cumsum(bends[first : first + size])]))
        slopes = slopes / pt.dot(slopes, shares)
        offsets = pt.concatenate([[0.0], pt.cumsum((slopes[:-1] - slopes[1:]) * knots)])
        offsets = offsets - pt.dot(offsets + slopes * layout.centres[j, : size + 1], shares)
        segment = np.searchsorted(knots, working[:, :, j])
        edges = edges[:, :, j].set(offsets[segment] + slopes[segment] * working[:, :, j])
        log_slopes += (pt.log(slopes)[segment[0]] * state.exact[:, j]).sum()
    return edges, log_slopes
