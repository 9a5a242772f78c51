"""What the Python expressions inside a formula read, and how they treat rows."""

import ast
import builtins
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pmi._errors import PmiError, suggestion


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


_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos", "floor")},
    **{name: TRANSFORMS[name] for name in ("I", "log", "log2", "log10", "exp")},
    "ifelse": np.where,
    "offset": TRANSFORMS["I"],
    "cbind": lambda *columns: dict(enumerate(columns)),
    "Surv": _survival,
}
CONTEXT: dict[str, Any] = {**_ELEMENTWISE, "factor": TRANSFORMS["C"], "TRUE": True, "FALSE": False}

_CATEGORICAL = ("C", "factor")
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Reading:
    columns: tuple[str, ...]
    """The columns that the expression reads."""

    computed: frozenset[str]
    """Those that it does more with than take their levels."""

    rowwise: bool
    """Once its state is fixed, each row's value depends on that row alone."""

    learns: bool
    """It has a state, such as levels or knots, that depends on the data."""


def read(expression: str, columns: Collection[str]) -> Reading:
    tree, aliases = _parse(expression)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    as_levels = {id(c.args[0]) for c in calls if _function(c) in _CATEGORICAL and c.args}
    local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    used, computed = [], set()
    for node in ast.walk(tree):
        _refuse_logical_sum(node, expression)
        if not isinstance(node, ast.Name) or node.id in local:
            continue
        name = aliases.get(node.id, node.id)
        known = name in CONTEXT or name in TRANSFORMS or hasattr(builtins, name)
        if id(node) in called and not known:
            raise PmiError(
                f"The formula calls {name}(), which formulas do not know. Use NumPy's functions as "
                "np.name(), bs() or cr() for splines, or compute the column with imp.assign."
            )
        if id(node) not in called and name in columns:
            used.append(name)
            if id(node) not in as_levels:
                computed.add(name)
        elif not known:
            raise unknown_column(name, columns)
    stateful = [ast.unparse(call) for call in calls if _function(call) in _STATEFUL]
    # formulaic gives a state to only one of two identical calls within an expression.
    rowwise = _is_rowwise(tree) and len(set(stateful)) == len(stateful)
    learns = not rowwise or any(_function(c) in _STATEFUL + _CATEGORICAL for c in calls)
    return Reading(tuple(dict.fromkeys(used)), frozenset(computed), rowwise, learns)


def unknown_column(name: str, columns: Collection[str]) -> PmiError:
    return PmiError(f"The formula names {name!r}, which is no column. {suggestion(name, columns)}")


def _parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        aliases[key := f"_pmi_quoted_{len(aliases)}"] = match[2]
        return key

    try:
        return ast.parse(_QUOTED.sub(alias, expression).strip(), mode="eval"), aliases
    except SyntaxError as error:
        raise PmiError(
            f"Cannot read {expression!r} in the formula: {error.msg}. "
            "Put a name that holds spaces or symbols between backticks."
        ) from error


def _function(call: ast.Call) -> str:
    return ast.unparse(call.func)


def _is_rowwise(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = _function(node)
        in_numpy = getattr(np, name[3:], None) if name.startswith("np.") else None
        safe = (
            name in (*_ELEMENTWISE, *_CATEGORICAL, *_STATEFUL, *_CONTRASTS, "np.where", "np.clip")
            or name.startswith("contr.")
            or (isinstance(in_numpy, np.ufunc) and in_numpy.signature is None)
        )
        return safe and all(_is_rowwise(child) for child in (*node.args, *node.keywords))
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.value.id in ("np", "contr")
    if isinstance(node, ast.Subscript | ast.MatMult | ast.Lambda | ast.comprehension):
        return False
    return all(_is_rowwise(child) for child in ast.iter_child_nodes(node))


def _refuse_logical_sum(node: ast.AST, expression: str) -> None:
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    if is_sum and sum(isinstance(side, ast.Compare) for side in ast.iter_child_nodes(node)) == 2:
        raise PmiError(
            f"In {expression!r}, Python would add two conditions as a logical 'or'. "
            "To count them, write 1*(a > 0) + 1*(b > 0)."
        )
