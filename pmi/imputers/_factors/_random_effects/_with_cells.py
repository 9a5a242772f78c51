"""Move a cluster's effects together with its missing cells, which would otherwise pin them.

These steps change the regressors of both levels. `coef` is by cluster, and is kept in step with
them. `members[ends[g - 1] : ends[g]]` are the rows of cluster g.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import MISSING, Layout, State
from pmi.imputers._factors._latent_normal._normal_draws import draw_normal
from pmi.imputers._factors._random_effects._effects import residual
from pmi.imputers._jit import jit


@jit
def _link(upper: State, k: int, column: int) -> float:
    """Return how much the residual of the clusters' regression k falls when a column rises by 1."""
    own = upper.regressors.shape[1] - len(upper.coef) + k
    return -1.0 if column == own else upper.coef[k, column]


@jit
def draw_intercepts(
    layout: Layout,
    members: Array,
    ends: Array,
    wanted: Array,
    rows: State,
    coef: Array,
    upper: State,
    rng: np.random.Generator,
) -> None:
    """For each `wanted` (cluster, latent), move its intercept and its missing cells by one amount.

    The later latents keep their means. The amount has a normal conditional, from the rows that
    have the latent and from the clusters' regressions.
    """
    regressors, values, q = rows.regressors, upper.regressors, len(rows.coef)
    d, upper_d = regressors.shape[1] - q, values.shape[1] - len(upper.coef)
    first, direction = values.shape[1] - len(layout.effects), np.zeros(q)
    for pair in range(len(wanted)):
        g, j = wanted[pair, 0], wanted[pair, 1]
        for k in range(q):
            direction[k] = 1.0 if k == j else -coef[g, k, d + j]
        own_rows = members[ends[g - 1] if g else 0 : ends[g]]
        precision, linear = 0.0, 0.0
        for i in own_rows:
            for k in range(j, layout.depth[i] if layout.kind[i, j] != MISSING else 0):
                weighted = direction[k] / rows.variances[k]
                precision += weighted * direction[k]
                linear += weighted * residual(regressors, coef[g, k], i, d + k)
        for k in range(len(upper.coef)):
            change = 0.0
            for other in range(j, q):
                change += _link(upper, k, first + other) * direction[other]
            precision += change**2 / upper.variances[k]
            linear += change * residual(values, upper.coef[k], g, upper_d + k) / upper.variances[k]
        step = (linear + math.sqrt(precision) * rng.standard_normal()) / precision
        for k in range(j, q):
            values[g, first + k] += step * direction[k]
            coef[g, k, 0] += step * direction[k]
        for i in own_rows:
            if layout.kind[i, j] == MISSING:
                regressors[i, d + j] += step


@jit
def _add_observation(
    precision: Array, linear: Array, first: float, second: float, error: float, variance: float
) -> None:
    precision[0, 0] += first * first / variance
    precision[1, 0] += first * second / variance
    precision[1, 1] += second * second / variance
    linear[0] += first * error / variance
    linear[1] += second * error / variance


@jit
def draw_slopes(
    layout: Layout,
    members: Array,
    ends: Array,
    rows: State,
    coef: Array,
    upper: State,
    rng: np.random.Generator,
) -> None:
    """Take a Metropolis step on each cluster's intercept and its slope on a latent.

    The rows that have the latent, and the clusters' regressions, propose the line. The rows that
    lack it judge the line with the latent integrated out, and then draw it again. So a line that
    only the imputed cells support can be left.
    """
    regressors, values, variances = rows.regressors, upper.regressors, rows.variances
    n, d = len(regressors), regressors.shape[1] - len(rows.coef)
    first, upper_d = values.shape[1] - len(layout.effects), values.shape[1] - len(upper.coef)
    precision, step, lacking = np.empty((2, 2)), np.empty(2), np.empty(n, np.int64)
    # For a row that lacks it: the latent's mean and variance but for this line, and what that fits.
    means, spreads, targets = np.empty(n), np.empty(n), np.empty(n)
    for r in range(len(layout.effects)):
        j, k = layout.effects[r, 0], layout.effects[r, 1] - d
        for g in range(len(ends) if k >= 0 else 0):
            precision[:] = 0.0
            step[:] = 0.0
            count, slope = 0, coef[g, j, d + k]
            for i in members[ends[g - 1] if g else 0 : ends[g]]:
                if layout.depth[i] <= j:
                    continue
                latent, error = regressors[i, d + k], residual(regressors, coef[g, j], i, d + j)
                if layout.kind[i, k] != MISSING:
                    _add_observation(precision, step, 1.0, latent, error, variances[j])
                    continue
                weight, linear = 0.0, 0.0
                for c in range(k, layout.depth[i]):
                    link = -1.0 if c == k else (c != j) * coef[g, c, d + k]
                    weight += link * link / variances[c]
                    linear += link * residual(regressors, coef[g, c], i, d + c) / variances[c]
                lacking[count] = i
                targets[count] = error + slope * latent
                means[count] = latent + linear / weight
                spreads[count] = 1 / weight
                count += 1
            if not count:
                continue
            for c in range(len(upper.coef)):
                one, two = _link(upper, c, first + j), _link(upper, c, first + r)
                error = residual(values, upper.coef[c], g, upper_d + c)
                _add_observation(precision, step, one, two, error, upper.variances[c])
            draw_normal(precision, step, 2, 0.0, rng)
            proposed, gain = slope + step[1], 0.0
            for a in range(count):
                old = variances[j] + slope**2 * spreads[a]
                new = variances[j] + proposed**2 * spreads[a]
                gain += (targets[a] - slope * means[a]) ** 2 / old + math.log(old / new)
                gain -= (targets[a] - step[0] - proposed * means[a]) ** 2 / new
            if not -rng.standard_exponential() < gain / 2:
                continue
            values[g, first + j] += step[0]
            coef[g, j, 0] += step[0]
            values[g, first + r] = coef[g, j, d + k] = proposed
            for a in range(count):
                weight = 1 / spreads[a] + proposed**2 / variances[j]
                linear = means[a] / spreads[a] + proposed * (targets[a] - step[0]) / variances[j]
                noise = math.sqrt(weight) * rng.standard_normal()
                regressors[lacking[a], d + k] = (linear + noise) / weight
