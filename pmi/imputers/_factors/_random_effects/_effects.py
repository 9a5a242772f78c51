"""Draw each random effect together with the parameters that it would otherwise hold back.

Effect r is cluster g's own coefficient u_g in one of the rows' regressions. Among the clusters it
is the response of another regression, u_g ~ N(v_g · γ, τ²), where τ has a half-t prior.

Given everything but u and the fixed coefficients β of its rows' regression, the log likelihood of
cluster g is

    −weight_g u_g² / 2 + u_g (linear_g − overlap_g · β) + terms in β alone.

The integral over u_g is then normal in (β, γ), and has a closed form in τ. So (β, γ) and τ are
drawn with the effect integrated out, and the effect after them, from

    N((v_g · γ + τ² (linear_g − overlap_g · β)) / (1 + τ² weight_g), τ² / (1 + τ² weight_g)).
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import VARIANCE_SHAPE, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_normal
from pmi.imputers._jit import jit

# A variance that is inverse gamma, with shape 1 and a Gamma(1/2, SCALE_RATE) scale, has a root that
# is half-t with 2 df and scale 1 (Huang and Wand 2013).
SCALE_RATE = 0.5


@jit
def residual(regressors: Array, coef: Array, i: int, own: int) -> float:
    """Return row i's residual in the regression of its regressor `own` on the earlier ones."""
    value = regressors[i, own]
    for a in range(own):
        value -= coef[a] * regressors[i, a]
    return value


@jit
def _log_posterior_of_sd(log_sd: float, weight: Array, linear: Array, mean: Array) -> float:
    variance = math.exp(2 * log_sd)
    total = log_sd - 1.5 * math.log1p(SCALE_RATE * variance)
    for g in range(len(weight)):
        inflation = 1 + variance * weight[g]
        gain = variance * linear[g] ** 2 + mean[g] * (2 * linear[g] - weight[g] * mean[g])
        total += (gain / inflation - math.log(inflation)) / 2
    return total


@jit
def _draw_variance(
    variance: float, weight: Array, linear: Array, mean: Array, rng: np.random.Generator
) -> float:
    """Draw τ², by slice sampling with shrinkage on log τ (Neal 2003)."""
    current = math.log(variance) / 2
    level = _log_posterior_of_sd(current, weight, linear, mean) - rng.standard_exponential()
    low = current - 4 * rng.random()
    high = low + 4
    while high - low > 1e-12:
        proposal = low + (high - low) * rng.random()
        if _log_posterior_of_sd(proposal, weight, linear, mean) > level:
            return math.exp(2 * proposal)
        if proposal < current:
            low = proposal
        else:
            high = proposal
    return variance


@jit
def _draw_coefficients(
    precision: Array,
    total: Array,
    overlap: Array,
    weight: Array,
    linear: Array,
    upper: State,
    k: int,
    rng: np.random.Generator,
) -> None:
    """Draw (β, γ) into `total`. It and `precision` come with the terms in β alone."""
    fixed, variance, predictors = overlap.shape[1], upper.variances[k], upper.regressors
    own = len(total) - fixed
    for g in range(len(weight)):
        share = 1 / (1 + variance * weight[g])
        for a in range(fixed):
            total[a] -= share * variance * linear[g] * overlap[g, a]
            for b in range(a + 1):
                precision[a, b] -= share * variance * overlap[g, a] * overlap[g, b]
        for a in range(own):
            value = share * predictors[g, a]
            total[fixed + a] += value * linear[g]
            for b in range(fixed):
                precision[fixed + a, b] += value * overlap[g, b]
            for b in range(a + 1):
                precision[fixed + a, fixed + b] += value * weight[g] * predictors[g, b]
    for a in range(own):
        precision[fixed + a, fixed + a] += upper.prior_precisions[k, a]
    draw_normal(precision, total, len(total), 0.0, rng)
    for a in range(own):
        upper.coef[k, a] = total[fixed + a]


