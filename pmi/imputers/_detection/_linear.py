"""Linear identities: copies, changes of unit, sums, differences, and shares of a total."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction

import numpy as np

from pmi._typing import Array
from pmi.imputers._detection._evidence import Observed, confirmed
from pmi.imputers._logic._deduction import FEW_VALUES
from pmi.imputers._logic._relations import Linear, Relation, Share

type Preference = Callable[[Hashable], float]
"""How fit a column is to be the derived one, or −∞ if it must not be."""

_MOST_SOURCES = 80
_SPARE_ROWS = 10
# With missing cells at their means, the others explain at least this of a column in an identity.
_LEAST_EXPLAINED = 0.25
# What rounding can leave of a column's variance.
_NEARLY_EXACT = 0.002
_NEEDED_T_SQUARED = 30
_FAR_FROM_ZERO = 6
_SAME_LOG = 0.1


def standardised(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the columns with missing cells at 0, and their means and standard deviations."""
    counts = np.maximum((~np.isnan(matrix)).sum(axis=0), 1)
    means = np.nansum(matrix, axis=0) / counts
    centred = np.nan_to_num(matrix - means)
    spreads = np.sqrt((centred**2).sum(axis=0) / counts)
    return centred / np.where(spreads > 0, spreads, 1), means, spreads


def collinear_pairs(first: Array, second: Array) -> Array:
    """List the (i, j) of columns that are all but collinear in the rows that have both."""
    a, b = standardised(first)[0], standardised(second)[0]
    has_a, has_b = 1.0 * ~np.isnan(first), 1.0 * ~np.isnan(second)
    counts, sums_a, sums_b = has_a.T @ has_b, a.T @ has_b, has_a.T @ b
    product = counts * (a.T @ b) - sums_a * sums_b
    squares = (counts * (a.T**2 @ has_b) - sums_a**2) * (counts * (has_a.T @ b**2) - sums_b**2)
    is_close = (product**2 > (1 - _NEARLY_EXACT) * squares) & (squares > 1e-6)
    return np.argwhere(is_close & (counts > _SPARE_ROWS))


