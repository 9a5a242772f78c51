"""What the user asked for, as the planners read it."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pmi._errors import PmiError, listing
from pmi.data._columns import check_columns

type Slopes = Sequence[Hashable] | Mapping[Hashable, Sequence[Hashable]]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are those of `Latent`, `Multilevel` and `impute`."""

    copula: bool | Sequence[Hashable] | None = None
    transform: Mapping[Hashable, str] = field(default_factory=dict)
    bounds: Mapping[Hashable, tuple[float, float]] = field(default_factory=dict)
    cluster: Hashable = None
    slopes: Slopes = ()
    analysis: str | None = None
    family: str = "gaussian"

    @property
    def listed(self) -> Sequence[Hashable]:
        """The columns that `copula` names."""
        return () if isinstance(self.copula, bool | None) else self.copula

    def check_named(self, table: pd.DataFrame, names: Sequence[Hashable]) -> None:
        """A transform or a copula may be asked only for the columns that get a margin."""
        for option, given in {"copula": self.listed, "transform": self.transform}.items():
            check_columns(given, table.columns, option)
            if others := [name for name in given if name not in names]:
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
