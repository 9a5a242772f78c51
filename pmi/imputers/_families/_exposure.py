"""Sums over the time that each row is at risk, when hazards are constant between some edges.

A row of `y` has the fields named below. It is at risk from its entry to its time, and those lie in
its first and its last piece. Its cause is −1 if it has no event.
"""

import math

import numpy as np

from pmi._typing import Array
from pmi.imputers._jit import jit_sums

TIME, LEVEL, CAUSE, LAST, ENTRY, FIRST, STRATUM = range(7)


@jit_sums
def cumulative_hazards(y: Array, edges: Array, hazards: Array) -> Array:
    """Return each row's integral of `hazards`, which are over (stratum, piece)."""
    before = np.zeros(hazards.shape)
    for s in range(len(hazards)):
        for j in range(1, hazards.shape[1]):
            before[s, j] = before[s, j - 1] + hazards[s, j - 1] * (edges[j] - edges[j - 1])
    found = np.empty(len(y))
    for i in range(len(y)):
        s, first, last = int(y[i, STRATUM]), int(y[i, FIRST]), int(y[i, LAST])
        found[i] = before[s, last] + hazards[s, last] * (y[i, TIME] - edges[last])
        found[i] -= before[s, first] + hazards[s, first] * (y[i, ENTRY] - edges[first])
    return found


@jit_sums
def risk_sums(
    y: Array, edges: Array, strata: int, cause: int, risks: Array, x: Array
) -> tuple[Array, Array, Array]:
    """Return, by stratum and piece: the events, Σ exposure · risk, and Σ exposure · risk · x."""
    pieces, p = len(edges) - 1, x.shape[1]
    events, sums = np.zeros((strata, pieces)), np.zeros((strata, pieces, p + 1))
    # Those who leave in a piece, less those who enter in it, are at risk in all the earlier ones.
    leaving = np.zeros((strata, pieces, p + 1))
    for i in range(len(y)):
        s, last = int(y[i, STRATUM]), int(y[i, LAST])
        events[s, last] += y[i, CAUSE] == cause
        for end in range(1 + (y[i, ENTRY] > edges[0])):
            j, risk = (int(y[i, FIRST]), -risks[i]) if end else (last, risks[i])
            part = (y[i, ENTRY if end else TIME] - edges[j]) * risk
            sums[s, j, p] += part
            leaving[s, j, p] += risk
            for a in range(p):
                sums[s, j, a] += part * x[i, a]
                leaving[s, j, a] += risk * x[i, a]
    for s in range(strata):
        for j in range(pieces - 2, -1, -1):
            for a in range(p + 1):
                sums[s, j, a] += (edges[j + 1] - edges[j]) * leaving[s, j + 1, a]
                leaving[s, j, a] += leaving[s, j + 1, a]
    return events, np.maximum(sums[:, :, p], 0), sums[:, :, :p]


@jit_sums
def log_densities(y: Array, edges: Array, baseline: Array, eta: Array) -> Array:
    """`baseline` is over (cause, stratum, piece)."""
    found, logs = np.zeros(len(y)), np.log(baseline)
    for k in range(len(eta)):
        cumulative = cumulative_hazards(y, edges, baseline[k])
        for i in range(len(y)):
            event = eta[k, i] + logs[k, int(y[i, STRATUM]), int(y[i, LAST])]
            found[i] += (y[i, CAUSE] == k) * event - math.exp(eta[k, i]) * cumulative[i]
    return found


@jit_sums
def integrated_expansion(
    y: Array,
    edges: Array,
    strata: int,
    cause: int,
    eta: Array,
    x: Array,
    prior: tuple[float, Array],
) -> tuple[float, Array, Array]:
    """Return one cause's log likelihood, score and information, with its baseline integrated out.

    `prior` holds the events and the exposures of the baseline's gamma prior.
    """
    risks, p = np.exp(eta), x.shape[1]
    events, rates, sums = risk_sums(y, edges, strata, cause, risks, x)
    value, means, information = 0.0, np.empty(events.shape), np.zeros((p, p))
    for s in range(strata):
        for j in range(events.shape[1]):
            shape, rate = prior[0] + events[s, j], prior[1][j] + rates[s, j]
            value -= shape * np.log(rate)
            means[s, j] = shape / rate
            for a in range(p):
                for b in range(p):
                    information[a, b] -= shape / rate**2 * sums[s, j, a] * sums[s, j, b]
    residuals, weighted = cumulative_hazards(y, edges, means), np.empty(x.shape)
    for i in range(len(y)):
        is_event, expected = y[i, CAUSE] == cause, risks[i] * residuals[i]
        value += is_event * eta[i]
        residuals[i] = is_event - expected
        for a in range(p):
            weighted[i, a] = expected * x[i, a]
    return value, np.dot(residuals, x), information + np.dot(weighted.T, x)


def exposures(entry: Array, time: Array, edges: Array) -> Array:
    """Return the time at risk over (row, piece)."""
    return np.maximum(
        np.minimum(time[:, None], edges[1:]) - np.maximum(entry[:, None], edges[:-1]), 0
    )
