"""Which values a numeric column can take, as its observed ones show: grid, edges and spikes."""

import math

import numpy as np
from scipy import special

from pmi._typing import Array
from pmi.imputers._plan._scales import Grid

_MOST_DECIMALS = 12
# A pattern counts if a column with no such pattern would show it less often than this.
_CHANCE = 0.01
TOPS_OF_SCALES = (1, 10, 100)
_FAR = 3
_MOST_SPIKES = 3
_SPIKE_SHARE = 0.05
_FEWEST_IN_SPIKE = 5


def grid_of(observed: Array) -> Grid | None:
    """Return the grid of any observed values. Fewer than two distinct ones show none."""
    distinct = np.unique(observed)
    return find_grid(distinct) if len(distinct) > 1 else None


def find_grid(distinct: Array) -> Grid | None:
    """Return the coarsest regular grid that holds these sorted values, if there is one."""
    decimals = next((k for k in range(_MOST_DECIMALS + 1) if _has_decimals(distinct, k)), None)
    unit = 0.0 if decimals is None else 10.0**-decimals
    # Thirds, or inches given in centimetres, are regular only up to their last decimal.
    gaps = np.diff(distinct)
    if len(distinct) > 5 and gaps.min() > 20 * unit and gaps.max() < 500 * gaps.min():
        positions = np.append(0, np.cumsum(np.rint(gaps / gaps.min())))
        step = (distinct[-1] - distinct[0]) / positions[-1]
        if np.abs(distinct[0] + positions * step - distinct).max() < 0.03 * step:
            return Grid(
                float(step), float(distinct[0]), decimals or _MOST_DECIMALS * bool(not unit)
            )
    if decimals is None:
        return None
    whole = np.rint(distinct / unit)
    if np.abs(whole).max() < 2**53:
        multiple = int(np.gcd.reduce(np.diff(whole).astype(np.int64)))
        if (len(distinct) - 1) * math.log(multiple) > -math.log(_CHANCE):
            origin = round(float(whole[0] % multiple) * unit, decimals)
            return Grid(round(multiple * unit, decimals), origin, decimals)
    return Grid(unit, 0.0, decimals)


def _has_decimals(distinct: Array, decimals: int) -> bool:
    """Values that passed through single precision are off in their eighth digit."""
    for values in (distinct[:: len(distinct) // 50 + 1], distinct):
        scaled = values * 10.0**decimals
        if decimals and np.abs(scaled).max() > 1e9:
            return False
        if (np.abs(scaled - np.rint(scaled)) > np.minimum(2e-7 * np.abs(scaled), 0.005)).any():
            return False
    return bool(np.diff(np.rint(scaled)).all())


def is_spike(counts: Array, position: int) -> bool:
    """Whether a value is common, and far commoner than the values beside it."""
    beside = np.append(counts[max(position - 2, 0) : position], counts[position + 1 : position + 3])
    least = max(_FEWEST_IN_SPIKE, _SPIKE_SHARE * counts.sum(), 3 * beside.mean())
    chance = len(counts) * special.pdtrc(counts[position] - 1, beside.mean())
    return bool(counts[position] >= least and chance < _CHANCE)


def inner_spikes(counts: Array) -> list[int]:
    commonest = np.argsort(-counts[1:-1], kind="stable")[:_MOST_SPIKES] + 1
    return sorted(int(k) for k in commonest if is_spike(counts, k))


def ends_abruptly(counts: Array) -> bool:
    """Whether the last value recurs, as the 12 of a month does. A tail would thin out instead."""
    return bool(counts[-1] >= max(3, 0.3 * counts.mean()))


def empty_stretch(distinct: Array) -> float:
    """Return how far below the last value nothing lies, as with a code or a detection limit."""
    if len(distinct) < 12:
        return 0.0
    gap = distinct[-1] - distinct[-2]
    spacing = (distinct[-2] - distinct[-12]) / 10
    is_wide = gap > max(8 * spacing, 0.1 * (distinct[-1] - distinct[0]))
    return float(gap - spacing / 2) if is_wide else 0.0


def without_far_ends(values: Array) -> Array:
    """Pull in a least or greatest value that lies far from all the others, as a code would.

    Two columns that share such a row would otherwise seem to determine each other.
    """
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 12:
        return values
    gaps = np.diff(distinct)[[0, -1]]
    is_far = gaps > _FAR * (distinct[-2] - distinct[1])
    return np.clip(values, *np.where(is_far, distinct[[1, -2]], distinct[[0, -1]]))
