"""What a second opinion compares if no analysis is given: means, shares and correlations."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.analyses._protocol import Fit, Part, Stack
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.imputers._planning._roles import is_modelled
from pmi.imputers._protocol import Unavailable
from pmi.inference._refits import EstimatesOnly

_MOST_LEVELS = 3
_FEWEST_PAIRS = 10

type _Variable = tuple[Hashable, Any]
"""A column, with None if it holds numbers and otherwise with one of its levels."""


class Summaries(EstimatesOnly):
    """The mean of each imputed column, and its correlation with its closest companion.

    A categorical column gives the shares of its commonest levels. The variances are those of
    independent rows, from each statistic's influence function.
    """

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        self._contents, first = contents, contents.reference or contents
        variables = _variables(first)
        self._means = [one for one in variables if one[0] in first.cells]
        if not self._means:
            raise Unavailable("No imputed column has a mean or a share to compare.")
        self._pairs = _closest_pairs(first.table, variables, self._means)
        names = [f"{'mean' if one[1] is None else 'share'} of {_text(one)}" for one in self._means]
        names += [f"correlation of {_text(a)} and {_text(b)}" for a, b in self._pairs]
        self.label, self.names, self.reported = "means and correlations", tuple(names), len(names)
        self.basis, self.n, self.m = np.eye(len(names)), len(contents.table), contents.m
        self.dfcom, self.exact_df, self.varies = self.n - 1, math.inf, bool(contents.cells)

    def parts(self) -> list[Part]:
        names = dict.fromkeys(name for name, _ in (*self._means, *sum(self._pairs, ())))
        return [Part("response", str(name), (str(name),)) for name in names]

    def _maximise(self, stack: Stack) -> Fit:
        rows = np.arange(self.n)
        values = {
            one: _as_numbers(self._contents.column(one[0], rows, stack), one[1])
            for one in {*self._means, *sum(self._pairs, ())}
        }
        with np.errstate(all="ignore"):
            found = [_mean(values[one]) for one in self._means]
            found += [_correlation(values[a], values[b]) for a, b in self._pairs]
        estimates, variances = np.array(found).T
        return Fit(estimates, np.diag(variances), math.nan)


def _mean(x: Array) -> tuple[float, float]:
    return (x.mean(), x.var(ddof=1) / len(x)) if len(x) > 1 else (math.nan, math.nan)


def _correlation(x: Array, y: Array) -> tuple[float, float]:
    if len(x) < 2:
        return math.nan, math.nan
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    r = x @ y / len(x)
    return float(r), (x * y - r * (x**2 + y**2) / 2).var() / len(x)


def _variables(contents: Contents) -> list[_Variable]:
    variables: list[_Variable] = []
    for name, column in contents.table.items():
        if name in contents.provenance.derived or len(contents.holes(name)) or column.nunique() < 2:
            continue
        if is_numeric(column):
            variables += [] if np.isinf(as_floats(column)).any() else [(name, None)]
        elif is_modelled(column):
            levels = column.value_counts().index[: column.nunique() - 1]
            variables += [(name, level) for level in levels[:_MOST_LEVELS]]
    return variables


def _closest_pairs(
    table: pd.DataFrame, variables: list[_Variable], imputed: list[_Variable]
) -> list[tuple[_Variable, _Variable]]:
    """Judge by the observed cells, so that no imputer has a say."""
    observed = pd.DataFrame([_as_numbers(table[name], level) for name, level in variables]).T
    strengths = observed.corr(min_periods=_FEWEST_PAIRS).abs().fillna(0).to_numpy(copy=True)
    columns = pd.factorize(pd.Series([name for name, _ in variables], dtype=object))[0]
    strengths[columns[:, None] == columns] = 0
    pairs = {}
    for column in dict.fromkeys(columns[variables.index(one)] for one in imputed):
        own = strengths * (columns == column)[:, None]
        a, b = np.unravel_index(own.argmax(), own.shape)
        if own[a, b] > 0:
            pairs[min(a, b), max(a, b)] = variables[a], variables[b]
    return list(pairs.values())


def _as_numbers(column: pd.Series, level: Any) -> Array:
    if level is None:
        return as_floats(column)
    return np.where(column.isna(), np.nan, column.isin([level]))


def _text(variable: _Variable) -> str:
    name, level = variable
    return str(name) if level is None else f"{name}[{level}]"
