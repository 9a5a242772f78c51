"""The plan of a posterior in a file of format 1, which saved only the imputer's options.

These are the choices of the release that wrote such files. They give each stored parameter its
meaning, so they must never change.
"""

import dataclasses
import math
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels
from pmi.data._provenance import Specification
from pmi.imputers._plan._margins import UNBOUNDED, Margin, Nominal, Numeric, Ordinal
from pmi.imputers._plan._plan import Plan
from pmi.imputers._plan._predictors import Logarithm, Predictor
from pmi.imputers._plan._scales import TRANSFORMS, Grid, Identity, Log
from pmi.imputers._planning import _planner
from pmi.imputers._planning._choices import linear_predictors
from pmi.imputers._planning._format_1_formulas import as_it_was_read
from pmi.imputers._planning._margin_choice import with_knots
from pmi.imputers._planning._request import Analysed, Request, read_bounds


def plan_of_format_1(table: pd.DataFrame, imputer: Specification) -> Plan:
    options = imputer.options
    # These two posteriors are in the table's own terms, whatever the plan.
    if imputer.name == "Normal":
        return _planner.plan_normal(table, options["ridge"], options["sampler"])
    if imputer.name == "Categorical":
        return _planner.plan_categorical(table, options["prior"])
    request = Request(
        copula=options["copula"],
        transform=dict(options["transform"]),
        bounds={name: read_bounds(name, pair) for name, pair in options["bounds"]},
        cluster=options.get("cluster"),
        slopes=dict(options["slopes_by"]) if "slopes_by" in options else options.get("slopes", ()),
        analyses=[
            Analysed(as_it_was_read(formula, list(map(str, table))), options["family"])
            for formula in imputer.formulas
        ],
    )
    return _planner.assemble(table, request, _Format1Choices)


class _Format1Choices:
    adaptive = False

    def __init__(self, request: Request) -> None:
        self._request = request

    def order(self, table: pd.DataFrame) -> list[Hashable]:
        return list(table.isna().sum().sort_values(kind="stable").index)

    def predictors(self, complete: pd.DataFrame) -> tuple[Predictor, ...]:
        logs = []
        for name, column in complete.items():
            if _is_skewed(column):
                log, values = _log(_observed(column)), _observed(column)
                logged = log.forward(values)
                logs.append(Logarithm(name, log, values.min(), logged.mean(), logged.std()))
        return *linear_predictors(complete), *logs

    def margins(
        self, table: pd.DataFrame, names: Sequence[Hashable], linear: Collection[Hashable] = ()
    ) -> tuple[Margin, ...]:
        return tuple(self._margin(table, name, name in linear) for name in names)

    def _margin(self, table: pd.DataFrame, name: Hashable, linear: bool) -> Margin:
        request, column = self._request, table[name]
        if not is_numeric(column):
            return _of_levels(column, getattr(column.dtype, "ordered", False))
        y = _observed(column)
        counts, is_whole = np.unique(y, return_counts=True)[1], not (y % 1).any()
        transform, bounds = request.transform.get(name), request.bounds.get(name)
        copula = len(counts) > 2 if request.copula is True else name in request.listed
        if transform is None and bounds is None and not copula:
            is_few = len(counts) == 2 or (len(counts) <= min(10, len(y) // 3) and is_whole)
            if is_few and not (y.min() == 0 and len(counts) > 5 and counts[-1] < 0.02 * len(y)):
                return _of_levels(column, True)
            is_near_zero = bool(y.min() >= 0 and y.mean() < 3.1 * y.std())
            copula = request.copula is None and not linear and is_near_zero

        scale = TRANSFORMS[transform] if transform else Identity()
        whole = bool(is_whole and (copula or column.dtype.kind in "iu") and transform is None)
        if copula and transform is None and bounds is None and y.min() >= 0:
            scale = _better_log(table, name)
            bounds = (min(y.min(), 1.0), math.inf) if y.min() == 0 or whole else None
        low, high = bounds or UNBOUNDED
        half = 0.5 * whole
        margin = Numeric(
            column=name,
            centre=scale.forward(y).mean(),
            spread=scale.forward(y).std(),
            scale=scale,
            grid=Grid() if whole else None,
            rounded=whole,
            bounds=(low, high),
            declared=(low, high),
            thresholds=(_threshold(low, half), -_threshold(-high, half)),
        )
        inside = y[(y > low) & (y < high)]
        if not copula or (segments := min(6, len(inside) // 15)) < 2:
            return margin
        shares = (1 - np.cos(np.pi * np.arange(1, segments) / segments)) / 2
        knots = np.unique(np.quantile(inside, shares, method="inverted_cdf")) + half
        knots = knots[(knots > inside.min()) & (knots < inside.max())]
        return _with_knots(margin, column, margin.working(knots))


def _with_knots(margin: Margin, column: pd.Series, knots: Array) -> Margin:
    """The slopes had a mean of 1 over the observed cells."""
    margin = with_knots(margin, column, knots)
    return dataclasses.replace(margin, weights=margin.shares)


def _threshold(low: float, half: float) -> float:
    """Only a value at the bound itself was censored."""
    return -math.inf if half and low % 1 else low + half


def _of_levels(column: pd.Series, ordered: bool) -> Margin:
    levels = observed_levels(column)
    codes = level_codes(column.dropna(), levels)
    if len(levels) == 2 or not ordered:
        order = [1, 0] if len(levels) == 2 else np.argsort(-np.bincount(codes), kind="stable")
        return Nominal(column=column.name, levels=tuple(levels[order]))
    cuts = (np.arange(0.5, len(levels) - 1) - codes.mean()) / codes.std()
    margin = Ordinal(column=column.name, levels=tuple(levels), cuts=tuple(cuts))
    return _with_knots(margin, column, cuts[1:-1])


def _observed(column: pd.Series) -> Array:
    return as_floats(column.dropna())


def _is_skewed(column: pd.Series) -> bool:
    if not is_numeric(column) or column.nunique() <= 10:
        return False
    y = _observed(column)
    return bool(y.min() >= 0 and np.mean((y - y.mean()) ** 3) > y.std() ** 3)


def _log(y: Array) -> Log:
    shift = float(np.quantile(y[y > 0], 0.25)) if (y % 1).any() else 1.0
    return Log(shift if y.min() == 0 else 0.0, float(y.max()))


def _better_log(table: pd.DataFrame, name: Hashable) -> Log:
    """Return the log, or that which is linear over the observed range: the better regression."""
    y, columns = _observed(table[name]), [np.ones(len(table))]
    for other_name, other in table.items():
        if other_name != name and is_numeric(other):
            columns.append(as_floats(other))
            columns += [_log(_observed(other)).forward(columns[-1])] if _is_skewed(other) else []
    x = np.column_stack(columns)
    centred = x[:, 1:] - np.nanmean(x[:, 1:], 0)
    x[:, 1:] = np.nan_to_num(centred / (np.nanstd(x[:, 1:], 0) + 1e-300))
    x = x[table[name].notna().to_numpy(), : 1 if len(y) < 2 * x.shape[1] else None]

    def log_likelihood(scale: Log) -> float:
        scaled = scale.forward(y)
        squares = ((scaled - x @ np.linalg.lstsq(x, scaled)[0]) ** 2).sum()
        return float(scale.log_slope(y).sum()) - len(y) / 2 * math.log(squares + 1e-300)

    return max(dataclasses.replace(_log(y), top=float(y.min())), _log(y), key=log_likelihood)
