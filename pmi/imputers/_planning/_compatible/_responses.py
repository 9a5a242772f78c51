"""Read the left side of an analysis, and choose its family."""

import ast
import dataclasses
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.data._columns import as_floats, is_numeric, observed_levels
from pmi.imputers._families import FAMILIES, Family, Gaussian
from pmi.imputers._families._proportional_odds import ProportionalOdds
from pmi.imputers._plan._margins import UNBOUNDED
from pmi.imputers._plan._scales import Log
from pmi.imputers._planning import _support

type Labels = Mapping[str, Hashable]

_OF_LEVELS = ("binomial", "multinomial", "ordinal")
_SURVIVAL_ARGUMENTS = ("time", "time2", "event")


@dataclass(frozen=True)
class Response:
    """Analyses whose responses are equal can share one factor."""

    family: str
    """It is empty for an expression that no family describes, such as `sqrt(y)`."""

    columns: tuple[Hashable, ...]
    logged: bool = False
    levels: tuple[object, ...] = ()
    """Their order, if the formula gives one."""

    entry: Hashable = None
    times: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    events: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    strata: tuple[str, ...] = dataclasses.field(default=(), compare=False)


def columns_in(expression: str, labels: Labels) -> tuple[Hashable, ...]:
    terms = Terms(f"0 + {_formula.expression(expression, labels)}", labels)
    return tuple(labels[name] for reading in terms.readings.values() for name in reading.columns)


def _call(text: str, labels: Labels) -> tuple[str, dict[int | str, str]]:
    """Return a call's function, and its arguments by position or keyword. Other text has none."""
    tokens = [pair for pair in _formula.tokenise(text, labels) if pair[0].strip() or pair[1]]
    if [token for token, depth in tokens if not depth][1:] != ["(", ")"]:
        return "", {}
    parts = [""]
    for token, depth in tokens[2:-1]:
        parts[-1:] = [parts[-1], ""] if (token, depth) == (",", 1) else [parts[-1] + token]
    arguments: dict[int | str, str] = {}
    for position, part in enumerate(parts):
        named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", part, re.DOTALL)
        arguments[named[1] if named else position] = (named[2] if named else part).strip()
    return tokens[0][0], arguments


def read_response(text: str, family: str, labels: Labels, table: pd.DataFrame) -> Response:
    function, arguments = _call(text, labels)
    if (function == "Surv") != (family == "cox"):
        raise PmiError(
            f"A Cox model, and no other, has a response such as Surv(time, event), but {text} is "
            f"given the family {family!r}. Correct one of them."
        )
    if family == "cox":
        return _survival(text, arguments, labels)
    columns = columns_in(text, labels)
    if not columns:
        raise PmiError(f"The response {text} reads no column. Name one of {listing(labels, 20)}.")
    inner = arguments.get(0, "").strip("`")
    if text.strip("`") in labels:
        return Response(family, columns)
    if inner in labels and len(arguments) == 1 and function in ("log", "np.log"):
        return Response(family if family == "gaussian" else "", columns, logged=True)
    if inner in labels and function in ("C", "factor") and family in _OF_LEVELS:
        order = _literal(arguments.get("levels", "()")) if family == "ordinal" else ()
        return Response(family, columns, levels=order)
    # Whichever of two values a condition picks, the logistic model is the same.
    is_binary = len(columns) == 1 and columns[0] in table and table[columns[0]].nunique() == 2
    return Response("binomial" if family in _OF_LEVELS and is_binary else "", columns)


def _literal(text: str) -> tuple[object, ...]:
    try:
        return tuple(ast.literal_eval(text))
    except (ValueError, SyntaxError, TypeError):
        raise PmiError(f"Write out the levels, as ['low', 'high'], in place of {text}.") from None


def _survival(text: str, arguments: Mapping[int | str, str], labels: Labels) -> Response:
    named = [arguments.get(k, arguments.get(name)) for k, name in enumerate(_SURVIVAL_ARGUMENTS)]
    given = [argument for argument in named if argument]
    if len(given) < 2 or len(given) != len(arguments):
        raise PmiError(f"Write Surv(time, event) or Surv(start, stop, event), not {text}.")
    read = [columns_in(argument, labels) for argument in given]
    for k, (argument, columns) in enumerate(zip(given, read, strict=True)):
        is_limit = len(given) == 3 and k < 2
        if len(columns) != 1 or (is_limit and argument.strip("`") not in labels):
            raise PmiError(
                f"To impute for {text}, {argument} must be a column. Put it in the table as one, "
                "and exclude the columns that it is made from."
            )
    *entry, time, status = (columns[0] for columns in read)
    if time == status:
        raise PmiError(f"In {text}, the event must be a column other than the time. Make it one.")
    start = entry[0] if entry else None
    return Response("cox", (time, status), entry=start, times=(given[-2],), events=(given[-1],))


def family_of(response: Response, column: pd.Series, bounds: tuple[float, float] | None) -> Family:
    """Return the family of a response that is one column. Format 1 had no `bounds`, nor a grid."""
    if response.family == "gaussian":
        normal = Gaussian.of(column, response.logged)
        return normal if bounds is None else _with_support(normal, column, bounds)
    if bounds not in (None, UNBOUNDED) and column.hasnans:
        raise PmiError(f"Only a normal response takes bounds. Remove those of {column.name!r}.")
    family = FAMILIES[response.family].of(column)
    return _in_order(column, response.levels) if response.family == "ordinal" else family


def _with_support(family: Gaussian, column: pd.Series, bounds: tuple[float, float]) -> Gaussian:
    """A normal response keeps its grid, and the user's bounds. No other limit bends its line."""
    distinct = np.unique(as_floats(column.dropna()))
    if grid := _support.find_grid(distinct):
        least = grid.step / 2 if isinstance(family.margin.scale, Log) else -np.inf
        bounds = grid.within(max(bounds[0], least), bounds[1])
    return Gaussian(family.column, dataclasses.replace(family.margin, grid=grid, bounds=bounds))


def _in_order(column: pd.Series, order: tuple[object, ...]) -> Family:
    levels = list(observed_levels(column))
    is_ordered = is_numeric(column) or getattr(column.dtype, "ordered", False) or len(levels) == 2
    if (order or not is_ordered) and (unplaced := [one for one in levels if one not in order]):
        raise PmiError(
            f"The levels {listing(unplaced)} of {column.name!r} have no stated order. Make it an "
            f"ordered categorical, or list all from the lowest up: C({column.name}, levels=[...])."
        )
    return ProportionalOdds(
        column.name, tuple(sorted(levels, key=order.index) if order else levels)
    )
