"""Make Python read and evaluate conditions as R does.

In R, & and | bind more loosely than a comparison, any number but zero is true, and a condition
counts as 0 or 1 in arithmetic.
"""

import ast
import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

# Python's words have the precedence of R's signs.
_WORDS = {"&": "and", "|": "or", "!": "not"}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


def normal_form(tokens: Sequence[str]) -> str:
    """Read an expression with R's precedence."""
    text = " ".join(_WORDS.get(token, token) for token in tokens)
    return spelt_alike(ast.parse(text, mode="eval"))


def spelt_alike(tree: ast.Expression) -> str:
    """Return an expression in a spelling that R's precedence and Python's read alike."""
    return ast.unparse(_Signs().visit(tree))


def is_logical_operation(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def is_condition(node: ast.AST, logical_names: Collection[str]) -> bool:
    """Whether R would give the expression the type `logical`."""
    match node:
        case ast.Name(id=name):
            return name in ("TRUE", "FALSE", *logical_names)
        case ast.Call(ast.Name(id="I"), [inner]):
            return is_condition(inner, logical_names)
        case ast.Call(ast.Name(id="ifelse"), [_, yes, no]):
            return is_condition(yes, logical_names) and is_condition(no, logical_names)
    return isinstance(node, ast.Compare) or is_logical_operation(node)


def evaluable(expression: str, takes_numbers: Callable[[ast.Call], bool]) -> str:
    """Return the code that gives R's value of an expression in normal form."""
    return ast.unparse(_Coercions(takes_numbers).visit(ast.parse(expression, mode="eval")))


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


class _Signs(ast.NodeTransformer):
    """Turn the words back into signs, which apply to whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = [self.visit(operand) for operand in node.values]
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Python would print (a & b) > 0 without its parentheses, which R needs."""
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        sides = [_call("I", side) if is_logical_operation(side) else side for side in sides]
        return ast.Compare(sides[0], node.ops, sides[1:])


class _Coercions(ast.NodeTransformer):
    def __init__(self, takes_numbers: Callable[[ast.Call], bool]) -> None:
        self._takes_numbers = takes_numbers

    def _number(self, node: ast.expr) -> ast.expr:
        may_be_condition = isinstance(node, ast.Compare | ast.Call | ast.Attribute | ast.Subscript)
        is_wrapped = may_be_condition or is_logical_operation(node)
        return _call("_pmi_number", self.visit(node)) if is_wrapped else self.visit(node)

    def _operand(self, parent: ast.expr, node: ast.expr) -> ast.expr:
        if is_logical_operation(parent):
            return _call("_pmi_truth", self.visit(node))
        return self._number(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._operand(node, node.left), node.op, self._operand(node, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._operand(node, node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if (name := _COMPARISONS.get(type(node.ops[0]))) is None:
            return self.generic_visit(node)
        sides = self.visit(node.left), self.visit(node.comparators[0])
        return _call("_pmi_compare", ast.Constant(name), *sides)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not self._takes_numbers(node):
            return self.generic_visit(node)
        keywords = [ast.keyword(word.arg, self._number(word.value)) for word in node.keywords]
        return ast.Call(node.func, [self._number(value) for value in node.args], keywords)


def _is_text(values: Any) -> bool:
    if getattr(values, "dtype", np.dtype(object)).kind in "biuf":
        return False
    return isinstance(next(iter(values), None) if np.ndim(values) else values, str)


def _number(values: Any) -> Any:
    is_boolean = hasattr(values, "dtype") and values.dtype.kind == "b"
    return values.astype(float) if is_boolean else values


def truth(values: Any) -> Any:
    if _is_text(values):
        raise ValueError("Text is neither true nor false. Compare it, as in g == 'yes'.")
    return values.astype(bool) if isinstance(values, pd.Series) else np.asarray(values, dtype=bool)


def _compare(name: str, left: Any, right: Any) -> Any:
    """R would turn a number into text, and order text by the locale's collation."""
    if _is_text(left) != _is_text(right):
        raise ValueError(
            "It compares text with a number. Put a level in quotes if it is text, and only then."
        )
    has_order = any(getattr(getattr(s, "dtype", None), "ordered", False) for s in (left, right))
    if name not in ("eq", "ne") and _is_text(left) and not has_order:
        raise ValueError("That text has no order here. List its levels, as in g == 'b' | g == 'c'.")
    return getattr(operator, name)(left, right)


HELPERS: dict[str, Any] = {"_pmi_number": _number, "_pmi_truth": truth, "_pmi_compare": _compare}
