"""Draw each regression's parameters, given the latents.

Over the active rows of latent j, let G = W'W and c = W'z_j. With the prior precisions Λ,

    β | σ² ~ N(P⁻¹ c / σ², P⁻¹), where P = G/σ² + Λ;
    σ² | β ~ InverseGamma(VARIANCE_SHAPE + rows / 2, scale + ‖z_j − Wβ‖² / 2).

Under shrinkage, each coefficient but the intercept is Student's t with COEF_DF degrees of freedom
and the scale τ · coef_sd, and τ² is inverse gamma. The t is a normal with a gamma precision λ.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import (
    COEF_DF,
    RELAXATION,
    SHRINKAGE_SHAPE,
    VARIANCE_SHAPE,
    Layout,
    State,
)
from pmi.imputers._factors._latent_normal._normal_draws import draw_normal
from pmi.imputers._jit import jit, jit_sums

_TILE = 256
# A regression with fewer than one in this many of its possible regressors is sparse.
_SPARSE = 3
# A probit's latents hold its coefficients more tightly than any missing cells do.
_PROBIT_RELAXATION = -0.95


@jit
def draw_shrinkage(layout: Layout, state: State, rng: np.random.Generator) -> None:
    """Draw each λ and then τ² from their gamma conditionals, and set the prior precisions."""
    precisions = state.prior_precisions
    for j in range(len(precisions)):
        if not layout.shrinkage[j]:
            continue
        shape, scale = SHRINKAGE_SHAPE, layout.shrinkage[j]
        for a in range(1, precisions.shape[1]):
            if layout.parents[j, a]:
                square = (state.coef[j, a] / layout.coef_sd[j, a]) ** 2
                rate = (COEF_DF + square / state.coef_variances[j]) / 2
                precisions[j, a] = rng.standard_gamma((COEF_DF + 1) / 2) / rate
                shape += 0.5
                scale += precisions[j, a] * square / 2
        state.coef_variances[j] = scale / rng.standard_gamma(shape)
        for a in range(1, precisions.shape[1]):
            if layout.parents[j, a]:
                precisions[j, a] /= state.coef_variances[j] * layout.coef_sd[j, a] ** 2


@jit
def parents_of(layout: Layout, j: int) -> Array:
    return np.flatnonzero(layout.parents[j])


@jit
def _clear(gram: Array, included: Array, columns: Array) -> None:
    included[:] = False
    for a in columns:
        for b in columns:
            gram[a, b] = 0.0


@jit_sums
def add_products(gram: Array, regressors: Array, weights: Array, columns: Array) -> None:
    """Add the weighted cross-product of some ascending `columns` of the regressors."""
    width = len(columns)
    if not width:
        return
    rows, count = np.empty(len(weights) + 1, np.uint64), 0
    for i in range(len(weights)):
        rows[np.uint64(count)] = i
        count += weights[i] != 0
    tile, weighted = np.empty((_TILE, width)), np.empty((_TILE, width))
    is_leading = columns[-1] == width - 1
    total, product = np.zeros((width, width)), np.empty((width, width))
    for first in range(0, count, _TILE):
        size = min(_TILE, count - first)
        for position in range(size):
            i = rows[np.uint64(first + position)]
            weight = weights[i]
            if is_leading:  # This loop takes vector instructions.
                for a in range(width):
                    value = regressors[i, a]
                    tile[position, a], weighted[position, a] = value, weight * value
            else:
                for a in range(width):
                    value = regressors[i, np.uint64(columns[a])]
                    tile[position, a], weighted[position, a] = value, weight * value
        np.dot(weighted[:size].T, tile[:size], product)
        total += product
    for a in range(width if count else 0):
        for b in range(width):
            gram[np.uint64(columns[a]), np.uint64(columns[b])] += total[a, b]


@jit_sums
def draw_coefficients(
    layout: Layout, state: State, j: int, gram: Array, cross: Array, rng: np.random.Generator
) -> None:
    """Draw β. Too many coefficients to factorise at once are drawn in random blocks."""
    coef, prior = state.coef[j], state.prior_precisions[j]
    free, count = np.empty(len(coef), np.uint64), 0
    for a in range(len(coef)):
        if layout.parents[j, a]:
            slot = int(rng.random() * (count + 1)) if len(coef) > layout.block_size else count
            free[count] = free[slot]
            free[slot] = a
            count += 1
    largest = max(min(count, layout.block_size), 1)
    precision, step = np.empty((largest, largest)), np.empty(largest)
    width = len(coef) - len(layout.start) + layout.start[j]
    weight = 1 / state.variances[j]
    relaxation = RELAXATION if layout.variance_scale[j] else _PROBIT_RELAXATION
    for first in range(0, count, largest):
        block = free[first : min(first + largest, count)]
        for a in range(len(block)):
            own = block[a]
            total = cross[own]
            for b in range(width):
                total -= gram[own, b] * coef[b]
            step[a] = total * weight - prior[own] * coef[own]
            for b in range(a + 1):
                precision[a, b] = gram[own, block[b]] * weight
            precision[a, a] += prior[own]
        draw_normal(precision, step, len(block), relaxation, rng)
        for a in range(len(block)):
            coef[block[a]] += step[a]


@jit_sums
def _stretch_slopes(
    layout: Layout, state: State, j: int, gram: Array, cross: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Stretch τ and the slopes together by Metropolis steps. Return β'Gβ and β'c.

    Where the data say little, τ and the slopes would otherwise hold each other still. This is the
    ancillary half of the interweaving of Yu and Meng (2011).
    """
    coef = state.coef[j]
    width = len(coef) - len(layout.start) + layout.start[j]
    square, with_intercept, with_response = 0.0, 0.0, 0.0
    for a in range(1, width):
        if coef[a] == 0:
            continue
        total = 0.0
        for b in range(np.uint64(1), np.uint64(width)):
            total += gram[a, b] * coef[b]
        square += coef[a] * total
        with_intercept += coef[a] * gram[a, 0] * coef[0]
        with_response += coef[a] * cross[a]
    factor, density = 1.0, 0.0
    for step in (0.0, 0.6, 0.2, 0.6, 0.2):
        if not layout.shrinkage[j]:
            break
        trial = factor * math.exp(step * rng.standard_normal())
        fit = trial * (with_response - with_intercept) - trial**2 * square / 2
        proposed = fit / state.variances[j] - 2 * SHRINKAGE_SHAPE * math.log(trial)
        proposed -= layout.shrinkage[j] / (trial**2 * state.coef_variances[j])
        if step == 0 or -rng.standard_exponential() < proposed - density:
            factor, density = trial, proposed
    state.coef_variances[j] *= factor**2
    for a in range(1, width):
        coef[a] *= factor
        state.prior_precisions[j, a] /= factor**2 if layout.parents[j, a] else 1.0
    quadratic = factor**2 * square + 2 * factor * with_intercept + coef[0] ** 2 * gram[0, 0]
    return quadratic, factor * with_response + coef[0] * cross[0]


