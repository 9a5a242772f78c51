"""What the multinomial and ordinal models share: a response whose values are levels."""

import functools
from typing import Any

import numpy as np

from pmi._errors import PmiError, counted, listing
from pmi._typing import Array
from pmi.analyses._formulas._design import Design
from pmi.analyses._formulas._encoder import Encoder
from pmi.analyses._formulas._formula import Sides
from pmi.analyses._protocol import Fit, FitFailure, Stack
from pmi.analyses._row_likelihood import Rowwise
from pmi.data._contents import Contents

_CONTINUOUS = "If the response was imputed on a continuous scale, impute it as a category."


class Categorical(Rowwise):
    """`Rows.y` has an indicator for each of the `levels`."""

    def __init__(self, contents: Contents, sides: Sides, weights: str | None, family: str) -> None:
        response = Encoder.of_expression(contents, sides.response)
        numeric = response.levels() is None
        if len(response.names) != (1 if numeric else len(response.levels() or ())):
            raise PmiError(f"The response {sides.response} must be one column of levels.")
        as_levels = Sides(f"C({sides.response})", sides.predictors) if numeric else sides
        super().__init__(Design(contents, as_levels, weights=weights), family)
        self.label = f"{sides.response} ~ {sides.predictors} ({family})"
        self._name_for_impute(f"{sides.response} ~ {sides.predictors}", family)
        self.response = sides.response
        self.levels = tuple(map(level_name, self.design.response.levels() or ()))
        if len(self.levels) < 2:
            raise PmiError(
                f"The response {sides.response} is {listing(self.levels)} in every row, but the "
                "model needs two levels or more. Check the response."
            )

    def _name_parameters(self, names: list[str]) -> None:
        self.names, self.reported, self.dfcom = tuple(names), len(names), self.n - len(names)
        if self.dfcom <= 0:
            raise PmiError(
                f"{self.label} has {counted(len(self.levels), 'level')} and so "
                f"{counted(len(names), 'parameter')}, but there are only {counted(self.n, 'row')}. "
                f"Merge levels or drop terms. {_CONTINUOUS}"
            )

    @functools.cached_property
    def _counts(self) -> Array:
        """(m, levels): the rows at each level."""
        own = [self.design.own(i).y.sum(axis=0) for i in range(self.m)]
        return self.design.shared.y.sum(axis=0) + np.array(own)

    def _maximise(self, stack: Stack) -> Fit:
        if len(absent := np.flatnonzero(self._counts[list(stack)].sum(axis=0) == 0)):
            raise FitFailure(
                f"{self.response} is never {listing([self.levels[k] for k in absent], 3)}. "
                f"Merge rare levels. {_CONTINUOUS}"
            )
        return super()._maximise(stack)


def level_name(level: Any) -> str:
    """2 and 2.0 have one name, since a hole turns a column of whole numbers into floats."""
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if whole else level)
