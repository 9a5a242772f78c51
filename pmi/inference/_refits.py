"""Fit any analysis, a user's function too, to other completions of the same table."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._protocol import Analysis, BoundAnalysis, Fit, FitFailure, Stack, each_imputation
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations
from pmi.imputers._filling import in_dtype
from pmi.imputers._protocol import Unavailable
from pmi.inference import _binding
from pmi.inference._foreign_fits import read_fit
from pmi.inference._term_check import imputed_rows

_MOST_FAILED = 0.1


@dataclass(frozen=True)
class Binder:
    """It binds one `analysis` to any imputations. That is None for a function."""

    bind: Callable[[Contents], BoundAnalysis]
    analysis: Analysis | None

    def __call__(self, contents: Contents) -> BoundAnalysis:
        return self.bind(contents)


def binder(
    analysis: str | Analysis | Callable[[pd.DataFrame], Any], options: Mapping[str, str | None]
) -> Binder:
    if callable(analysis):
        _binding.refuse_options("pmi's own analyses, not to a function", **options)
        return Binder(functools.partial(_Function, analysis), None)
    whole = _binding.as_analysis(analysis, options["family"], options["weights"])
    return Binder(lambda contents: _binding.bind_contents(contents, analysis, **options), whole)


class EstimatesOnly(BoundAnalysis):
    """An analysis that fits single tables, and gives estimates and their covariance alone."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise PmiError("A function gives no scores by row. Use a formula or pmi.analyses.")

    derivatives = row_scores = check_comparable = embedding = _refuse


class _Function(EstimatesOnly):
    def __init__(self, function: Callable[[pd.DataFrame], Any], contents: Contents) -> None:
        super().__init__()
        self.label, self.no_likelihood = "the given function", "a function"
        self._fit_to = lambda i: function(Imputations(contents)[i])
        reference = Imputations(contents.reference or contents)
        first = each_imputation(
            1, lambda i: read_fit(lambda i: function(reference[i]), i), self.label
        )
        self.names, self.dfcom, self.exact_df = first[0].terms, first[0].dfcom, math.inf
        self.reported, self.basis = len(self.names), np.eye(len(self.names))
        self.n, self.m, self.varies = len(contents.table), contents.m, bool(contents.cells)

    def _maximise(self, stack: Stack) -> Fit:
        found = read_fit(self._fit_to, stack[0])
        if set(found.terms) != set(self.names):
            raise FitFailure("the fit has other terms than in the first imputation.")
        order = [found.terms.index(name) for name in self.names]
        return Fit(found.values[order], found.covariance[np.ix_(order, order)], math.nan)


class Refits:
    """Fits of `model` to other cells. A failed one is NaN, and `failure` says why the last did.

    `clipped` is whether any draw had to be held to the range in use.
    """

    def __init__(self, contents: Contents, bind: Binder) -> None:
        self._contents, self._bind = contents, bind
        self.model = bind(contents).for_wald()
        self.clipped, self.failure = False, "an estimate is undefined."

    def cells_of(self, drawn: Sequence[Mapping[Hashable, Array]]) -> dict[Hashable, Cells]:
        """Take, from draws of every missing cell, those that the imputations fill."""
        cells = {}
        for name in (name for name in self._contents.cells if name in drawn[0]):
            column, rows = self._contents.table[name], self._contents.cells[name].rows
            keep = np.searchsorted(np.flatnonzero(column.isna()), rows)
            values = np.concatenate([one[name][keep] for one in drawn])
            cells[name] = Cells(rows, in_dtype(values, column))
        return cells

    def bound(self, cells: Mapping[Hashable, Cells], m: int) -> BoundAnalysis | None:
        """A log or a spline may be undefined at a draw, which is then held to the range in use."""
        contents = self._contents
        for clip in (False, True):
            given = _within_range(cells, contents) if clip else cells
            try:
                model = self._bind(
                    Contents(contents.table, given, m, reference=contents)
                ).for_wald()
                with contextlib.suppress(FitFailure):
                    model._cached_fit((m - 1,))  # The rows are encoded on first use.
            except PmiError as error:
                self.failure = str(error)
                continue
            self.clipped |= clip
            return model if model.names == self.model.names else None
        return None

    def fit(self, model: BoundAnalysis | None, i: int) -> tuple[Array, Array]:
        """Return the named parameters in one table, and their covariance."""
        if model is not None:
            try:
                fit = model._cached_fit((i,))
                return model.basis @ fit.estimates, model.basis @ fit.covariance @ model.basis.T
            except (FitFailure, PmiError) as error:
                self.failure = str(error)
        size = len(self.model.names)
        return np.full(size, np.nan), np.full((size, size), np.nan)

    def fit_each(self, cells: Mapping[Hashable, Cells], m: int) -> tuple[Array, Array]:
        """Return the estimates and the covariances, over m tables."""
        model = self.bound(cells, m)
        estimates, covariances = zip(*(self.fit(model, i) for i in range(m)), strict=True)
        return np.array(estimates), np.array(covariances)

    def fit_complete_rows(self) -> tuple[Array, Array]:
        """Fit the rows in which the analysis has no imputed cell."""
        contents = self._contents
        rows = contents.table[~imputed_rows(contents, self.model)]
        try:
            model = self._bind(Contents(rows, {}, 1, reference=contents)).for_wald()
        except PmiError as error:
            self.failure = str(error)
            return self.fit(None, 0)
        return self.fit(model if model.names == self.model.names else None, 0)

    def check_failures(self, estimates: Array, what: str) -> None:
        """Raise `Unavailable` if so many fits failed that the rest would be a selection."""
        if (failed := np.isnan(estimates[:, 0])).mean() > _MOST_FAILED:
            raise Unavailable(
                f"The analysis cannot be fitted to {failed.sum()} of {len(failed)} {what}: "
                f"{self.failure}"
            )


def _within_range(cells: Mapping[Hashable, Cells], contents: Contents) -> dict[Hashable, Cells]:
    held = dict(cells)
    for name, found in cells.items():
        if is_numeric(found.values):
            imputed = [as_floats(contents.cells[name].values)] if name in contents.cells else []
            used = np.concatenate([as_floats(contents.table[name]), *imputed])
            values = np.clip(as_floats(found.values), np.nanmin(used), np.nanmax(used))
            held[name] = Cells(found.rows, pd.Series(values))
    return held