@jit
def _rescale_probit(
    layout: Layout, state: State, j: int, rows: float, squares: float, rng: np.random.Generator
) -> float:
    """Rescale a probit's coefficients, and return its latent's factor (Liu and Sabatti 2000).

    Its data fix only signs, so that is the direction in which the plain sampler is slowest. The
    square of the factor has a gamma conditional, but for the priors of later coefficients on it.
    """
    coef, prior = state.coef, state.prior_precisions
    q, width = coef.shape
    own = width - q + j
    shape, later_squares = rows, 0.0
    for a in range(own):
        shape += layout.parents[j, a]
        squares += prior[j, a] * coef[j, a] ** 2
    last = j + 1 if layout.leaves[j] else q
    for later in range(j + 1, last):
        shape -= layout.parents[later, own]
        later_squares += prior[later, own] * coef[later, own] ** 2
    if shape <= 0:
        return 1.0
    square = 2 * rng.standard_gamma(shape / 2) / squares
    if not -rng.standard_exponential() < later_squares * (1 - 1 / square) / 2:
        return 1.0
    factor = math.sqrt(square)
    for a in range(own):
        coef[j, a] *= factor
    for later in range(j + 1, last):
        coef[later, own] /= factor
    return factor


@jit
def _rescale_latents(layout: Layout, state: State, factors: Array) -> None:
    z, regressors = state.z, state.regressors
    d = regressors.shape[1] - len(factors)
    for i in range(len(z) if (factors != 1).any() else 0):
        for j in range(len(factors)):
            z[i, j] *= factors[j]
    for own in np.flatnonzero((factors != 1) & ~layout.leaves):
        for i in range(len(z)):
            regressors[i, d + own] *= factors[own]


