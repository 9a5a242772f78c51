"""What every result object shares: strict JSON, a printed form and a notebook form."""

import abc
import dataclasses
import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def strict_json(value: Any) -> Any:
    """Plain lists, dicts and scalars. JSON has no infinity or NaN, so those become None."""
    if isinstance(value, pd.DataFrame):
        return strict_json(value.reset_index().to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return strict_json(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int) else str(value)


def frozen(values: Any) -> Any:
    """A read-only copy, for the array fields of a frozen dataclass."""
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array


def format_number(value: float, digits: int = 4) -> str:
    """So many significant digits, and every digit before the point up to a billion."""
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def format_share(share: float) -> str:
    """A whole percentage, unless that would be 0% or 100% of some but not all."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


class Result(abc.ABC):
    """A title, a table, and notes that state the method and its assumptions."""

    notes: tuple[str, ...]

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame:
        """The numbers, as a new DataFrame."""

    @abc.abstractmethod
    def _title(self) -> str: ...

    @abc.abstractmethod
    def _fields(self) -> dict[str, Any]: ...

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Everything in the result, as strict JSON: an infinite or undefined number is None."""
        return strict_json({**self._fields(), "notes": self.notes})

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format=format_number, index_names=False)
        table = table if len(self._shown()) else "(no rows)"
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self._title(), "", table, "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format=format_number, escape=True)
        title = html.escape(self._title()).replace("\n", "<br>")
        notes = "<br>".join(html.escape(note) for note in self.notes)
        # The classes stop MathJax from reading a name such as $x$ as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{title}</strong></p>{table}<p><small>{notes}</small></p></div>"
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Table(Result):
    """A result that is one table, such as that of `pmi.anova` or `pmi.predict`."""

    title: str
    m: int
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        return self._table.copy()

    def _title(self) -> str:
        return self.title

    def _fields(self) -> dict[str, Any]:
        return {"title": self.title, "m": self.m, "rows": self._table}
