"""What the user asked for, as the planners read it."""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.data._columns import check_columns
from pmi.imputers._logic._logic import Logic

type Slopes = Sequence[Hashable] | Mapping[Hashable, Sequence[Hashable]]


@dataclass(frozen=True)
class Analysed:
    """A regression that the imputations must suit."""

    formula: str
    family: str = "gaussian"
    weights: str | None = None

    def __str__(self) -> str:
        weighted = "" if self.weights is None else f", weighted by {self.weights}"
        return f"{self.formula} ({self.family}{weighted})"


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are those of `Latent`, `Multilevel` and `impute`."""

    copula: bool | Sequence[Hashable] | None = None
    transform: Mapping[Hashable, str] = field(default_factory=dict)
    bounds: Mapping[Hashable, tuple[float, float]] = field(default_factory=dict)
    curves: bool = True
    predictors: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)
    cluster: Hashable = None
    slopes: Slopes = ()
    analyses: Sequence[Analysed] = ()
    by: Hashable = None
    shifted: Sequence[Hashable] = ()
    """The columns that `delta` names."""

    focus: Sequence[Hashable] = ()
    """The columns of an analysis that has no factor. Their links are kept, and may be curved."""

    or_simpler: bool = False
    """Whether a table that the categorical or the normal model suits gets that one."""

    left: dict[Hashable, Array] = field(default_factory=dict)
    """By column, the rows whose missing cells are not wanted."""

    logic: Logic = field(default_factory=Logic)
    constrained: Sequence[Hashable] = ()
    """The columns with missing cells of which the logic knows something."""

    plain: Sequence[Hashable] = ()
    """The columns that are normal on their scale, with no limits."""

    @property
    def named_columns(self) -> list[Hashable]:
        """The columns that an option describes, and that must therefore be modelled."""
        slopes = self.slopes.values() if isinstance(self.slopes, Mapping) else ()
        varying = [*self.slopes, *(name for names in slopes for name in names)]
        linked = [*self.predictors, *(name for names in self.predictors.values() for name in names)]
        return [*self.listed, *self.transform, *self.bounds, *varying, *linked, *self.shifted]

    def analysed_columns(self, table: pd.DataFrame) -> list[Hashable]:
        labels = {str(label): label for label in table}
        named = set(map(str, self.focus))
        for analysis in self.analyses:
            sides = _formula.split(analysis.formula, labels)
            weights = _formula.expression(analysis.weights, labels) if analysis.weights else ""
            tokens = _formula.tokenise(f"{sides.response} {sides.predictors} {weights}", labels)
            named |= {token.strip("`") for token, _ in tokens}
        return [label for text, label in labels.items() if text in named]

    def unlinked(self, table: pd.DataFrame) -> list[tuple[Hashable, Hashable]]:
        """Return the pairs of columns that `predictors` keeps apart. Either may name the other."""
        for name, own in self.predictors.items():
            check_columns([name, *own], table.columns, "predictors")
            if self.by is None and not table[name].hasnans:
                raise PmiError(f"predictors names {name!r}, which has no missing cell. Remove it.")
        return [
            (name, other)
            for name, own in self.predictors.items()
            for other in table
            if other not in (name, *own) and name not in self.predictors.get(other, ())
        ]

    def in_rows(self, rows: Array) -> "Request":
        return dataclasses.replace(self, left={n: mask[rows] for n, mask in self.left.items()})

    @property
    def listed(self) -> Sequence[Hashable]:
        """The columns that `copula` names."""
        return () if isinstance(self.copula, bool | None) else self.copula

    def check_named(self, table: pd.DataFrame, names: Sequence[Hashable]) -> None:
        """A transform or a copula may be asked only for the columns that get a margin."""
        for option, given in {"copula": self.listed, "transform": self.transform}.items():
            check_columns(given, table.columns, option)
            # In one of several groups, a column may well be complete.
            if self.by is None and (others := [name for name in given if name not in names]):
                raise PmiError(
                    f"{option} names {listing(others)}, which has no missing cell or is the "
                    "analysis's response, and so enters as it is. Remove it."
                )


def read_bounds(name: Hashable, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low = -math.inf if pair[0] is None else pair[0]
        high = math.inf if pair[1] is None else pair[1]
        if all(isinstance(side, numbers.Real) for side in (low, high)) and low < high:
            return float(low), float(high)
    raise PmiError(f"The bounds of {name!r} must be (low, high), such as (0, None), not {pair!r}.")
