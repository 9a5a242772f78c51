"""Hypotheses and contrasts written in the names of parameters, such as "x = 2 * z".

The text is parsed as arithmetic and interpreted here. It is never run as code.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError, listing, suggestion
from pmi._linalg import dependent_columns
from pmi._typing import Array

type Hypothesis = str | Sequence[str] | Mapping[str, Any] | Callable[[pd.Series], Any] | Array

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "expit": special.expit,
    "logit": special.logit,
}
_PARAMETER = "_pmi_parameter_"


@dataclass(frozen=True)
class Functions:
    """Functions of the parameters, which a hypothesis sets to zero."""

    labels: tuple[str, ...]
    at: Callable[[Array], Array]
    linear: bool
    size: int

    def coefficients(self) -> tuple[Array, Array]:
        """(R, c) of linear functions Rθ + c."""
        with np.errstate(all="ignore"):
            constant = self.at(np.zeros(self.size))
        if not np.isfinite(constant).all():
            raise PmiError(f"{listing(self.labels)} holds a number that is not finite. Mend it.")
        # A power of two above the constants, so that subtracting them loses no digits.
        unit = 2.0 ** np.ceil(np.log2(max(1.0, np.abs(constant).max())))
        rows = [(self.at(unit * axis) - constant) / unit for axis in np.eye(self.size)]
        return np.array(rows).T, constant

    def as_restrictions(self) -> tuple[Array, Array]:
        """(R, q) of a linear hypothesis Rθ = q, whose rows must be independent."""
        rows, constant = self.coefficients()
        if redundant := dependent_columns(rows.T):
            raise PmiError(
                f"{listing(self.labels[j] for j in redundant)} restricts nothing, or repeats or "
                "contradicts the other restrictions. Remove it."
            )
        return rows, -constant


def read(
    hypothesis: Hypothesis, terms: Sequence[str], estimate: Array, *, equations: bool
) -> Functions:
    """With `equations`, "a = b" and {"a": 1} are accepted; without, {"label": "a - b"} is."""
    if callable(hypothesis):
        return _of_callable(hypothesis, terms, estimate)
    labels = None
    if isinstance(hypothesis, Mapping) and equations:
        hypothesis = [
            f"`{name}` = {value}" if str(name) in terms else f"{name} = {value}"
            for name, value in hypothesis.items()
        ]
    elif isinstance(hypothesis, Mapping):
        labels, hypothesis = tuple(map(str, hypothesis)), list(hypothesis.values())
    texts: list[Any] = (
        [hypothesis]
        if isinstance(hypothesis, str)
        else list(np.atleast_1d(np.array(hypothesis, dtype=object)))
    )
    if not texts:
        raise PmiError("The hypothesis is empty. Name a term, or write one such as 'x = z'.")
    if not all(isinstance(text, str) for text in texts):
        return _of_matrix(hypothesis, terms, labels)
    parts = [part for text in texts for part in _parse(text, terms, equations)]
    if labels is not None and len(labels) != len(parts):
        raise PmiError("Each label must have one expression, with no comma. Split them up.")
    trees = [tree for _, tree in parts]
    return Functions(
        labels or tuple(label for label, _ in parts),
        lambda parameters: np.array([_evaluate(tree, parameters) for tree in trees], dtype=float),
        all(_degree(tree) <= 1 for tree in trees),
        len(terms),
    )


def _of_callable(
    function: Callable[[pd.Series], Any], terms: Sequence[str], estimate: Array
) -> Functions:
    def at(parameters: Array) -> Any:
        try:
            return function(pd.Series(parameters, index=list(terms)))
        except Exception as error:
            raise PmiError(
                f"The function of the parameters failed with {type(error).__name__}: {error}. "
                f"It gets a Series indexed by {listing(terms, 20)}."
            ) from error

    first = pd.Series(at(estimate))
    named = not isinstance(first.index, pd.RangeIndex)
    labels = tuple(str(label) if named else f"f{label + 1}" for label in first.index)
    return Functions(labels, lambda p: pd.Series(at(p)).to_numpy(dtype=float), False, len(terms))


def _of_matrix(matrix: Any, terms: Sequence[str], labels: tuple[str, ...] | None) -> Functions:
    try:
        if isinstance(matrix, pd.Series | pd.DataFrame):
            raise ValueError("its labels would be ignored")
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.ndim != 2 or rows.shape[1] != len(terms):
        raise PmiError(
            "Give text such as 'x = z', a function of the parameters, or a plain matrix with a "
            f"column for each of {listing(terms, 20)}."
        )
    labels = labels or tuple(f"row {j + 1}" for j in range(len(rows)))
    return Functions(labels, lambda parameters: rows @ parameters, True, len(terms))


def _parse(text: str, terms: Sequence[str], equations: bool) -> list[tuple[str, ast.expr]]:
    """Each comma-separated part; "a = b = c" gives a − b and b − c."""
    # A name that could be a number, or that has spaces at its ends, needs its backticks.
    bare = [
        t
        for t in terms
        if t and t == t.strip() and not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", t)
    ]
    longest_first = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    names = re.compile(rf"`([^`]*)`|(?<![\w.])({longest_first})(?![\w.\[])")

    def placeholder(match: re.Match[str]) -> str:
        name = match[2] if match[1] is None else match[1]
        if name not in terms:
            raise _unknown(name, terms)
        return f"{_PARAMETER}{terms.index(name)}"

    def restore(part: str) -> str:
        return re.sub(rf"{_PARAMETER}(\d+)", lambda match: terms[int(match[1])], part).strip()

    coded = f"{_PARAMETER}{terms.index(text)}" if text in terms else names.sub(placeholder, text)
    parts = []
    for part in coded.replace("^", "**").split(","):
        sides = re.split("==?", part)
        if len(sides) > 1 and not equations:
            raise PmiError(f"{restore(part)!r} is an equation. Give an expression, as in 'x - z'.")
        trees = [_arithmetic(side, restore(side), terms) for side in sides]
        if len(sides) == 1:
            parts.append((restore(part) + " = 0" * equations, trees[0]))
        for i in range(1, len(sides)):
            label = f"{restore(sides[i - 1])} = {restore(sides[i])}"
            parts.append((label, ast.BinOp(trees[i - 1], ast.Sub(), trees[i])))
    return parts


def _arithmetic(coded: str, text: str, terms: Sequence[str]) -> ast.expr:
    def check(node: ast.expr) -> None:
        match node:
            case ast.Name(id=name) if name.startswith(_PARAMETER):
                pass
            case ast.Name(id=name):
                raise _unknown(name, terms)
            case ast.Constant(value=int() | float()):
                pass
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                check(left)
                check(right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                check(operand)
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                check(argument)
            case _:
                raise SyntaxError

    try:
        tree = ast.parse(coded.strip(), mode="eval").body
        check(tree)
    except SyntaxError:
        raise PmiError(
            f"Cannot read {text!r}. Use numbers, + - * / **, {', '.join(_FUNCTIONS)}, and the "
            f"terms {listing(terms, 20)}."
        ) from None
    return tree


def _unknown(name: str, terms: Sequence[str]) -> PmiError:
    return PmiError(f"{name!r} is no term of the model. {suggestion(name, terms, 'terms')}")


def _evaluate(node: Any, parameters: Array) -> Any:
    match node:
        case ast.Name(id=name):
            return parameters[int(name.removeprefix(_PARAMETER))]
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left, parameters), _evaluate(right, parameters))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand, parameters))
        case ast.Call(ast.Name(id=name), [argument]):
            return _FUNCTIONS[name](_evaluate(argument, parameters))
    return np.float64(node.value)


def _degree(node: Any) -> int:
    """0 for a constant, 1 for a linear function of the parameters, and more for any other."""
    match node:
        case ast.Name():
            return 1
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left, ast.Div(), right):
            return _degree(left) + 2 * _degree(right)
        case ast.BinOp(left, _, right):
            return 2 * (_degree(left) + _degree(right))
        case ast.UnaryOp(_, operand):
            return _degree(operand)
        case ast.Call(_, [argument]):
            return 2 * _degree(argument)
    return 0
