"""Relations that the user writes, as an expression or as a function of the table."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.imputers._logic._relations import Relation
from pmi.imputers._plan._formula_terms import evaluated


@dataclass(frozen=True, kw_only=True)
class Rule(Relation):
    """It is the `text` of an expression in the formulas' language, or a `function`."""

    logical: tuple[Hashable, ...] = ()
    """The boolean sources."""

    smooth: bool = False
    is_function: bool = False
    function: Callable[[pd.DataFrame], Any] | None = None
    """It is code, and so is never saved."""

    @property
    def is_smooth(self) -> bool:
        return self.smooth

    @functools.cached_property
    def _parsed(self) -> tuple[str, list[str]]:
        """The code to evaluate, and its name for each source."""
        terms = read_expression(self.text, [str(name) for name in self.sources])
        (reading,) = terms.readings.values()
        return reading.code, [terms.aliases[str(name)] for name in self.sources]

    def _value(self, sources: list[Array]) -> Array:
        pairs = zip(self.sources, sources, strict=True)
        kind = float if self.function is None else bool
        columns = {name: v.astype(kind) if name in self.logical else v for name, v in pairs}
        try:
            if self.function is not None:
                result = self.function(pd.DataFrame(columns))
            else:
                code, names = self._parsed
                result = evaluated(code, dict(zip(names, columns.values(), strict=True)))
            return np.asarray(result, dtype=float if self.is_number else object)
        except PmiError:
            raise
        except Exception as error:
            raise PmiError(
                f"Cannot compute {self.text!r}, for {self.column!r}: {error}. Check the columns' "
                "types."
            ) from error


def read_expression(text: str, columns: list[str]) -> Terms:
    """Parse an expression whose value in a row depends on that row alone."""
    terms = Terms(f"0 + {_formula.expression(text, columns)}", columns)
    readings = list(terms.readings.values())
    if len(readings) != 1 or not readings[0].columns or not readings[0].rowwise:
        raise PmiError(
            f"{text!r} must be one expression in a row's own columns, made of arithmetic, "
            "comparisons and functions such as log and ifelse. For anything else, give a function."
        )
    return terms
