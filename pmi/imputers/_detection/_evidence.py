"""Whether a relation holds in all observed rows, and in too many for that to be chance."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._logic import _solving
from pmi.imputers._logic._deduction import FEW_VALUES
from pmi.imputers._logic._relations import Relation, is_missing
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._scales import Grid
from pmi.imputers._planning import _support

_SAMPLED_ROWS = 600
# The log odds against chance that a relation needs, beside the log of the number looked at.
_LEAST_EVIDENCE = 25
# Rounding may blur a relation by this share of its column's spread, and no more.
_MOST_BLUR = 0.05
_FEWEST_TELLING_ROWS = 5


class Observed:
    """A table's columns as arrays, with what the searches ask of them."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.values = {name: as_array(column) for name, column in table.items()}
        self.seen = {name: ~is_missing(values) for name, values in self.values.items()}
        self.incomplete = {name for name, seen in self.seen.items() if not seen.all()}
        self.sample = np.unique(np.linspace(0, len(table) - 1, _SAMPLED_ROWS).astype(int))
        self.needed_evidence = _LEAST_EVIDENCE + 2 * math.log(max(table.shape[1], 1))
        self.position = {name: j for j, name in enumerate(table)}
        self.distinct = functools.cache(self._distinct)
        self.grid = functools.cache(self._grid)

    def is_number(self, name: Hashable) -> bool:
        return self.values[name].dtype.kind == "f"

    def _distinct(self, name: Hashable) -> Array:
        values = self.values[name][self.seen[name]]
        return np.unique(values) if self.is_number(name) else pd.unique(values)

    def _grid(self, name: Hashable) -> Grid | None:
        has_grid = self.is_number(name) and len(self.distinct(name)) > 1
        return _support.find_grid(self.distinct(name)) if has_grid else None

    def half_unit(self, name: Hashable) -> float:
        """Return how far rounding can have moved a value. A few values are taken as exact."""
        grid = self.grid(name)
        return grid.step / 2 if grid and len(self.distinct(name)) > FEW_VALUES else 0.0

    def together(self, *names: Hashable) -> Array:
        return np.flatnonzero(np.all([self.seen[name] for name in names], axis=0))

    def matrix(self, names: list[Hashable]) -> Array:
        """Return some numeric columns in the sampled rows."""
        return np.array([self.values[name][self.sample] for name in names], dtype=float).T


def entropy(values: Array) -> float:
    shares = np.bincount(pd.factorize(values)[0]) / len(values)
    return float(-shares @ np.log(shares))


def spread(values: Array) -> float:
    """Return a standard deviation that one outlier cannot make up."""
    return 1.25 * float(np.abs(values - np.median(values)).mean())


def roundings(relation: Relation, observed: Observed) -> Iterator[Relation]:
    """Yield a relation as exact, with its column rounded, and with its sources rounded too."""
    exact = dataclasses.replace(relation, grid=observed.grid(relation.column))
    yield exact
    own, *others = (observed.half_unit(name) for name in (relation.column, *relation.sources))
    for rounding in dict.fromkeys([(own, *[0.0] * len(others)), (own, *others)]):
        if any(rounding):
            yield dataclasses.replace(exact, rounding=rounding)


def confirmed(relation: Relation, observed: Observed) -> Relation | None:
    """Return a numeric relation with the rounding that it needs, unless it fails or is doubtful."""
    names = (relation.column, *relation.sources)
    rows = observed.together(*names)
    if len(rows) <= len(names) + _FEWEST_TELLING_ROWS:
        return None
    values = _solving.at_rows(observed.values, names, rows)
    found = next((r for r in roundings(relation, observed) if not r.gap(values).any()), None)
    if found is None:
        return None
    own = values[relation.column]
    blur = float(np.median(found.slack(values, found.value(values))))
    if blur > _MOST_BLUR * spread(own):
        return None
    for name in relation.sources:
        if (values[name] != np.median(values[name])).sum() < _FEWEST_TELLING_ROWS:
            return None
    # Each row could have missed, as far as its column and the most varied source show.
    richest = max(entropy(values[name]) for name in relation.sources)
    by_row = min(entropy(own), richest, math.log(spread(own) / blur))
    is_certain = (len(rows) - len(names)) * by_row > observed.needed_evidence
    return found if is_certain and _implies_likely_values(found, observed) else None


def _implies_likely_values(relation: Relation, observed: Observed) -> bool:
    """A sum or a mean of just the items that were answered implies absurd values for the rest."""
    values = observed.values
    for name in observed.incomplete.intersection([relation.column, *relation.sources]):
        if name == relation.column:
            implied = relation.rounded(
                _solving.at_rows(values, relation.sources, ~observed.seen[name])
            )
        elif len(rows := np.flatnonzero(_solving.lone_unknown(relation, name, values))):
            implied = _solving.only_roots(
                relation, name, values, rows, values[name][~np.isnan(values[name])]
            )
        else:
            continue
        if len(implied := implied[~np.isnan(implied)]) and _is_unlikely(implied, name, observed):
            return False
    return True


def _is_unlikely(implied: Array, name: Hashable, observed: Observed) -> bool:
    seen = observed.values[name][observed.seen[name]]
    low, high = seen.min(), seen.max()
    room = 0.0 if len(observed.distinct(name)) <= FEW_VALUES else high - low
    is_odd = (implied < low - room) | (implied > high + room) | ((implied < 0) & (low >= 0))
    if grid := observed.grid(name):
        is_odd |= np.abs(grid.nearest(implied) - implied) > 0.1 * grid.step
    is_all_zero = not implied.any() and np.mean(seen == 0) ** len(implied) < 1e-3
    return bool(is_all_zero or is_odd.mean() > 0.2)
