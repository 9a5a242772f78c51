"""Logs, and the squares, products and ratios that are linear in logs."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator

import numpy as np

from pmi._typing import Array
from pmi.imputers._detection._evidence import Observed, confirmed
from pmi.imputers._detection._linear import Preference, collinear_pairs, dependencies, roundest
from pmi.imputers._logic._relations import Logged, Product, Relation

_MOST_FACTORS = 4
_HIGHEST_POWER = 4
_MOST_INDICATORS = 12


def _log(values: Array) -> Array:
    return np.log(np.where(values > 0, values, np.nan))


def logs(names: list[Hashable], observed: Observed) -> Iterator[Logged]:
    """Yield each column that is the log of another, or of another plus 1."""
    names = [name for name in names if len(observed.distinct(name)) > 3]
    if len(names) < 2:
        return
    matrix = observed.matrix(names)
    for shift in (0.0, 1.0):
        for i, j in collinear_pairs(matrix, _log(matrix + shift)):
            if i != j and observed.distinct(names[j])[0] + shift > 0:
                yield from itertools.islice(_logs_of(names[i], names[j], shift, observed), 1)


def _logs_of(
    column: Hashable, source: Hashable, shift: float, observed: Observed
) -> Iterator[Logged]:
    rows = observed.together(column, source)
    logged, y = np.log(observed.values[source][rows] + shift), observed.values[column][rows]
    slope = np.polyfit(logged, y, 1)[0]
    for coef in (1.0, 1 / math.log(10), 1 / math.log(2), 100.0):
        if abs(slope / coef - 1) < 0.02:
            middle = float(np.median(y - coef * logged))
            for intercept in (0.0, middle):
                own = Logged(
                    column=column, sources=(source,), coef=coef, intercept=intercept, shift=shift
                )
                if isinstance(found := confirmed(own, observed), Logged):
                    yield found


def inverse(relation: Logged, observed: Observed) -> Relation | None:
    """Return the same relation, with the log as the source."""
    swapped = dataclasses.replace(
        relation,
        column=relation.sources[0],
        sources=(relation.column,),
        is_inverse=True,
        rounding=(),
    )
    return confirmed(swapped, observed)


def products(
    names: list[Hashable], observed: Observed, preference: Preference
) -> Iterator[Relation]:
    """An indicator has no log, so it is found from the rows where the product is zero."""
    indicators = [name for name in names if list(observed.distinct(name)) == [0, 1]]
    numbers = [name for name in names if len(observed.distinct(name)) > 2]
    found: set[Hashable] = set()
    matrix, is_usable = _log(np.abs(observed.matrix(numbers))), np.ones(len(numbers), bool)
    for columns, weights in dependencies(matrix, is_usable) if len(numbers) > 1 else ():
        # The column with the lowest power is the derived one, so that the others' are whole.
        lowest = [k for k in range(len(columns)) if abs(weights[k]) < 1.2 * np.abs(weights).min()]
        for k in sorted(lowest, key=lambda k: -preference(numbers[columns[k]])):
            powers = np.round(-weights / weights[k])
            factors = {numbers[j]: power for j, power in zip(columns, powers, strict=True)}
            del factors[column := numbers[columns[k]]]
            is_simple = len(factors) <= _MOST_FACTORS and np.abs(powers).max() <= _HIGHEST_POWER
            if not (is_simple and np.isfinite(preference(column))):
                continue
            if relation := _product(column, factors, indicators, observed):
                is_usable[columns[k]] = False
                yield relation
                break
    for column in indicators[::-1]:
        others = [name for name in indicators if name != column and name not in found]
        if np.isfinite(preference(column)) and (relation := _product(column, {}, others, observed)):
            found.add(column)
            yield relation


def _product(
    column: Hashable, factors: dict[Hashable, float], indicators: list[Hashable], observed: Observed
) -> Relation | None:
    own = observed.values[column]
    is_nonzero = np.abs(own) > 0
    gates = [name for name in indicators if not (observed.values[name][is_nonzero] == 0).any()]
    choices = (
        extra
        for count in ((0, 1, 2) if factors else (2,))
        for extra in itertools.combinations(gates[:_MOST_INDICATORS], count)
    )
    for extra in choices:
        powers = factors | dict.fromkeys(extra, 1.0)
        sources = tuple(sorted(powers, key=observed.position.__getitem__))
        plain = Product(
            column=column, sources=sources, powers=tuple(float(powers[n]) for n in sources)
        )
        with np.errstate(all="ignore"):
            ratios = own / plain.value(observed.values)
        if not (usable := np.isfinite(ratios) & is_nonzero).any():
            continue
        # Large values are the least blurred by rounding.
        fitted = float(np.average(ratios[usable], weights=own[usable] ** 2))
        for constant in dict.fromkeys([roundest(fitted), fitted]):
            if found := confirmed(dataclasses.replace(plain, constant=constant), observed):
                return found
    return None
