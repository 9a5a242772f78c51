"""The meaning that a formula had for the release that wrote format 1.

That release read terms by formulaic's rules, and conditions by Python's. A stored posterior
belongs to the model that was fitted, so its formula is rewritten to keep that meaning.
"""

import ast
import re
from collections.abc import Collection

from formulaic import Formula

from pmi.analyses._formulas import _conditions, _formula
from pmi.analyses._multilevel._mixed_formula import has_random_terms, separate


def as_it_was_read(formula: str, columns: Collection[str]) -> str:
    sides = _formula.split(formula, columns)
    is_mixed = has_random_terms(formula)
    fixed, random = separate(sides.predictors) if is_mixed else (sides.predictors, [])
    # formulaic never saw the names that need quoting, and so does not here.
    quoted: dict[str, str] = {}
    aliased = "".join(
        quoted.setdefault(token, f"_pmi_{len(quoted)}_") if token.startswith("`") else token
        for token, _ in _formula.tokenise(fixed, columns)
    )
    terms = [":".join(_factor(factor.expr) for factor in term.factors) for term in Formula(aliased)]
    text = " + ".join(["0", *terms])
    text = re.sub(r"_pmi_(\d+)_", lambda match: list(quoted)[int(match[1])], text)
    return f"{sides.response} ~ {' + '.join([text, *map(str, random)])}"


def _factor(expression: str) -> str:
    if expression == "1":
        return expression
    tree = _PythonsRules().visit(ast.parse(expression, mode="eval"))
    return f"{{{_conditions.spelt_alike(tree)}}}"


def _is_boolean(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _is_boolean(node.left) and _is_boolean(node.right)
    return _conditions.is_condition(node, ())


class _PythonsRules(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        is_or = isinstance(node.op, ast.Add) and _is_boolean(left) and _is_boolean(right)
        return ast.BinOp(left, ast.BitOr() if is_or else node.op, right)
