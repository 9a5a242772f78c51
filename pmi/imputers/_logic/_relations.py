"""The ways in which one column can be a function of others.

Every field is part of the store's format. Columns are arrays of floats, or of objects for levels.
"""

import abc
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import listing
from pmi._typing import Array
from pmi.imputers._plan._margins import as_objects
from pmi.imputers._plan._scales import Grid

type Values = Mapping[Hashable, Array]

# Numbers that passed through single precision, as Stata's do, differ by about this share.
PRECISION = 3e-7
_UNDEFINED = 1e12


def is_missing(values: Array) -> Array:
    return np.isnan(values) if values.dtype.kind == "f" else pd.isna(values)


def blanks(rows: int, is_number: bool) -> Array:
    return np.full(rows, np.nan) if is_number else np.full(rows, None)


def quoted(name: Hashable) -> str:
    """Return a column's name as a formula takes it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


@dataclass(frozen=True, kw_only=True)
class Relation(abc.ABC):
    column: Hashable
    sources: tuple[Hashable, ...]
    is_number: bool = True
    rounding: tuple[float, ...] = ()
    """The most by which rounding has moved the column, and then each source. Empty for none."""

    grid: Grid | None = None
    """Computed values are rounded to it."""

    least: float = -math.inf
    """No computed value may be lower. It is set only where the sources do not ensure it."""

    text: str = ""
    """The user's own words for a relation that was declared."""

    @property
    def is_smooth(self) -> bool:
        """Whether the column follows its sources continuously, so that one can be solved for."""
        return False

    @abc.abstractmethod
    def _value(self, sources: list[Array]) -> Array: ...

    def _formula(self) -> str:
        return self.text

    def __str__(self) -> str:
        return f"{quoted(self.column)} = {self.text or self._formula()}"

    def has_sources(self, values: Values) -> Array:
        return ~np.logical_or.reduce([is_missing(values[name]) for name in self.sources])

    def value(self, values: Values) -> Array:
        """Return the column before rounding. It is missing where a source is, or if undefined."""
        rows = self.has_sources(values)
        result = blanks(len(rows), self.is_number)
        if rows.any():
            with np.errstate(all="ignore"):
                result[rows] = self._value([values[name][rows] for name in self.sources])
        if self.is_number:
            result[np.isinf(result)] = np.nan
        return result

    def rounded(self, values: Values) -> Array:
        exact = self.value(values)
        if self.grid is None:
            return exact
        nearest = self.grid.nearest(exact)
        return np.where(bool(self.rounding) | np.isclose(nearest, exact, 1e-9), nearest, exact)

    def slack(self, values: Values, exact: Array) -> Array:
        """Return by row how far rounding can have moved a numeric column from its `exact` value."""
        own, *others = self.rounding or [0.0] * (1 + len(self.sources))
        total = own + PRECISION * np.abs(exact) + 1e-12
        for name, half in zip(self.sources, others, strict=True):
            if self.is_smooth and values[name].dtype.kind == "f":
                error = half + PRECISION * np.abs(values[name])
                total += np.fmax(np.abs(self._change(values, name, error, exact)), 0)
        return total * (1.02 if any(others) else 1 + 1e-9)

    def _change(self, values: Values, name: Hashable, step: Array, exact: Array) -> Array:
        return self.value({**values, name: values[name] + step}) - exact

    def gap(self, values: Values) -> Array:
        """Return by row how far the column is from the relation, or 0 if a value is missing."""
        exact, own = self.value(values), values[self.column]
        if self.is_number:
            excess = np.maximum(np.abs(exact - own) - self.slack(values, exact), 0)
            excess[np.isnan(excess)] = _UNDEFINED
        else:
            excess = 1.0 * (exact != own)
        return excess * (self.has_sources(values) & ~is_missing(own))


@dataclass(frozen=True, kw_only=True)
class Linear(Relation):
    coef: tuple[float, ...]
    intercept: float = 0.0

    @property
    def is_smooth(self) -> bool:
        return True

    def _value(self, sources: list[Array]) -> Array:
        return self.intercept + np.array(self.coef) @ np.array(sources, dtype=float)

    def _change(self, values: Values, name: Hashable, step: Array, exact: Array) -> Array:
        return self.coef[self.sources.index(name)] * step

    def _formula(self) -> str:
        terms = [
            f"{'-' if c < 0 else '+'} {_factor(abs(c))}{quoted(name)}"
            for c, name in zip(self.coef, self.sources, strict=True)
        ]
        return _joined([*terms, *_constant(self.intercept)])


