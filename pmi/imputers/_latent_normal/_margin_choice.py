"""Which margin an incomplete column gets, from its type and the user's options."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pmi._errors import PmiError
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._latent_normal import _margins
from pmi.imputers._latent_normal._margins import Margin, Numeric

_UNBOUNDED = (-math.inf, math.inf)
# A normal with a column's mean and spread puts over 0.1% of its draws below zero within this.
_NEAR_ZERO = 3.1
_MOST_ORDINAL_VALUES = 10


def is_plainly_normal(column: pd.Series) -> bool:
    """Whether a normal model's draws would be possible values of this column."""
    return is_numeric(column) and not _has_few_values(column) and not _is_near_zero(column)


def is_skewed(column: pd.Series) -> bool:
    """A measurement that is never negative, and has a long upper tail."""
    if not is_numeric(column) or column.nunique() <= _MOST_ORDINAL_VALUES:
        return False
    values = _observed(column)
    return bool(values.min() >= 0 and np.mean((values - values.mean()) ** 3) > values.std() ** 3)


def log_of(column: pd.Series, top: float | None = None) -> _margins.Transform:
    """The log of a column that is never negative, shifted if it has zeros.

    It is linear above `top`, which defaults to the greatest value.
    """
    values, shift = _observed(column), 0.0
    if values.min() == 0:
        shift = 1.0 if _is_whole(column) else float(np.quantile(values[values > 0], 0.25))
    return _margins.shifted_log(shift, float(values.max()) if top is None else top)


def _better_scale(column: pd.Series, table: pd.DataFrame) -> _margins.Transform:
    """The log, or a scale that is linear over the observed range: whichever regresses better.

    The log of a column that is really linear in the others would bias its imputations in the tail.
    """
    y, predictors = _observed(column), [np.ones(len(table))]
    for name, other in table.items():
        if name != column.name and is_numeric(other):
            values = as_floats(other)
            predictors += [values, *([log_of(other).forward(values)] if is_skewed(other) else [])]
    x = np.column_stack(predictors)
    x[:, 1:] = np.nan_to_num(
        (x[:, 1:] - np.nanmean(x[:, 1:], 0)) / (np.nanstd(x[:, 1:], 0) + 1e-300)
    )
    x = x[column.notna().to_numpy(), : 1 if len(y) < 2 * x.shape[1] else None]

    def log_likelihood(transform: _margins.Transform) -> float:
        scaled = transform.forward(y)
        squares = ((scaled - x @ np.linalg.lstsq(x, scaled)[0]) ** 2).sum()
        return float(transform.log_slope(y).sum()) - len(y) / 2 * math.log(squares + 1e-300)

    return max(log_of(column, float(y.min())), log_of(column), key=log_likelihood)


def _observed(column: pd.Series) -> np.ndarray:
    return as_floats(column.dropna())


def _is_whole(column: pd.Series) -> bool:
    return bool((_observed(column) % 1 == 0).all())


def _has_few_values(column: pd.Series) -> bool:
    """Two values, or a few whole ones that each recur, as on a rating scale."""
    distinct = column.nunique()
    few = distinct <= min(_MOST_ORDINAL_VALUES, column.count() // 3) and _is_whole(column)
    return bool(few or distinct == 2)


def _is_near_zero(column: pd.Series) -> bool:
    values = _observed(column)
    return bool(values.min() >= 0 and values.mean() < _NEAR_ZERO * values.std())


def _looks_like_counts(column: pd.Series) -> bool:
    """Whole numbers from 0 that thin out upward, so that larger ones could well occur."""
    counts = column.value_counts().sort_index()
    return bool(counts.index[0] == 0 and len(counts) > 5 and counts.iloc[-1] < 0.02 * counts.sum())


def choose(
    table: pd.DataFrame,
    name: Hashable,
    transform: str | None,
    bounds: tuple[float, float] | None,
    copula: bool | None,
) -> Margin:
    """`copula` is None to decide from the values."""
    column = table[name]
    if column.nunique() == 1:
        raise PmiError(
            f"Every observed value of {column.name!r} is {column.dropna().iloc[0]}, so it has no "
            "spread to model. Fill it in with that value if that is right, or exclude it."
        )
    asked = transform is not None or bounds is not None or copula
    if not is_numeric(column):
        if asked:
            raise PmiError(f"{column.name!r} is categorical. Remove it from the numeric options.")
        ordered = getattr(column.dtype, "ordered", False) and column.nunique() > 2
        return _margins.Ordered(column) if ordered else _margins.Unordered(column)
    if not asked and _has_few_values(column) and not _looks_like_counts(column):
        return _margins.Ordered(column) if column.nunique() > 2 else _margins.Unordered(column)
    if copula is None:
        copula = not asked and _is_near_zero(column)
    return _numeric(table, column, transform, bounds, copula)


def _numeric(
    table: pd.DataFrame,
    column: pd.Series,
    transform: str | None,
    bounds: tuple[float, float] | None,
    copula: bool,
) -> Margin:
    values = _observed(column)
    mapping = _margins.TRANSFORMS[transform] if transform else _margins.IDENTITY
    whole = _is_whole(column) and (copula or column.dtype.kind in "iu") and transform is None
    words = [f"{transform} scale"] if transform else []
    words += [f"within {bounds[0]:g} to {bounds[1]:g}"] if bounds else []
    if copula and transform is None and bounds is None and values.min() >= 0:
        mapping = _better_scale(column, table)
        if values.min() == 0 or whole:
            bounds = min(float(values.min()), 1.0), math.inf
        words += ["whole"] * whole + ["positive" if values.min() > 0 else "not negative"]
    words += ["copula"] if copula else []
    return Numeric(
        column,
        ", ".join(words) or "normal",
        transform=mapping,
        bounds=bounds or _UNBOUNDED,
        whole=whole,
        flexible=copula,
    )