def dependencies(matrix: Array, is_usable: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the positions of columns that all but sum to a constant, and their weights.

    The caller may switch columns off in `is_usable` as it goes.
    """
    values, _, spreads = standardised(matrix)
    seen = ~np.isnan(matrix)
    is_usable &= spreads > 0
    gram = values.T @ values / np.sqrt(np.outer(*[np.maximum(seen.sum(axis=0), 1)] * 2))
    precision = np.linalg.inv(gram + 1e-3 * np.eye(len(gram)))
    diagonal = np.diag(precision)
    closeness = np.abs(precision) / np.sqrt(np.outer(diagonal, diagonal))
    for target in np.flatnonzero(diagonal > 1 / (1 - _LEAST_EXPLAINED))[::-1]:
        if not is_usable[target]:
            continue
        # The likeliest sources come first, and each is taken if enough rows still have them all.
        rows = seen[:, target]
        chosen: list[int] = []
        for j in np.argsort(-closeness[target], kind="stable")[: _MOST_SOURCES + 1]:
            fewer = rows & seen[:, j]
            if j != target and is_usable[j] and np.count_nonzero(fewer) > len(chosen) + _SPARE_ROWS:
                rows, chosen = fewer, [*chosen, j]
        if sources := _exact_sources(values[rows], chosen, target):
            columns = np.array([*sources, target])
            own = values[np.ix_(seen[:, columns].all(axis=1), columns)]
            own = own - own.mean(axis=0)
            coef = np.linalg.lstsq(own[:, :-1], own[:, -1])[0]
            yield columns, np.append(coef, -1) / spreads[columns]


def _exact_sources(values: Array, chosen: list[int], target: int) -> list[int]:
    """Return those of the chosen columns that an all but exact fit needs, or none."""
    own = values[:, [*chosen, target]]
    own = own - own.mean(axis=0)
    gram = own.T @ own / len(own)
    kept, total = list(range(len(chosen))), gram[-1, -1]
    while kept and total > 1e-9:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + 1e-11 * np.eye(len(kept)))
        coef = inverse @ gram[kept, -1]
        residuals = own[:, -1] - own[:, kept] @ coef
        variance = residuals @ residuals / (len(own) - len(kept) - 1)
        if variance > _NEARLY_EXACT * total:
            break
        losses = coef**2 / np.diag(inverse)
        if losses.min() > max(_NEEDED_T_SQUARED * variance / len(own), 1e-8 * total):
            return [chosen[k] for k in kept]
        del kept[int(losses.argmin())]
    return []


def identity(column: Hashable, sources: list[Hashable], observed: Observed) -> Relation | None:
    """Return a column as a linear function of others, in the roundest numbers that hold."""
    sources = sorted(sources, key=observed.position.__getitem__)
    rows = observed.together(column, *sources)
    x = np.array([observed.values[name][rows] for name in sources]).T
    y = observed.values[column][rows]
    fitted = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean())[0]
    for coef in dict.fromkeys([tuple(map(roundest, fitted)), tuple(fitted.tolist())]):
        gaps = y - x @ coef
        middle = float(gaps.max() + gaps.min()) / 2
        for intercept in dict.fromkeys([0.0, roundest(middle), middle]):
            own = Linear(column=column, sources=tuple(sources), coef=coef, intercept=intercept)
            if all(coef) and (found := confirmed(own, observed)):
                return _with_floor(found, own, observed)
    return None


def _with_floor(found: Relation, line: Linear, observed: Observed) -> Relation:
    """A remainder, such as the last of some shares, must be kept from zero or from below it."""
    own = observed.values[found.column][observed.seen[found.column]]
    lows = [observed.distinct(name)[0] for name in found.sources]
    is_safe = min(*line.coef, line.intercept, *lows) >= 0 or len(found.sources) == 1
    is_near = own.min() >= 0 and own.mean() < _FAR_FROM_ZERO * own.std()
    least = found.grid.step if found.grid and own.min() >= found.grid.step else 0.0
    return dataclasses.replace(found, least=least) if is_near and not is_safe else found


def roundest(value: float) -> float:
    """Return a simple fraction or a short decimal within a thousandth, or else the value."""
    simple = float(Fraction(value).limit_denominator(12))
    inverse = 1 / round(1 / value) if 0 < abs(value) < 1 else value
    short = [float(f"{value:.{digits}g}") for digits in (1, 2, 3)]
    close = (one for one in (simple, inverse, *short) if abs(one - value) <= 1e-3 * abs(value))
    return next(close, float(value))


def copies(names: list[Hashable], observed: Observed) -> Iterator[tuple[Hashable, Hashable]]:
    matrix = observed.matrix(names)
    return ((names[i], names[j]) for i, j in collinear_pairs(matrix, matrix) if i < j)


def sums(names: list[Hashable], observed: Observed, preference: Preference) -> Iterator[Relation]:
    """The derived column is as a rule the total, so that its parts keep to their own ranges."""
    matrix, is_usable = observed.matrix(names), np.ones(len(names), bool)
    for columns, weights in dependencies(matrix, is_usable):
        signs = np.sign(weights)
        parts = [names[j] for j in columns]
        if abs(signs.sum()) == len(signs) and all(np.isfinite([*map(preference, parts)])):
            others = [name for j, name in enumerate(names) if is_usable[j] and name not in parts]
            if shares := _shares(parts, others, observed):
                is_usable[columns] = False
                yield from shares
                continue
        is_total = np.array([(signs == sign).sum() == 1 for sign in signs])
        is_rest = np.zeros(len(parts), bool)
        if is_total.sum() == 1:
            is_rest[:] = [
                _is_remainder(n, parts, parts[is_total.argmax()], observed) for n in parts
            ]
        # Of shares that sum to a constant, the largest is the least likely to fall below zero.
        sizes = np.abs(weights * np.nanmean(matrix[:, columns], axis=0)) * (
            abs(signs.sum()) == len(signs)
        )
        ranks = [
            (np.isfinite(fitness), is_rest[k], is_total[k], sizes[k], fitness, j)
            for k, (j, fitness) in enumerate(zip(columns, map(preference, parts), strict=True))
        ]
        is_allowed, *_, derived = max(ranks)
        sources = [names[j] for j in columns if j != derived]
        if is_allowed and (found := identity(names[derived], sources, observed)):
            is_usable[derived] = False
            yield found


def _is_remainder(
    name: Hashable, columns: list[Hashable], total: Hashable, observed: Observed
) -> bool:
    """Whether a part with many values is missing wherever any is, while the total is complete.

    The total then stays a predictor, and no row needs an equation to be solved.
    """
    is_missing_first = all(observed.seen[other][observed.seen[name]].all() for other in columns)
    has_many = len(observed.distinct(name)) > FEW_VALUES and name in observed.incomplete
    return has_many and is_missing_first and total not in observed.incomplete


def _shares(parts: list[Hashable], others: list[Hashable], observed: Observed) -> list[Relation]:
    """Return columns that sum to a constant as the shares of some amounts, if they are such."""
    shares, amounts = observed.matrix(parts), observed.matrix(others)
    if not others or not (rows := (shares > 0).all(axis=1)).any():
        return []
    with np.errstate(all="ignore"):
        # The log of an amount over its share is the same for every part: that of the total.
        totals = np.log(amounts[rows, None, :] / shares[rows, :, None])
    totals[np.isinf(totals)] = np.nan
    whole = roundest(float(np.median(shares[rows].sum(axis=1))))
    for first in range(len(others)):
        gaps = np.abs(totals - totals[:, :1, first : first + 1])
        counts = (~np.isnan(gaps)).sum(axis=0)
        means = np.where(counts > _SPARE_ROWS, np.nansum(gaps, axis=0) / np.maximum(counts, 1), 1)
        own = [others[j] for j in means.argmin(axis=1)]
        if means.min(axis=1).max() > _SAME_LOG or len(set(own)) < len(own):
            continue
        found = [
            confirmed(
                Share(column=part, sources=(amount, *(n for n in own if n != amount)), whole=whole),
                observed,
            )
            for part, amount in zip(parts, own, strict=True)
        ]
        if all(found):
            return [relation for relation in found if relation]
    return []
