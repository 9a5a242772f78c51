"""Solve relations for the sources that are missing, where just one value will do."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._logic._relations import Linear, Relation, Values, is_missing
from pmi.imputers._planning import _support

_BISECTIONS = 60
_QUANTILES = 9
_WIDENINGS = 4.0 ** np.arange(-1, 10)


def at_rows(values: Values, names: Sequence[Hashable], rows: Array) -> dict[Hashable, Array]:
    return {name: values[name][rows] for name in names}


def lone_unknown(relation: Relation, name: Hashable, values: Values) -> Array:
    """Mark the rows that have all of a relation's columns but this one."""
    others = [other for other in (relation.column, *relation.sources) if other != name]
    return is_missing(values[name]) & ~np.any([is_missing(values[n]) for n in others], axis=0)


def allowed(relation: Relation, name: Hashable, values: Values, rows: Array, tried: Array) -> Array:
    """Return, over (rows, values tried), whether a source can have each value."""
    names = (relation.column, *relation.sources)
    repeated = at_rows(values, names, np.repeat(rows, len(tried)))
    gaps = relation.gap(repeated | {name: np.tile(tried, len(rows))})
    return gaps.reshape(len(rows), len(tried)) == 0


def probes(observed: Array) -> Array:
    """Return sorted values that span a numeric column, and far beyond it."""
    if not len(observed):
        observed = np.array([-1.0, 1.0])
    low, high = observed.min(), observed.max()
    reach = _WIDENINGS * ((high - low) or abs(high) or 1.0)
    below = low - reach if low < 0 else low / (4 * _WIDENINGS) ** 2
    inner = np.quantile(observed, np.linspace(0, 1, _QUANTILES))
    return np.unique([*below, 0.0, *inner, *(high + reach)])


def only_roots(
    relation: Relation, name: Hashable, values: Values, rows: Array, observed: Array
) -> Array:
    """Return the value of a numeric source in some rows, or NaN where none or several would do.

    Its `observed` values show its signs and its grid.
    """
    own = at_rows(values, (relation.column, *relation.sources), rows)
    if isinstance(relation, Linear):
        rest = relation.value(own | {name: np.zeros(len(rows))})
        roots = (own[relation.column] - rest) / relation.coef[relation.sources.index(name)]
    else:
        roots = _bisected(relation, name, own, probes(observed))
    roots[relation.gap(own | {name: roots}) > 0] = np.nan
    return _on_grid(roots, observed, relation, name, own)


def _bisected(relation: Relation, name: Hashable, own: Values, tried: Array) -> Array:
    def signs(points: Array) -> Array:
        return np.sign(relation.value({**own, name: points}) - own[relation.column])

    count = len(own[name])
    found = np.array([signs(np.full(count, point)) for point in tried]).T
    crossings, hits = found[:, :-1] * found[:, 1:] < 0, found == 0
    first = crossings.argmax(axis=1)
    low, high, low_signs = tried[first], tried[first + 1], found[np.arange(count), first]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = signs(middle) == low_signs
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    roots = np.where(hits.any(axis=1), tried[hits.argmax(axis=1)], high)
    return np.where(crossings.sum(axis=1) + hits.sum(axis=1) == 1, roots, np.nan)


def _on_grid(
    roots: Array, observed: Array, relation: Relation, name: Hashable, own: Values
) -> Array:
    """Round the roots as the column is rounded, wherever the relation then still holds."""
    if (grid := _support.grid_of(observed)) is None:
        return roots
    nearest = grid.nearest(roots)
    return np.where(relation.gap({**own, name: nearest}) == 0, nearest, roots)


def solve_together(
    relations: Sequence[Linear], values: Values, observed: Callable[[Hashable], Array]
) -> None:
    """Fill in the cells that several linear identities fix, as a sum and a difference do."""
    names = list(dict.fromkeys(name for r in relations for name in (r.column, *r.sources)))
    matrix = np.zeros((len(relations), len(names)))
    for equation, relation in zip(matrix, relations, strict=True):
        equation[[names.index(name) for name in relation.sources]] = relation.coef
        equation[names.index(relation.column)] = -1
    table = np.column_stack([values[name] for name in names])
    unknown = np.isnan(table)
    # A row needs two identities whose columns it has, and whose sources it lacks.
    is_open = [~np.isnan(values[r.column]) & ~r.has_sources(values) for r in relations]
    rows = np.flatnonzero(np.sum(is_open, axis=0) > 1)
    patterns = pd.Series(list(map(bytes, unknown[rows])), dtype=object)
    for members in (rows[own] for own in patterns.groupby(patterns).indices.values()):
        lacking = np.flatnonzero(unknown[members[0]])
        inverse = np.linalg.pinv(matrix[:, lacking], rcond=1e-6)
        is_fixed = np.diag(inverse @ matrix[:, lacking]) > 1 - 1e-9
        known = np.nan_to_num(table[members]) @ matrix.T + [r.intercept for r in relations]
        for j, solution in zip(lacking[is_fixed], -inverse[is_fixed] @ known.T, strict=True):
            grid = _support.grid_of(observed(names[j]))
            values[names[j]][members] = grid.nearest(solution) if grid else solution
