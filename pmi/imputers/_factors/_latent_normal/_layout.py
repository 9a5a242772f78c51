"""The arrays that the compiled steps of the latent normal model work on.

There are n rows, d columns in the design and q latents. Latent j is a normal regression,

    z_j = w · β_j + e_j,  e_j ~ N(0, σ_j²),

on the regressors w: the design, and one for each latent of the columns before it. That regressor
is the latent itself, unless the latent is a leaf. Then it is a score of the column's value, or for
a nominal column a level's indicator, and no later regression sees the latent.

The design ends with any curves and interactions. Those of incomplete columns are its `terms`, which
change with the missing cells. A missing cell is pinned if an active one depends on it by a term.

A cell is active if its density is part of the chain's target. The rest are integrated out: all
on which no observed cell depends, and a nominal leaf whose level was decided at an earlier stage.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmi._typing import Array
from pmi.imputers._plan._margins import Edges, Nominal
from pmi.imputers._plan._plan import LatentPlan, Scores

EXACT, INTERVAL, MISSING, DECIDED = range(4)
BEND_SD = 0.75
VARIANCE_SHAPE = 1.0
COEF_DF = 3.0
SHRINKAGE_SHAPE = 2.0
# A normal draw with this correlation to the last one lands on the other side of its mean, which
# shortens the autocorrelation time of slow directions (Adler 1981).
RELAXATION = -0.7
_PROPOSALS_PER_ROW = 4
_SEGMENT_FIELDS = ("shares", "centres", "weights")
_MANY_ROWS = 0.25
_HIGH_ODDS = 2.0
_ROWS_SAMPLED = 20_000
_WIDEST_EXAMINED = 100
# The multiplications that a sweep may spend on factorising the regressions.
_FACTORISING_WORK = 2e7


class Terms(NamedTuple):
    """There are T terms, of two parts each. `_values` evaluates them."""

    sources: Array  # (T, 2): the regressor behind each part
    is_stepped: Array  # (T, 2)
    steps: Array  # (T, 2, B + 1)
    centres: Array  # (T,)


class Layout(NamedTuple):
    """Everything that is fixed. K is the greatest number of knots."""

    kind: Array  # (n, q): EXACT, INTERVAL, MISSING or DECIDED
    low: Array  # (n, q): on the working scale
    high: Array  # (n, q)
    segment: Array  # (n, q): of an observed cell between the knots, or −1
    reached: Array  # (n, q): whether an observed cell depends on it
    pinned: Array  # (n, q)
    depth: Array  # (n,): one past the row's last such latent
    group: Array  # (n,): the row's cluster, or 0
    effects: Array  # (R, 2): the (latent, regressor) of each coefficient that varies by cluster
    proposed: Array  # (·, 2): the (row, first latent) of each cell that starts a Metropolis step
    afresh_odds: Array  # (n,): up to 1, and less in a row with many steps, where it costs more
    start: Array  # (q,): the first latent of the same column
    stop: Array  # (q,): one past its last
    leaves: Array  # (q,)
    bounded: Array  # (q,): whether any of its cells lies in an interval
    indicated: Array  # (q,): the level whose indicator stands for a nominal latent
    cuts: Array  # (q, B): between a latent's bins on the working scale, padded with infinity
    scores: Array  # (q, B + 1)
    last_bin: Array  # (q,)
    parents: Array  # (q, d + q): whether each coefficient is free
    terms: Terms
    coef_sd: Array  # (q, d + q)
    shrinkage: Array  # (q,)
    variance_scale: Array  # (q,): 0 for a probit
    block_size: int  # the most coefficients that are drawn at once
    knot_count: Array  # (q,)
    knots: Array  # (q, K): padded with infinity
    segments: Array  # (q, 3, K + 1): the margin's shares, centres and weights


class State(NamedTuple):
    """One chain's parameters and latents. The steps change them in place."""

    z: Array  # (n, q)
    regressors: Array  # (n, d + q)
    active: Array  # (n, q)
    residuals: Array  # (n, q): scratch space
    weights: Array  # (n, q): scratch space for 1/σ² of the active cells
    coef: Array  # (q, d + q)
    effects: Array  # (clusters, R)
    variances: Array  # (q,)
    coef_variances: Array  # (q,): the learned variance τ² of each regression's coefficients
    prior_precisions: Array  # (q, d + q)
    bends: Array  # (q, K): the steps in the log slope of a latent on its working value
    lines: Array  # (q, 2, K + 1): the slope and the offset that they give on each segment


