"""`pmi.ampute`: delete cells of a complete table by a known mechanism."""

import numbers
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import optimize

from pmi._errors import PmiError, check_choice, listing
from pmi._random import resolve_seed
from pmi._typing import Array, Seed
from pmi.data._columns import (
    Kind,
    as_floats,
    check_columns,
    check_table,
    is_numeric,
    kind_of,
    with_holes,
)
from pmi.imputers._planning._roles import as_labels, check_finite

type Labels = Iterable[Hashable] | Hashable


def ampute(
    table: pd.DataFrame,
    *,
    share: float = 0.3,
    mechanism: str = "mar",
    pattern: str = "arbitrary",
    columns: Labels = None,
    by: Labels = None,
    strength: float = 1.0,
    rng: Seed = None,
) -> pd.DataFrame:
    """A copy of a complete table in which `share` of the cells of `columns` are missing.

    The rows that lose a cell are those with the highest risk plus logistic noise, so the share is
    exact up to rounding. The risk is a standardised sum of standardised columns.

    Parameters
    ----------
    mechanism
        "mcar": no risk. "mar": the risk is the `by` columns, which stay complete. "mnar": it is the
        cell's own value.
    pattern
        "arbitrary": each column loses its cells separately. "monotone": a row that loses a column
        loses all the later `columns`; under MAR its risk includes its last observed value.
    columns
        The default is every numeric or categorical column that is no id, and not in `by`.
    by
        The default is the columns that are not in `columns`; if neither is given, the first.
    strength
        The log odds of being missing for each standard deviation of risk.

    Examples
    --------
    >>> import pmi
    >>> table = pmi.datasets.load("airquality")[["temp", "wind"]]
    >>> int(pmi.ampute(table, share=0.2, rng=1).wind.isna().sum())
    31
    """
    check_choice("mechanism", mechanism, ("mcar", "mar", "mnar"))
    check_choice("pattern", pattern, ("arbitrary", "monotone"))
    if not isinstance(share, numbers.Real) or not 0 < share < 1:
        raise PmiError(f"share must lie between 0 and 1, such as 0.3, not {share!r}.")
    if not isinstance(strength, numbers.Real) or not np.isfinite(strength):
        raise PmiError(f"strength must be a finite number, such as 1, not {strength!r}.")
    losing, drivers = _roles(check_table(table), mechanism, columns, by)
    n, generator = len(table), np.random.default_rng(resolve_seed(rng))
    shares = _dropout(share, len(losing)) if pattern == "monotone" else np.full(len(losing), share)
    result, lost = table.copy(), np.zeros(n, dtype=bool)
    for j, (name, count) in enumerate(zip(losing, np.rint(shares * n), strict=True)):
        if count == n:
            raise PmiError(f"That share would leave no value of {name!r}. Lower it.")
        gone = lost & (pattern == "monotone")
        last = losing[j - 1 : j] if pattern == "monotone" and j else []
        risky = {"mcar": [], "mar": [*drivers, *last], "mnar": [name]}[mechanism]
        scores = np.full(n, np.inf)
        scores[~gone] = (
            strength * _risk(table.loc[~gone, risky]) + generator.logistic(size=n)[~gone]
        )
        lost = np.isin(np.arange(n), np.argsort(-scores, kind="stable")[: int(count)])
        result[name] = with_holes(table[name], lost)
    return result


def _roles(
    table: pd.DataFrame, mechanism: str, columns: Labels, by: Labels
) -> tuple[list[Hashable], list[Hashable]]:
    losing, drivers = list(dict.fromkeys(as_labels(columns))), as_labels(by)
    check_columns(losing, table.columns, "columns")
    check_columns(drivers, table.columns, "by")
    if drivers and mechanism != "mar":
        raise PmiError(f"by= applies to mechanism='mar', and not to {mechanism!r}. Remove it.")
    usable = [
        name
        for name in table
        if kind_of(table[name]) is not Kind.OTHER and not _is_counter(table[name])
    ]
    if mechanism == "mar" and not drivers:
        drivers = [name for name in usable if name not in losing] if losing else usable[:1]
    losing = losing or [name for name in usable if name not in drivers]
    if both := [name for name in losing if name in drivers]:
        raise PmiError(f"{listing(both)} is in both columns= and by=, which stays whole. Choose.")
    if not losing or (mechanism == "mar" and not drivers):
        raise PmiError(
            "MAR needs a column that loses cells, and another that stays complete. Name fewer "
            "in columns=, or use mechanism='mcar'."
        )
    for name in (*losing, *drivers):
        if table[name].hasnans:
            raise PmiError(
                f"{name!r} has missing cells already, so its true values are unknown. Give "
                "complete rows, as with table.dropna(), or leave that column out."
            )
        check_finite(table[name])
    return losing, drivers


def _is_counter(column: pd.Series) -> bool:
    """An id, on which missingness would be as good as completely at random."""
    if column.dtype.kind not in "iu" or column.nunique() <= 10:
        return False
    return str(column.name).lower() == "id" or bool((np.diff(column.astype(float)) == 1).all())


def _dropout(share: float, count: int) -> Array:
    """Each column's share, when the same part of the rows that are left drops out at each."""
    steps = np.arange(1, count + 1)
    staying = optimize.brentq(lambda s: np.mean(1 - s**steps) - share, 0, 1)
    return 1 - staying**steps


def _risk(table: pd.DataFrame) -> Array:
    """A category counts by its position among its levels."""
    total = np.zeros(len(table))
    for _, column in table.items():
        total += _standardised(
            as_floats(column) if is_numeric(column) else pd.Categorical(column).codes
        )
    return _standardised(total)


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1.0)
