"""What the Python expressions inside a formula read, and how they treat rows."""

import ast
import builtins
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pmi._errors import PmiError, suggestion
from pmi.analyses._formulas import _conditions


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0) -> Any:
    """As R 4 does: to the nearer of the two neighbours as they are stored, and a tie to even."""
    unit = 10.0**digits
    count = np.floor(x * unit)
    below, above = count / unit, np.ceil(x * unit) / unit
    is_below = (x - below < above - x) | ((x - below == above - x) & (count % 2 == 0))
    return below * is_below + above * ~is_below


def _logical(values: Any) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(np.asarray(values, dtype=int), [False, True]))


def _survival(time: Any, time2: Any = None, event: Any = None) -> dict[str, Any]:
    """R's `Surv(time, event)` and `Surv(start, stop, event)`."""
    given = [column for column in (time, time2, event) if column is not None]
    if len(given) < 2:
        raise ValueError("Write Surv(time, event) or Surv(start, stop, event).")
    try:
        columns = [np.asarray(column, dtype=float) for column in given]
    except ValueError:
        raise ValueError(
            "Surv() takes numbers. Write a text event as a condition, such as status == 'dead'."
        ) from None
    names = ("start", "stop", "event")[-len(given) :]
    return dict(zip(names, map(np.array, np.broadcast_arrays(*columns)), strict=True))


_IN_NUMPY = ("sqrt", "abs", "log1p", "log2", "log10", "exp", "exp2", "sin", "cos", "floor")
_MATHEMATICAL: dict[str, Any] = {
    **{name: getattr(np, name) for name in _IN_NUMPY},
    "log": _log,
    "round": _round,
    "exp10": lambda x: np.power(10.0, x),
}
_ELEMENTWISE: dict[str, Any] = {
    **_MATHEMATICAL,
    "I": TRANSFORMS["I"],
    "ifelse": lambda test, yes, no: pd.Series(np.where(_conditions.truth(test), yes, no)),
    "offset": TRANSFORMS["I"],
    "cbind": lambda *columns: dict(enumerate(columns)),
    "Surv": _survival,
}
CONTEXT: dict[str, Any] = {**_ELEMENTWISE, "factor": TRANSFORMS["C"], "TRUE": True, "FALSE": False}
CONTEXT |= {**_conditions.HELPERS, "_pmi_logical": _logical}

_CATEGORICAL = ("C", "factor")
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


@dataclass(frozen=True)
class Reading:
    code: str
    """What Python evaluates, to give the expression the value that it has in R."""

    columns: tuple[str, ...]
    """The columns that the expression reads."""

    computed: frozenset[str]
    """Those that it does more with than take their levels."""

    rowwise: bool
    """Once its state is fixed, each row's value depends on that row alone."""

    learns: bool
    """It has a state, such as levels or knots, that depends on the data."""

    logical: bool
    """Its value is a condition."""

    compared: tuple[str, ...]
    """Computed operands of conditions: if one is undefined, the condition would hide it."""


def read(
    expression: str,
    columns: Mapping[str, str],
    logical: Collection[str],
    restore: Callable[..., str],
) -> Reading:
    """`columns` maps the identifiers in `expression` to names, as `restore` does within text.

    The `logical` identifiers are those of boolean columns.
    """
    tree = ast.parse(expression, mode="eval").body
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    as_levels = {id(c.args[0]) for c in calls if _function(c) in _CATEGORICAL and c.args}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    used, computed = [], set()
    for node in nodes:
        _refuse_misreading(node, restore(expression))
        if not isinstance(node, ast.Name) or node.id in local:
            continue
        known = node.id in CONTEXT or node.id in TRANSFORMS or hasattr(builtins, node.id)
        if id(node) in called and not known:
            raise PmiError(
                f"The formula calls {node.id}(), which formulas do not know. Use NumPy's functions "
                "as np.name(), bs() for a spline, or compute the column with imp.assign."
            )
        if id(node) not in called and node.id in columns:
            used.append(columns[node.id])
            if id(node) not in as_levels:
                computed.add(columns[node.id])
        elif not known:
            raise unknown_column(node.id, list(columns.values()))
    stateful = [ast.unparse(call) for call in calls if _function(call) in _STATEFUL]
    # formulaic gives a state to only one of two identical calls within an expression.
    rowwise = _is_rowwise(tree) and len(set(stateful)) == len(stateful)
    has_state = any(_function(c) in (*_STATEFUL, *_CATEGORICAL, "ifelse") for c in calls)
    compared = [
        restore(ast.unparse(side), quoted=True)
        for node in nodes
        for side in _tested(node)
        if isinstance(side, ast.Call | ast.BinOp | ast.UnaryOp)
        and not _conditions.is_condition(side, ())
        and any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(side))
    ]
    return Reading(
        code=_conditions.evaluable(expression, _takes_numbers),
        columns=tuple(dict.fromkeys(used)),
        computed=frozenset(computed),
        rowwise=rowwise,
        learns=has_state or not rowwise,
        logical=_conditions.is_condition(tree, logical),
        compared=tuple(compared),
    )


