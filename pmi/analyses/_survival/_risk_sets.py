"""Sums over risk sets.

The distinct event times are numbered by stratum and then by time, so that a row is at risk at a
run of them, from `first` up to but not including `last`. Nothing is found by subtracting running
totals, which would lose a risk set that is small beside the rows outside it.
"""

import itertools

import numpy as np
from scipy import sparse

from pmi._typing import Array

_FEW_STRATA = 32


class _Running:
    """Running sums within strata, for rows that are at risk from the start."""

    def __init__(self, first: Array, last: Array, edges: Array) -> None:
        rows = np.flatnonzero(first < last)
        self._exits = _indicator(last[rows] - 1, rows, (edges[-1], len(last)))
        self._entries = self._exits.T
        self._strata = [slice(low, high) for low, high in itertools.pairwise(edges)]
        self.nbytes = 16 * len(last)

    def over_rows(self, values: Array) -> Array:
        """For each event time, the sum of `values` over the rows at risk."""
        sums = self._exits @ values
        for stratum in self._strata:
            sums[stratum] = np.cumsum(sums[stratum][::-1], axis=0)[::-1]
        return sums

    def over_times(self, values: Array) -> Array:
        """For each row, the sum of `values` over the event times at which it is at risk."""
        running = [np.cumsum(values[stratum], axis=0) for stratum in self._strata]
        return self._entries @ np.concatenate(running)


class _Tree:
    """The same sums for any runs: each is a union of a few nodes of a binary tree on the times."""

    def __init__(self, first: Array, last: Array, count: int) -> None:
        nodes, members = [], []
        rows, low, high = np.arange(len(last)), first + count, last + count
        while (unfinished := low < high).any():
            rows, low, high = rows[unfinished], low[unfinished], high[unfinished]
            nodes += [low[low % 2 == 1], high[high % 2 == 1] - 1]
            members += [rows[low % 2 == 1], rows[high % 2 == 1]]
            low, high = (low + 1) // 2, high // 2
        shape = (2 * count, len(last))
        self._cover = _indicator(np.concatenate(nodes), np.concatenate(members), shape)
        ancestors = (np.arange(count)[:, None] + count) >> np.arange(count.bit_length() + 1)
        times = np.repeat(np.arange(count), ancestors.shape[1])
        self._ancestors = _indicator(times, ancestors.ravel(), (count, 2 * count))
        self.nbytes = 16 * (self._cover.nnz + self._ancestors.nnz)

    def over_rows(self, values: Array) -> Array:
        return self._ancestors @ (self._cover @ values)

    def over_times(self, values: Array) -> Array:
        return self._cover.T @ (self._ancestors.T @ values)


def risk_sets(first: Array, last: Array, stratum_of_time: Array) -> _Running | _Tree:
    count = len(stratum_of_time)
    edges = np.append(np.unique(stratum_of_time, return_index=True)[1], count)
    if len(edges) - 1 <= _FEW_STRATA and np.isin(first[first < last], edges).all():
        return _Running(first, last, edges)
    return _Tree(first, last, count)


def _indicator(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
