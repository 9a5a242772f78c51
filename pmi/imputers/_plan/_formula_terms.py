"""A formula's predictors, evaluated on bare arrays quickly enough to be redone in every sweep.

Only the span of the columns matters to an imputer, so they are coded however is convenient.
"""

import ast
import dataclasses
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pmi._errors import PmiError
from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.analyses._formulas._conditions import truth
from pmi.analyses._formulas._expressions import CONTEXT
from pmi.analyses._formulas._terms import Terms
from pmi.data._columns import as_floats, is_numeric
from pmi.imputers._plan._predictors import Given


@dataclass(frozen=True)
class _Levels:
    values: Any


def _as_levels(values: Any, *_: Any, **__: Any) -> _Levels:
    return _Levels(values)


_NAMESPACE = {
    **TRANSFORMS,
    **CONTEXT,
    "ifelse": lambda test, yes, no: np.where(truth(test), yes, no),
}
_NAMESPACE |= dict.fromkeys(("C", "factor", "_pmi_logical"), _as_levels)


def as_array(column: pd.Series | Array) -> Array:
    """Return a column as floats, or as objects if it holds categories."""
    if not isinstance(column, pd.Series):
        return column
    return as_floats(column) if is_numeric(column) else column.to_numpy(dtype=object, na_value=None)


class _Expression:
    """One factor of a formula. Its first use fills `state` with levels, knots and centring."""

    def __init__(self, text: str, state: dict[Any, Any]) -> None:
        tree = ast.parse(text, mode="eval")
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for number, call in enumerate(calls):
            name = ast.unparse(call.func)
            if getattr(_NAMESPACE.get(name), "__is_stateful_transform__", False):
                state.setdefault(number, {})
                extra = {"_state": f"_pmi_state[{number}]"}
                if name == "bs":  # A proposal may lie beyond the values seen at first.
                    extra["extrapolation"] = "'extend'"
                call.keywords = [word for word in call.keywords if word.arg not in extra]
                for keyword, source in extra.items():
                    call.keywords.append(ast.keyword(keyword, ast.parse(source, mode="eval").body))
        self._source = ast.unparse(tree)
        self._state = state

    def __call__(self, columns: dict[str, Array]) -> Array:
        if self._source in columns:
            value: Any = columns[self._source]
        else:
            names = {**columns, "_pmi_state": self._state}
            value = eval(_compiled(self._source), _NAMESPACE, names)
        if isinstance(value, dict):
            value = np.column_stack(list(value.values()))
        values = np.asarray(value.values if isinstance(value, _Levels) else value)
        if not isinstance(value, _Levels) and values.dtype.kind in "biuf":
            return values.astype(float, copy=False).reshape(len(values), -1)
        if "levels" not in self._state:
            self._state["levels"] = tuple(dict.fromkeys(values.tolist()))
        return (values[:, None] == np.array(self._state["levels"], dtype=values.dtype)) * 1.0


def evaluated(code: str, columns: dict[str, Any]) -> Any:
    """Return the value of a row-wise expression that learns nothing from the data."""
    value = eval(_compiled(code), _NAMESPACE, columns)
    return value.values if isinstance(value, _Levels) else value


@functools.cache
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")


class _Evaluator:
    def __init__(self, plan: "FormulaTerms") -> None:
        text, columns, states = plan.text, plan.columns, plan.states
        self._logical = plan.logical
        factors = [str(label) for label in plan.logical if plan.logical_as_levels]
        self.terms = Terms(text, [str(label) for label in columns], factors)
        # This also keeps a formula from a file to the functions that formulas are known to have.
        if not all(reading.rowwise for reading in self.terms.readings.values()):
            raise PmiError(
                f"A term of {text!r} reads a whole column at once, so a row has no "
                "likelihood of its own. Use center() or scale(), or write in the constant."
            )
        self._labels = {self.terms.aliases[str(label)]: label for label in columns}
        self._expressions = {
            factor.expr: _Expression(factor.expr, states.setdefault(number, {}))
            for number, factor in enumerate(self.terms.readings)
        }
        products = [[f.expr for f in term.factors if f.expr != "1"] for term in self.terms.formula]
        self._offsets = [p[0] for p in products if p and p[0].startswith("offset(")]
        self._products = [p for p in products if not p or p[0] not in self._offsets]

    def __call__(self, given: Given, rows: int) -> tuple[Array, Array]:
        """Return every product of the factors' columns, and the offset."""
        named = {}
        for alias, label in self._labels.items():
            column = as_array(given[label])
            named[alias] = column.astype(float) if label in self._logical else column
        with np.errstate(all="ignore"):
            values = {text: expression(named) for text, expression in self._expressions.items()}
            blocks = []
            for product in self._products:
                block = values[product[0]] if product else np.ones((rows, 1))
                for text in product[1:]:
                    block = (block[:, :, None] * values[text][:, None, :]).reshape(rows, -1)
                blocks.append(block)
            offset = sum((values[text][:, 0] for text in self._offsets), np.zeros(rows))
        return np.hstack(blocks), offset


@dataclass(frozen=True, eq=False)
class FormulaTerms:
    """The right side of a formula, in a basis that was orthogonal when it was planned."""

    text: str
    columns: tuple[Hashable, ...]
    logical: tuple[Hashable, ...]
    """The boolean columns, which are 0 and 1 in arithmetic."""

    states: dict[int, Any]
    """For each of the formula's factors: its levels, knots and centring."""

    rotation: Array
    logical_as_levels: bool = False
    """Whether a boolean column by itself is a factor, so that x:flag has two slopes."""

    @classmethod
    def fitted(
        cls, text: str, sample: pd.DataFrame, *, logical_as_levels: bool = False
    ) -> "FormulaTerms":
        """`sample` holds plausible values of the columns that the formula uses."""
        logical = tuple(name for name in sample if sample[name].dtype.kind == "b")
        terms = cls(text, tuple(sample), logical, {}, np.empty(0), logical_as_levels)
        rows = len(sample)
        evaluator = terms._evaluator
        try:
            raw, offset = evaluator(sample, rows)
        except Exception as error:
            raise PmiError(
                f"Cannot evaluate {text!r}: {evaluator.terms.restore(error)}. "
                "Check the columns' types."
            ) from error
        if not np.isfinite(raw).all() or not np.isfinite(offset).all() or not raw.any():
            raise PmiError(f"{text!r} is undefined at some observed values, or is empty. Mend it.")
        kept = np.delete(np.arange(raw.shape[1]), dependent_columns(raw))
        root = np.linalg.qr(raw[:, kept], mode="r")
        rotation = np.zeros((raw.shape[1], len(kept)))
        rotation[kept] = np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(rows)
        return dataclasses.replace(terms, rotation=rotation)

    def without_intercept(self) -> "FormulaTerms":
        return dataclasses.replace(self, rotation=self.rotation[:, 1:])

    @property
    def names(self) -> list[str]:
        return [f"term {j + 1}" for j in range(self.rotation.shape[1])]

    @functools.cached_property
    def _evaluator(self) -> _Evaluator:
        return _Evaluator(self)

    def with_offset(self, given: Given) -> tuple[Array, Array]:
        """Return the matrix and the offset. A row where a term is undefined holds NaN."""
        raw, offset = self._evaluator(given, len(given[next(iter(given))]))
        with np.errstate(all="ignore"):
            return raw @ self.rotation, offset

    def matrix(self, given: Given) -> Array:
        return self.with_offset(given)[0]
