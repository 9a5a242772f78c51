"""A formula's predictors, evaluated on bare arrays quickly enough to be redone in every sweep.

Only the span of the columns matters to an imputer, so they are coded however is convenient.
"""

import ast
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pmi._errors import PmiError
from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.analyses._formulas._expressions import CONTEXT
from pmi.analyses._formulas._terms import Terms


@dataclass(frozen=True)
class _Levels:
    values: Any


def _as_levels(values: Any, *_: Any, **__: Any) -> _Levels:
    return _Levels(values)


_NAMESPACE = {**TRANSFORMS, **CONTEXT, "ifelse": np.where}
_NAMESPACE |= dict.fromkeys(("C", "factor", "_pmi_logical"), _as_levels)


class _Factor:
    """One expression. Its first evaluation fixes its levels, knots and centring."""

    def __init__(self, expression: str) -> None:
        tree = ast.parse(expression, mode="eval")
        self._states: list[dict[str, Any]] = []
        for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call)]:
            name = ast.unparse(call.func)
            if getattr(_NAMESPACE.get(name), "__is_stateful_transform__", False):
                extra = {"_state": f"_pmi_states[{len(self._states)}]"}
                if name == "bs":  # A proposal may lie beyond the values seen at first.
                    extra["extrapolation"] = "'extend'"
                call.keywords = [word for word in call.keywords if word.arg not in extra]
                call.keywords += [
                    ast.keyword(k, ast.parse(v, mode="eval").body) for k, v in extra.items()
                ]
                self._states.append({})
        self._source, self._levels = ast.unparse(tree), np.empty(0)

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        if self._source in columns:
            value: Any = columns[self._source]
        else:
            value = eval(
                _compiled(self._source), _NAMESPACE, {**columns, "_pmi_states": self._states}
            )
        if isinstance(value, Mapping):
            value = np.column_stack(list(value.values()))
        values = np.asarray(value.values if isinstance(value, _Levels) else value)
        if not isinstance(value, _Levels) and values.dtype.kind in "biuf":
            return values.astype(float, copy=False).reshape(len(values), -1)
        if not len(self._levels):
            self._levels = np.array(list(dict.fromkeys(values.tolist())), dtype=values.dtype)
        return (values[:, None] == self._levels) * 1.0


class LiveDesign:
    """`sample` holds plausible values of every column. It makes the design orthogonal there."""

    def __init__(self, terms: Terms, sample: Mapping[str, Array], n: int) -> None:
        if not all(reading.rowwise for reading in terms.readings.values()):
            raise PmiError(
                f"A term of {terms.text!r} reads a whole column at once, so a row has no "
                "likelihood of its own. Use center() or scale(), or write in the constant."
            )
        self._aliases = terms.aliases
        self._factors = {factor.expr: _Factor(factor.expr) for factor in terms.readings}
        products = [[f.expr for f in term.factors if f.expr != "1"] for term in terms.formula]
        self._offsets = [p[0] for p in products if p and p[0].startswith("offset(")]
        self._products = [p for p in products if not p or p[0] not in self._offsets]
        try:
            raw, offset = self._raw(sample, n)
        except Exception as error:
            raise PmiError(
                f"Cannot evaluate {terms.text!r}: {terms.restore(error)}. Check the columns' types."
            ) from error
        if not np.isfinite(raw).all() or not np.isfinite(offset).all() or not raw.any():
            raise PmiError(
                f"{terms.text!r} is undefined at some observed values, or is empty. Mend it."
            )
        kept = np.delete(np.arange(raw.shape[1]), dependent_columns(raw))
        self._rotation = np.zeros((raw.shape[1], len(kept)))
        root = np.linalg.qr(raw[:, kept], mode="r")
        self._rotation[kept] = np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(n)
        self.size = len(kept)

    def _raw(self, columns: Mapping[str, Array], n: int) -> tuple[Array, Array]:
        named = {self._aliases[name]: values for name, values in columns.items()}
        with np.errstate(all="ignore"):
            values = {text: factor(named) for text, factor in self._factors.items()}
            blocks = []
            for product in self._products:
                block = values[product[0]] if product else np.ones((n, 1))
                for text in product[1:]:
                    block = (block[:, :, None] * values[text][:, None, :]).reshape(n, -1)
                blocks.append(block)
            return np.hstack(blocks), sum(
                (values[text][:, 0] for text in self._offsets), np.zeros(n)
            )

    def __call__(self, columns: Mapping[str, Array], n: int) -> tuple[Array, Array]:
        """The matrix and the offset. A row where a term is undefined holds NaN."""
        raw, offset = self._raw(columns, n)
        with np.errstate(all="ignore"):
            return raw @ self._rotation, offset


@functools.cache
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")