@jit
def _draw_effect(
    weight: Array, linear: Array, upper: State, k: int, parameters: bool, rng: np.random.Generator
) -> None:
    """Draw latent k of every cluster, and with the `parameters` its τ² before it."""
    values = upper.regressors
    column = values.shape[1] - len(upper.coef) + k
    mean = np.empty(len(weight))
    for g in range(len(weight)):
        mean[g] = values[g, column] - residual(values, upper.coef[k], g, column)
    if parameters:
        upper.variances[k] = _draw_variance(upper.variances[k], weight, linear, mean, rng)
    variance = upper.variances[k]
    for g in range(len(weight)):
        share = 1 / (1 + variance * weight[g])
        centre = share * (mean[g] + variance * linear[g])
        values[g, column] = centre + math.sqrt(share * variance) * rng.standard_normal()


@jit
def _draw_with_fixed_effects(
    layout: Layout,
    rows: State,
    upper: State,
    products: Array,
    r: int,
    parameters: bool,
    rng: np.random.Generator,
) -> None:
    """Draw effect r. `products` are each cluster's cross-products of its rows' regressors."""
    effects, values = layout.effects, upper.regressors
    j, regressor = effects[r, 0], effects[r, 1]
    own = rows.regressors.shape[1] - len(rows.coef) + j
    first = values.shape[1] - len(effects)
    design_width = values.shape[1] - len(upper.coef)
    column, k = first + r, first + r - design_width
    free, variance = np.flatnonzero(layout.parents[j]), rows.variances[j]
    precision = np.zeros((len(free) + column, len(free) + column))
    total, cross = np.zeros(len(precision)), np.empty(own)
    weight, linear = np.empty(len(values)), np.empty(len(values))
    overlap = np.empty((len(values), len(free)))
    for g in range(len(values)):
        # The cross-products with the latent, less what its other effects explain.
        for a in range(own):
            cross[a] = products[g, own, a]
            for other in range(len(effects)):
                if other != r and effects[other, 0] == j:
                    cross[a] -= values[g, first + other] * products[g, effects[other, 1], a]
        weight[g] = products[g, regressor, regressor] / variance
        linear[g] = cross[regressor] / variance
        # Later effects are regressions on this one.
        for later in range(k + 1, len(upper.coef)):
            link = upper.coef[later, column]
            rest = residual(values, upper.coef[later], g, design_width + later)
            weight[g] += link * link / upper.variances[later]
            linear[g] += link * (rest + link * values[g, column]) / upper.variances[later]
        for a in range(len(free)):
            overlap[g, a] = products[g, regressor, free[a]] / variance
            total[a] += cross[free[a]] / variance
            for b in range(a + 1):
                precision[a, b] += products[g, free[a], free[b]] / variance
    if parameters:
        for a in range(len(free)):
            precision[a, a] += rows.prior_precisions[j, free[a]]
        _draw_coefficients(precision, total, overlap, weight, linear, upper, k, rng)
        for a in range(len(free)):
            rows.coef[j, free[a]] = total[a]
    for g in range(len(values)):
        for a in range(len(free)):
            linear[g] -= overlap[g, a] * rows.coef[j, free[a]]
    _draw_effect(weight, linear, upper, k, parameters, rng)


@jit
def _residual_squares(layout: Layout, rows: State, upper: State, products: Array, j: int) -> float:
    effects, values = layout.effects, upper.regressors
    own = rows.regressors.shape[1] - len(rows.coef) + j
    coef = rows.coef[j].copy()
    coef[own] = -1.0
    squares = 0.0
    for g in range(len(values)):
        for r in range(len(effects)):
            if effects[r, 0] == j:
                coef[effects[r, 1]] = values[g, values.shape[1] - len(effects) + r]
        for a in range(own + 1):
            for b in range(own + 1):
                squares += coef[a] * products[g, a, b] * coef[b]
    return max(squares, 0.0)