def lay_out(
    plan: LatentPlan,
    edges: Edges,
    constrained: Array,
    group: Array,
    effects: Array,
    *,
    whole_rows: bool,
) -> Layout:
    """With `whole_rows`, no latent is integrated out, as when another factor depends on them.

    The missing cells that are `constrained` count as observed, for what they depend on.
    """
    sizes = np.array([len(margin.latents) for margin in plan.margins])
    margins = [margin for margin in plan.margins for _ in margin.latents]
    q = len(margins)
    stop = np.repeat(np.cumsum(sizes), sizes)
    start = stop - np.repeat(sizes, sizes)
    leaves = np.array([scores is not None for scores in plan.scores])
    binned = [scores or Scores((0.0, 1.0)) for scores in plan.scores]
    cuts = _padded([dict(plan.cuts).get(j, one.cuts) for j, one in enumerate(binned)], np.inf)
    indicated = [m.indicated if isinstance(m, Nominal) else [0] for m in plan.margins]

    seen = edges.seen
    kind = np.where(seen, edges.low != edges.high, MISSING).astype(np.int8)
    kind[leaves & ~seen & seen[:, start]] = DECIDED
    parents, coef_sd = _coefficients(plan, start)
    parents[*effects.T] = False
    d, terms = parents.shape[1] - q, _terms(plan, cuts.shape[1] + 1)
    # Whether each latent depends on each other's column through a term.
    in_terms = (np.append(np.full(d, -1), start)[terms.sources, None] == start).any(axis=1)
    by_terms = parents[:, d - len(plan.terms) : d] @ in_terms
    depth = np.where(seen | constrained | whole_rows, np.arange(q) + 1, 0).max(axis=1)
    reached = np.arange(q) < depth[:, None]
    if not whole_rows and not len(effects):  # The steps for random effects need nested rows.
        first = np.where(leaves, start, np.arange(q))
        reached = _ancestors(seen | constrained, parents[:, d:] | by_terms, first)
        reached &= kind != DECIDED
    pinned = np.zeros(kind.shape, bool)
    for j in np.flatnonzero(by_terms.any(axis=0)).tolist():
        pinned[:, j] = (kind[:, j] == MISSING) & reached[:, by_terms[:, j]].any(axis=1)

    # A missing leaf would hold the missing cells before it, so a step starts at the first of those.
    missing = (kind == MISSING) & reached & ~constrained
    proposed = missing & leaves & (start == np.arange(q))
    proposed |= missing & (missing.cumsum(axis=1) == 1) & proposed.any(axis=1, keepdims=True)

    segment = np.zeros(kind.shape, np.int16)
    for j, margin in enumerate(margins):
        if margin.knots:
            typical = Edges(edges.low[:, j], edges.high[:, j]).typical()
            segment[:, j] = np.where(seen[:, j], np.searchsorted(margin.knots, typical), -1)
    return Layout(
        kind=kind,
        low=edges.low,
        high=edges.high,
        segment=segment,
        reached=reached,
        pinned=pinned,
        depth=depth,
        group=group,
        effects=effects,
        proposed=np.argwhere(proposed).copy(),
        afresh_odds=_PROPOSALS_PER_ROW / np.maximum(proposed.sum(axis=1), _PROPOSALS_PER_ROW),
        start=start,
        stop=stop,
        leaves=leaves,
        bounded=(kind == INTERVAL).any(axis=0),
        indicated=np.concatenate(indicated),
        cuts=cuts,
        scores=_padded([scores.values for scores in binned], 0.0),
        last_bin=np.array([len(scores.cuts) for scores in binned]),
        parents=parents,
        terms=terms,
        coef_sd=coef_sd,
        shrinkage=np.array([prior.shrinkage for prior in plan.priors]),
        variance_scale=np.array([prior.variance_scale for prior in plan.priors]),
        block_size=max(32, math.isqrt(int(6 * _FACTORISING_WORK / max(parents.sum(), 1)))),
        knot_count=np.array([len(margin.knots) for margin in margins]),
        knots=_padded([margin.knots for margin in margins], np.inf),
        segments=np.stack(
            [_padded([getattr(m, name) for m in margins], 0.0) for name in _SEGMENT_FIELDS], axis=1
        ),
    )