@dataclass(frozen=True, kw_only=True)
class Product(Relation):
    """A constant times a power of each source, which covers squares and ratios."""

    powers: tuple[float, ...]
    constant: float = 1.0

    @property
    def is_smooth(self) -> bool:
        return True

    def _value(self, sources: list[Array]) -> Array:
        powers = np.array(sources, dtype=float) ** np.array(self.powers)[:, None]
        return self.constant * powers.prod(axis=0)

    def _formula(self) -> str:
        pairs = sorted(zip(self.powers, self.sources, strict=True), key=lambda pair: pair[0] < 0)
        text = f"{self.constant:.6g}"
        for power, name in pairs:
            exponent = "" if abs(power) == 1 else f"**{abs(power):g}"
            text += f" {'/' if power < 0 else '*'} {quoted(name)}{exponent}"
        return text.removeprefix("1 * ")


@dataclass(frozen=True, kw_only=True)
class Share(Relation):
    """The first source's share of the sum of all of them, where the `whole` is 1 or 100."""

    whole: float = 1.0

    @property
    def is_smooth(self) -> bool:
        return True

    def _value(self, sources: list[Array]) -> Array:
        return self.whole * sources[0] / np.sum(sources, axis=0)

    def _formula(self) -> str:
        names = list(map(quoted, self.sources))
        return f"{_factor(self.whole)}{names[0]} / ({' + '.join(names)})"


@dataclass(frozen=True, kw_only=True)
class Logged(Relation):
    """intercept + coef · log(source + shift) or, if `is_inverse`, the inverse of that function."""

    coef: float = 1.0
    intercept: float = 0.0
    shift: float = 0.0
    is_inverse: bool = False

    @property
    def is_smooth(self) -> bool:
        return True

    def _value(self, sources: list[Array]) -> Array:
        if self.is_inverse:
            return np.exp((sources[0] - self.intercept) / self.coef) - self.shift
        return self.intercept + self.coef * np.log(sources[0] + self.shift)

    def _formula(self) -> str:
        name = quoted(self.sources[0])
        if self.is_inverse:
            inner = _joined(
                [f"+ {_factor(1 / self.coef)}{name}", *_constant(-self.intercept / self.coef)]
            )
            return _joined([f"+ exp({inner})", *_constant(-self.shift)])
        inner = _joined([f"+ {name}", *_constant(self.shift)])
        return _joined([f"+ {_factor(self.coef)}log({inner})", *_constant(self.intercept)])


@dataclass(frozen=True, kw_only=True)
class Recoding(Relation):
    """Each of the source's `levels` has one of the `results`. Another number takes the nearest."""

    levels: tuple[Any, ...]
    results: tuple[Any, ...]

    def _value(self, sources: list[Array]) -> Array:
        if sources[0].dtype.kind == "f":
            distances = np.abs(sources[0][:, None] - np.array(self.levels, dtype=float))
            return as_objects(self.results)[distances.argmin(axis=1)]
        results = dict(zip(self.levels, self.results, strict=True))
        return as_objects(tuple(results.get(level) for level in sources[0]))

    def __str__(self) -> str:
        return f"{quoted(self.column)} is a recoding of {quoted(self.sources[0])}"


@dataclass(frozen=True, kw_only=True)
class Cut(Relation):
    """One of the `results` for each stretch of a number. A value at a cut lies below it."""

    cuts: tuple[float, ...]
    results: tuple[Any, ...]

    def _value(self, sources: list[Array]) -> Array:
        return as_objects(self.results)[np.searchsorted(self.cuts, sources[0])]

    def interval(self, column: Array) -> tuple[Array, Array]:
        """Return the ends of the stretch that each value of the column stands for."""
        positions = pd.Index(as_objects(self.results)).get_indexer(column.astype(object))
        # An unknown value has the position −1, and so takes the last element.
        low = np.array([-np.inf, *self.cuts, -np.inf])
        return low[positions], np.array([*self.cuts, np.inf, np.inf])[positions]

    def __str__(self) -> str:
        cuts = listing(float(f"{cut:.6g}") + 0.0 for cut in self.cuts)
        return f"{quoted(self.column)} is {quoted(self.sources[0])} cut at {cuts}"


def _factor(coef: float) -> str:
    return "" if coef == 1 else f"{coef:.6g} * "


def _constant(value: float) -> list[str]:
    return [f"{'-' if value < 0 else '+'} {abs(value):.6g}"] if value else []


def _joined(signed_terms: list[str]) -> str:
    text = " ".join(signed_terms)
    return text[2:] if text.startswith("+") else f"-{text[2:]}"
