"""The choices that make a plan: the columns' order, their margins, and their coding."""

from collections.abc import Collection, Hashable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels
from pmi.imputers._plan._margins import Margin, Numeric
from pmi.imputers._plan._predictors import Indicators, Logarithm, Number, Predictor
from pmi.imputers._planning import _margin_choice
from pmi.imputers._planning._priors import ROWS_PER_COEFFICIENT
from pmi.imputers._planning._request import Request
from pmi.imputers._planning._rough_fit import ColumnFits, is_skewed, log_of

_MANY_LEVELS = 20
_ROWS_PER_STAGE = 50


class Choices(Protocol):
    """Today's, or those that a file of format 1 was made with."""

    adaptive: bool
    """Whether priors adapt, and a coarse column may enter later regressions by its value."""

    def __init__(self, request: Request) -> None: ...

    def order(self, table: pd.DataFrame) -> list[Hashable]:
        """Return the columns in the order of their regressions."""

    def margins(
        self, table: pd.DataFrame, names: Sequence[Hashable], linear: Collection[Hashable] = ()
    ) -> tuple[Margin, ...]:
        """The `linear` columns get a copula only if it is asked for."""

    def predictors(self, complete: pd.DataFrame) -> tuple[Predictor, ...]: ...


class CurrentChoices:
    adaptive = True

    def __init__(self, request: Request) -> None:
        self._request = request

    def order(self, table: pd.DataFrame) -> list[Hashable]:
        """The most incomplete come last, where their missing cells integrate out.

        After them come columns of many levels, which would give every later one many coefficients.
        """

        def lateness(name: Hashable) -> tuple[bool, int]:
            column = table[name]
            is_ordered = is_numeric(column) or getattr(column.dtype, "ordered", False)
            return not is_ordered and column.nunique() > _MANY_LEVELS, column.isna().sum()

        return sorted(table, key=lateness)

    def margins(
        self, table: pd.DataFrame, names: Sequence[Hashable], linear: Collection[Hashable] = ()
    ) -> tuple[Margin, ...]:
        request, fits = self._request, ColumnFits(table)

        def choose(position: int, may_be_determined: bool) -> Margin:
            name = names[position]
            column, earlier = table[name], set(table).difference(names[position:])
            copula = (
                None if request.copula is None and name not in linear else name in request.listed
            )
            if request.copula is True:
                copula = is_numeric(column) and column.nunique() > 2
            options = request.transform.get(name), request.bounds.get(name), copula
            if name in request.plain and is_numeric(column):
                return _margin_choice.plain(column, fits, request.transform.get(name))
            margin = _margin_choice.choose(column, fits, earlier, may_be_determined, *options)
            if request.cluster is not None:  # Each stage would need random effects of its own.
                return margin
            least_rows = max(_ROWS_PER_STAGE, ROWS_PER_COEFFICIENT * table.shape[1])
            return _margin_choice.in_stages(margin, column, least_rows)

        # A relation that determines a column is lost if another column in it gets a learned scale.
        margins = [choose(position, True) for position in range(len(names))]
        flexible = {m.column for m in margins if isinstance(m, Numeric) and m.knots}
        return tuple(
            choose(position, False) if fits.rests_on(margin, flexible) else margin
            for position, margin in enumerate(margins)
        )

    def predictors(self, complete: pd.DataFrame) -> tuple[Predictor, ...]:
        """A skewed column enters on the log scale as well.

        A latent is then free to follow its log, where a straight line would send imputations far
        out in the tail.
        """
        logs = []
        for name, column in complete.items():
            if is_skewed(column):
                log, values = log_of(column), as_floats(column)
                logged = log.forward(values)
                logs.append(Logarithm(name, log, values.min(), logged.mean(), logged.std()))
        return *linear_predictors(complete, commonest_first=True), *logs


def linear_predictors(
    complete: pd.DataFrame, *, commonest_first: bool = False
) -> tuple[Predictor, ...]:
    """Standardise each number, and centre the indicators of each categorical column.

    The first level has no indicator. Shrinkage draws the others toward it.
    """
    predictors: list[Predictor] = []
    for name, column in complete.items():
        if is_numeric(column):
            values = as_floats(column)
            # Measuring from a value first makes a constant column exactly zero.
            deviations = values - values[0]
            predictors.append(Number(name, values[0] + deviations.mean(), deviations.std() or 1.0))
        else:
            levels = observed_levels(column)
            shares = np.bincount(level_codes(column, levels)) / len(column)
            order = np.argsort(-shares * commonest_first, kind="stable")
            predictors.append(Indicators(name, tuple(levels[order]), tuple(shares[order][1:])))
    return tuple(predictors)