@jit
def _add_evidence(
    layout: Layout, rows: State, products: Array, j: int, precisions: Array, linears: Array
) -> None:
    """Fill in each cluster's precision and linear term for the effects of latent j."""
    effects = layout.effects
    own = rows.regressors.shape[1] - len(rows.coef) + j
    for r in range(len(effects)):
        if effects[r, 0] != j:
            continue
        for g in range(len(products)):
            cross = products[g, own, effects[r, 1]]
            for a in range(own):
                cross -= rows.coef[j, a] * products[g, a, effects[r, 1]]
            linears[g, r] = cross / rows.variances[j]
            for other in range(len(effects)):
                if effects[other, 0] == j:
                    product = products[g, effects[r, 1], effects[other, 1]]
                    precisions[g, r, other] = product / rows.variances[j]


@jit
def _draw_with_later_effects(
    precisions: Array, linears: Array, upper: State, parameters: bool, rng: np.random.Generator
) -> None:
    """Draw each effect again, with the later ones following it so that their residuals stay.

    A later effect with little variance of its own would otherwise hold it still.
    """
    count, size = linears.shape
    values = upper.regressors
    first, first_latent = values.shape[1] - size, len(upper.coef) - size
    weight, linear, before = np.empty(count), np.empty(count), np.empty(count)
    for r in range(size):
        direction = np.zeros(size)
        direction[r] = 1.0
        for later in range(r + 1, size):
            for other in range(r, later):
                link = upper.coef[first_latent + later, first + other]
                direction[later] += link * direction[other]
        for g in range(count):
            before[g], curvature, slope = values[g, first + r], 0.0, 0.0
            for a in range(r, size):
                slope += direction[a] * linears[g, a]
                for b in range(size):
                    curvature += direction[a] * precisions[g, a, b] * direction[b]
                    slope -= direction[a] * precisions[g, a, b] * values[g, first + b]
            weight[g] = curvature
            linear[g] = slope + curvature * before[g]
        k = first_latent + r
        if parameters:
            precision, total = np.zeros((first + r, first + r)), np.zeros(first + r)
            _draw_coefficients(
                precision, total, np.empty((count, 0)), weight, linear, upper, k, rng
            )
        _draw_effect(weight, linear, upper, k, parameters, rng)
        for g in range(count):
            for later in range(r + 1, size):
                values[g, first + later] += direction[later] * (values[g, first + r] - before[g])


@jit
def draw_effects(
    layout: Layout, rows: State, upper: State, parameters: bool, rng: np.random.Generator
) -> None:
    """Draw every effect into the clusters' regressors, and with them the rows' `parameters`."""
    regressors, effects = rows.regressors, layout.effects
    width, count = regressors.shape[1], len(upper.regressors)
    products = np.zeros((count, width, width))
    precisions = np.zeros((count, len(effects), len(effects)))
    linears = np.zeros((count, len(effects)))
    used = 0
    for j in range(len(rows.coef) - 1, -1, -1):
        own = width - len(rows.coef) + j
        for i in range(len(regressors)):
            if layout.depth[i] == j + 1:
                used += 1
                for a in range(own + 1):
                    for b in range(own + 1):
                        products[layout.group[i], a, b] += regressors[i, a] * regressors[i, b]
        for r in range(len(effects)):
            if effects[r, 0] == j:
                _draw_with_fixed_effects(layout, rows, upper, products, r, parameters, rng)
        if parameters and layout.variance_scale[j] > 0:
            squares = _residual_squares(layout, rows, upper, products, j)
            scale = layout.variance_scale[j] + squares / 2
            rows.variances[j] = scale / rng.standard_gamma(VARIANCE_SHAPE + used / 2)
        _add_evidence(layout, rows, products, j, precisions, linears)
    _draw_with_later_effects(precisions, linears, upper, parameters, rng)