def unknown_column(name: str, columns: Collection[str]) -> PmiError:
    hint = suggestion(name, columns)
    if longer := [other for other in columns if name in re.split(r"[^\w.]+", other)]:
        hint = f"For {longer[0]!r}, write `{longer[0]}`, between backticks."
    return PmiError(f"The formula names {name!r}, which is no column. {hint}")


def _function(call: ast.Call) -> str:
    return ast.unparse(call.func)


def _is_ufunc(name: str) -> bool:
    function = getattr(np, name[3:], None) if name.startswith("np.") else None
    return isinstance(function, np.ufunc) and function.signature is None


def _takes_numbers(call: ast.Call) -> bool:
    """NumPy would add conditions as 'or', and take their exponentials in half precision."""
    name = _function(call)
    is_arithmetic = _is_ufunc(name) and not name.startswith(("np.bitwise", "np.invert"))
    return is_arithmetic or name in (*_MATHEMATICAL, *_STATEFUL, "np.diff", "pow")


def _tested(node: ast.AST) -> list[ast.expr]:
    """Return the operands from which a node makes a condition."""
    match node:
        case ast.Compare(left, _, comparators):
            return [left, *comparators]
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            return [left, right]
        case ast.UnaryOp(ast.Invert(), test) | ast.Call(ast.Name(id="ifelse"), [test, *_]):
            return [test]
    return []


def _is_rowwise(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = _function(node)
        safe = (
            name in (*_ELEMENTWISE, *_CATEGORICAL, *_STATEFUL, *_CONTRASTS, "np.where", "np.clip")
            or re.fullmatch(r"contr\.[a-zA-Z]+", name) is not None
            or _is_ufunc(name)
        )
        return safe and all(_is_rowwise(child) for child in (*node.args, *node.keywords))
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")
    if isinstance(node, ast.Subscript | ast.MatMult | ast.Lambda | ast.comprehension):
        return False
    return all(_is_rowwise(child) for child in ast.iter_child_nodes(node))


def _refuse_misreading(node: ast.AST, expression: str) -> None:
    """Refuse what R and Python read differently."""
    match node:
        case ast.Compare(ops=[_, _, *_]):
            raise PmiError(
                f"{expression!r} has a chain of comparisons. Join them with &, as in "
                "0 < x & x < 1, or use parentheses."
            )
        case ast.Call(ast.Name(id="sum" | "min" | "max" as name), [_, _, *_]):
            by_row = "a + b" if name == "sum" else f"np.{name}imum(a, b)"
            raise PmiError(
                f"In {expression!r}, R would take the {name} over all rows. For each row's, write "
                f"{by_row}."
            )
        case ast.Call(ast.Attribute(ast.Name(id="contr"), "treatment" | "SAS"), [first, *_]) if (
            isinstance(first, ast.Constant) and not isinstance(first.value, str)
        ):
            raise PmiError(
                f"In {expression!r}, R takes {first.value!r} for the number of levels. To make it "
                f"the reference level, write Treatment({first.value!r})."
            )