def _coefficients(plan: LatentPlan, start: Array) -> tuple[Array, Array]:
    """Return, over (latent, regressor), whether a coefficient is free, and its prior's width."""
    q, count = len(start), len(plan.curves) + len(plan.terms)
    linear = len(plan.coef_sd) - q
    # A nominal column's latents are never seen together, so they do not predict one another.
    parents = np.arange(linear + q) < linear + start[:, None]
    widths = np.zeros((q, count))
    for j, prior in enumerate(plan.priors):
        parents[j, list(prior.left_out)] = False
        for position, width in prior.nonlinear:
            widths[j, position] = width
    coef_sd = np.insert(np.tile(plan.coef_sd, (q, 1)), [linear], widths + (widths == 0), axis=1)
    parents = np.insert(parents, [linear], widths > 0, axis=1)
    # Numba would compile every step again for another order in memory.
    return np.ascontiguousarray(parents), np.ascontiguousarray(coef_sd)


def _terms(plan: LatentPlan, bins: int) -> Terms:
    parts = [part for term in plan.terms for part in (term.first, term.second)]
    sources = np.array([part.regressor for part in parts], dtype=int)
    is_latent = sources >= len(plan.coef_sd) - len(plan.priors)
    return Terms(
        sources=(sources + is_latent * (len(plan.curves) + len(plan.terms))).reshape(-1, 2),
        is_stepped=np.array([bool(part.steps) for part in parts], dtype=bool).reshape(-1, 2),
        steps=_padded([(0.0,) * bins, *(part.steps for part in parts)], 0)[1:].reshape(-1, 2, bins),
        centres=np.array([term.centre for term in plan.terms], dtype=float),
    )


def held_still(layout: Layout, cells: Array) -> Layout:
    """Return the layout in which some missing cells keep their working values."""
    if not cells.any():
        return layout
    return layout._replace(
        kind=np.where(cells, EXACT, layout.kind).astype(np.int8),
        low=np.where(cells, 0.0, layout.low),
        high=np.where(cells, 0.0, layout.high),
    )


def _ancestors(seen: Array, links: Array, first: Array) -> Array:
    """Mark the observed cells, and all that they depend on. Latents with one `first` are one."""
    reached = np.array(seen.T, order="C")
    for j in np.unique(first)[::-1]:
        own = first == j
        reached[own] |= reached[links[:, own].any(axis=1)].any(axis=0)
    return np.ascontiguousarray(reached.T)


def worth_collapsing(layout: Layout, x: Array) -> Array:
    """Return the first latent of each collapsed step that the design `x` calls for.

    A column gets one if its imputed cells are many, or hold most of what is known of some
    combination of its coefficients.
    """
    chosen = []
    step = math.ceil(len(x) / _ROWS_SAMPLED)
    for j in np.flatnonzero(~layout.leaves | (layout.start == np.arange(len(layout.start)))):
        reached, is_missing = layout.reached[::step, j], layout.kind[::step, j] == MISSING
        if not (count := (reached & is_missing & ~layout.pinned[::step, j]).sum()):
            continue
        is_worth = count > _MANY_ROWS * reached.sum()
        if not is_worth and 0 < (free := layout.parents[j, : x.shape[1]]).sum() <= _WIDEST_EXAMINED:
            seen, imputed = (
                x[::step][reached & rows][:, free] for rows in (~is_missing, is_missing)
            )
            odds = linalg.eigvalsh(imputed.T @ imputed, seen.T @ seen + np.eye(free.sum()))
            is_worth = odds[-1] > _HIGH_ODDS
        chosen += [j] if is_worth else []
    return np.array(chosen, dtype=int)


def _padded(rows: list[tuple[float, ...]], filler: float) -> Array:
    width = max(map(len, rows))
    return np.array([[*row, *[filler] * (width - len(row))] for row in rows], dtype=float)
