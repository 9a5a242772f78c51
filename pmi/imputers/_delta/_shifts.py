"""Read `delta=`: which cells are shifted, and by how much."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._columns import check_columns, describe_rows, is_numeric, observed_levels
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._planning._declared_logic import read_rule


@dataclass(frozen=True)
class Shift:
    column: Hashable
    amounts: Array
    """By row. It is 0 where the cell is observed."""

    text: str
    level: int | None = None
    """The position, among the observed levels, of the one that a positive shift favours."""


def has_latent_scale(column: pd.Series) -> bool:
    """Whether a column is shifted on the latent scale, and not in its own units."""
    return not is_numeric(column) or column.nunique() <= 2


def check_ordered(column: pd.Series, remedy: str) -> None:
    is_ordered = is_numeric(column) or getattr(column.dtype, "ordered", False)
    if not is_ordered and column.nunique() > 2:
        raise PmiError(f"The levels of {column.name!r} have no order to shift along. {remedy}")


def read_shifts(delta: object, table: pd.DataFrame) -> list[Shift]:
    """Return them in the order of the table's columns."""
    if not isinstance(delta, Mapping):
        raise PmiError("delta must be a dict by column, such as {'y': -2}.")
    check_columns(delta, table.columns, "delta")
    shifts = []
    for name in (name for name in table if name in delta):
        column, given = table[name], delta[name]
        if not column.hasnans:
            raise PmiError(f"delta names {name!r}, which has no missing cell. Remove it.")
        levels = list(observed_levels(column)) if has_latent_scale(column) else []
        if not isinstance(given, Mapping):
            example = {name: {levels[-1] if levels else "": 0.5}}
            check_ordered(column, f"Name the level that it favours, as in delta={example}.")
            shifts.append(Shift(name, *_amounts(name, given, table)))
        elif unknown := [level for level in given if level not in levels]:
            raise PmiError(
                f"delta gives {name!r} a dict, whose keys must be its levels, not "
                f"{listing(unknown)}. To shift some rows, give an expression, such as "
                "\"-2 * (arm == 'a')\"."
            )
        else:
            shifts += [
                Shift(name, *_amounts(name, given[k], table), levels.index(k)) for k in given
            ]
    return shifts


def _amounts(name: Hashable, given: Any, table: pd.DataFrame) -> tuple[Array, str]:
    missing = table[name].isna().to_numpy()
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not math.isfinite(given):
            raise PmiError(f"The delta of {name!r} must be a finite number, not {given!r}.")
        return float(given) * missing, f"{given:g}"
    values: Any
    if isinstance(given, str):
        rule = read_rule(name, given, table, "delta")
        values, text = rule.value({n: as_array(table[n]) for n in rule.sources}), given
    elif callable(given):
        values, text = given(table.copy()), "a function of the table"
    else:
        raise PmiError(
            f"delta gives {name!r} a {type(given).__name__}. Give a number, an expression in the "
            "table's columns, or a function of the table."
        )
    if isinstance(values, pd.Series) and not values.index.equals(table.index):
        values = values.reindex(table.index) if values.index.is_unique else None
    try:
        amounts = np.where(missing, np.asarray(values, dtype=float).reshape(len(table)), 0)
    except (ValueError, TypeError):
        raise PmiError(f"The delta of {name!r}, {text}, must give a number for each row.") from None
    if len(rows := np.flatnonzero(~np.isfinite(amounts))):
        raise PmiError(
            f"The delta of {name!r}, {text}, is undefined in {describe_rows(table.index, rows)}. "
            "It may read only cells that are observed."
        )
    return amounts, text