@jit
def rescale_censored(layout: Layout, state: State, rng: np.random.Generator) -> None:
    """Stretch a leaf's regression, and the latents in its first or last bin, about that bin's cut.

    Those cells' density is unchanged, so only the others and the priors enter the Metropolis ratio.
    When they are few, σ would otherwise be held still by latents that were drawn from it.
    """
    z, residuals, active = state.z, state.residuals, state.active
    for j in range(z.shape[1]):
        if not layout.leaves[j] or not layout.variance_scale[j]:
            continue
        side = 1.0 if rng.random() < 0.5 else -1.0
        cut = layout.cuts[j, 0]
        for other in layout.cuts[j]:
            cut = other if side > 0 and other < np.inf else cut
        segment = 0
        for knot in layout.knots[j]:
            segment += cut > knot
        pivot = state.lines[j, 1, segment] + state.lines[j, 0, segment] * cut
        beyond, others, square, product = np.empty(len(z), np.bool_), 0, 0.0, 0.0
        for i in range(len(z)):
            beyond[i] = active[i, j] and side * (z[i, j] - pivot) > 0
            far_edge = layout.high[i, j] if side > 0 else layout.low[i, j]
            near_edge = layout.low[i, j] if side > 0 else layout.high[i, j]
            beyond[i] &= abs(far_edge) == np.inf and side * (near_edge - cut) <= 1e-12
            if active[i, j] and not beyond[i]:
                others += 1
                square += (z[i, j] - pivot) ** 2
                product += (z[i, j] - pivot) * (z[i, j] - residuals[i, j] - pivot)
        coef, variance = state.coef[j], state.variances[j]
        power = others + 2 * VARIANCE_SHAPE - 1
        rate = (square / 2 + layout.variance_scale[j]) / variance
        if layout.shrinkage[j]:
            power += 2 * SHRINKAGE_SHAPE
            rate += layout.shrinkage[j] / state.coef_variances[j]
        factor, density = 1.0, 0.0
        for attempt in range(6):
            trial = factor * math.exp((attempt > 0) * rng.standard_normal() / math.sqrt(1 + others))
            proposed = -power * math.log(trial) - rate / trial**2 + product / variance / trial
            proposed -= state.prior_precisions[j, 0] * (pivot + trial * (coef[0] - pivot)) ** 2 / 2
            if attempt == 0 or -rng.standard_exponential() < proposed - density:
                factor, density = trial, proposed
        for i in range(len(z)):
            z[i, j] = pivot + factor * (z[i, j] - pivot) if beyond[i] else z[i, j]
        coef[0] = pivot + factor * (coef[0] - pivot)
        for a in range(1, len(coef)):
            coef[a] *= factor
            state.prior_precisions[j, a] /= factor**2 if layout.parents[j, a] else 1.0
        state.variances[j] *= factor**2
        state.coef_variances[j] *= factor**2


@jit_sums
def draw_regressions(
    layout: Layout, state: State, collapsed: Array, rng: np.random.Generator
) -> None:
    """Go from the last latent back, and update the cross-product by the rows that come and go.

    A nominal leaf's later stages have nested rows of their own, and a cross-product of their own.
    A sparse regression's is worked out afresh.
    """
    z, regressors, active = state.z, state.regressors, state.active
    n, q = z.shape
    d = regressors.shape[1] - q
    responses, response_squares = state.residuals, np.zeros(q)
    by_latent = np.empty((q, n), np.bool_)
    for i in range(n):
        for j in range(q):
            responses[i, j] = z[i, j] * active[i, j]
            response_squares[j] += responses[i, j] ** 2
    for first in range(0, n, _TILE):
        for j in range(q):
            for i in range(np.uint64(first), np.uint64(min(first + _TILE, n))):
                by_latent[j, i] = active[i, j]
    crosses = np.dot(responses.T, regressors)
    grams = np.zeros((3, d + layout.start[q - 1], d + layout.start[q - 1]))
    included, added = np.zeros((3, n), np.bool_), np.empty(n)
    factors = np.ones(q)
    for j in range(q - 1, -1, -1):
        which = int(layout.leaves[j] and j > layout.start[j])
        if which and j == layout.stop[j] - 1:
            _clear(grams[1], included[1], np.arange(d + layout.start[j]))
        columns = parents_of(layout, j)
        if _SPARSE * len(columns) < d + layout.start[j]:
            which = 2
            _clear(grams[2], included[2], columns)
        else:
            columns = np.arange(d + layout.start[j])
        rows, now, before = 0.0, by_latent[j], included[which]
        for i in range(n):
            added[i] = 1.0 * now[i] - 1.0 * before[i]
            before[i] = now[i]
            rows += now[i]
        gram = grams[which]
        add_products(gram, regressors, added, columns)
        # A second overrelaxed draw would undo that of the collapsed step.
        if not collapsed[j]:
            draw_coefficients(layout, state, j, gram, crosses[j], rng)
        quadratic, linear = _stretch_slopes(layout, state, j, gram, crosses[j], rng)
        squares = max(response_squares[j] - 2 * linear + quadratic, 0.0)
        if layout.variance_scale[j] > 0:
            scale = layout.variance_scale[j] + squares / 2
            state.variances[j] = scale / rng.standard_gamma(VARIANCE_SHAPE + rows / 2)
        else:
            factors[j] = _rescale_probit(layout, state, j, rows, squares, rng)
    _rescale_latents(layout, state, factors)
