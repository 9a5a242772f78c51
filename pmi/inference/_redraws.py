"""An analysis fitted to hundreds of fresh completions, and to tables replicated beside them.

Draws are fitted a few at a time, so the memory does not grow with their number.
"""

import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._errors import PmiError, PmiWarning, check_count, listing
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis, FitFailure
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.imputers._filling import in_dtype
from pmi.imputers._fitted import BATCHES, Fitted, Source
from pmi.imputers._protocol import Draw, Unavailable
from pmi.inference._refits import Binder
from pmi.inference._term_check import derived_columns
from pmi.rules._influence import InfluenceSums

DRAWS = 400
_CELLS_AT_ONCE = 4_000_000
# With more failures than this, the fits that are left would be a selection.
_MOST_FAILED = 0.1


@dataclass(frozen=True)
class Redraws:
    """`completed` and `replicated` are (draws, h), in the named parameters. A failed fit is NaN.

    A string in place of an array says why it could not be had.
    """

    completed: Array
    within: Array
    replicated: Array | str
    influences: Array | str
    """(batches, units, reported parameters)."""

    clipped: bool

    @property
    def between(self) -> Array:
        return np.atleast_2d(np.cov(self.completed[np.isfinite(self.completed[:, 0])].T))


def check_draws(draws: int | None) -> int:
    return DRAWS if draws is None else check_count("draws", draws, 10 * BATCHES)


def redraw(
    contents: Contents,
    fitted: Fitted,
    bind: Binder,
    count: int,
    rng: np.random.Generator,
    *,
    replicates: bool,
) -> Redraws:
    """Raises `Unavailable` if not even the completed tables can be fitted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmiWarning)  # A simulated table is not the user's to mend.
        return _Run(contents, fitted, bind, rng, replicates).over(fitted.batches(count))


def check_not_derived(contents: Contents, model: BoundAnalysis) -> None:
    parts, everything = model.parts(), contents.provenance.derived
    if derived := list(everything if parts is None else derived_columns(contents, parts)):
        raise Unavailable(
            f"{listing(derived)} was made by assign, and cannot be computed for other draws. "
            "Write it in the formula instead."
        )


def _check_failures(estimates: Array, what: str, reason: str) -> None:
    if (failed := np.isnan(estimates[:, 0])).mean() > _MOST_FAILED:
        raise Unavailable(
            f"The analysis cannot be fitted to {failed.sum()} of {len(failed)} {what}: {reason}"
        )


class _Run:
    def __init__(
        self,
        contents: Contents,
        fitted: Fitted,
        bind: Binder,
        rng: np.random.Generator,
        replicates: bool,
    ) -> None:
        self._contents, self._fitted, self._bind, self._rng = contents, fitted, bind, rng
        self._model = bind(contents).for_wald()
        check_not_derived(contents, self._model)
        self._clipped, self._failure = False, ""
        self._no_replicates = None if replicates else "Not asked for."
        self._no_influences: str | None = None
        try:
            self._units = common_units(self._model, fitted)
        except Unavailable as reason:
            self._no_influences = str(reason)

    def over(self, batches: Sequence[Sequence[Draw]]) -> Redraws:
        completed, covariances, replicated = [], [], []
        influences = [InfluenceSums() for _ in batches]
        size = max(1, _CELLS_AT_ONCE // self._fitted.table.size)
        for chunk in itertools.batched(self._walk(batches, influences), size):
            cells = [source.draw_missing(draw, self._rng) for draw, source, _ in chunk]
            model = self._bound(self._completed(cells), len(chunk))
            for i, (draw, source, sums) in enumerate(chunk):
                estimates, covariance = self._fit(model, i)
                completed.append(estimates)
                if covariance is not None and model is not None:
                    covariances.append(covariance)
                    self._add_influence(sums, model, i, source, draw)
            replicated += self._replicated([draw for draw, _, _ in chunk])
        _check_failures(np.array(completed), "completed tables", self._failure)
        if min(sums.count for sums in influences) < 2 and not self._no_influences:
            self._no_influences = "The analysis cannot be fitted to a whole stretch of the draws."
        if self._no_replicates is None:
            try:
                _check_failures(np.array(replicated), "replicated tables", self._failure)
            except Unavailable as reason:
                self._no_replicates = str(reason)
        return Redraws(
            np.array(completed),
            np.mean(covariances, axis=0),
            self._no_replicates or np.array(replicated),
            self._no_influences or np.array([sums.total(self._units) for sums in influences]),
            self._clipped,
        )

    def _walk(
        self, batches: Sequence[Sequence[Draw]], influences: Sequence[InfluenceSums]
    ) -> Iterator[tuple[Draw, Source, InfluenceSums]]:
        for batch, sums in zip(batches, influences, strict=True):
            source = self._fitted.source(self._rng)
            yield from ((draw, source, sums) for draw in batch)

    def _completed(self, drawn: list[dict[Hashable, Array]]) -> dict[Hashable, Cells]:
        cells = {}
        for name in (name for name in self._fitted.table if name in self._contents.cells):
            column, rows = self._contents.table[name], self._contents.cells[name].rows
            keep = np.searchsorted(np.flatnonzero(column.isna()), rows)
            values = np.concatenate([one[name][keep] for one in drawn])
            cells[name] = Cells(rows, in_dtype(values, column))
        return cells

    def _replicated(self, draws: Sequence[Draw]) -> list[Array]:
        if self._no_replicates:
            return []
        try:
            tables = pd.concat([self._fitted.model.replicate(draw, self._rng) for draw in draws])
        except Unavailable as reason:
            self._no_replicates = str(reason)
            return []
        cells, rows = {}, np.arange(len(self._contents.table))
        for name in self._fitted.table:
            column, values = self._contents.table[name], tables[name].reset_index(drop=True)
            if name in self._contents.cells:
                cells[name] = Cells(rows, in_dtype(values.to_numpy(), column))
            elif not values.iloc[: len(rows)].equals(column.reset_index(drop=True)):
                cells[name] = Cells(rows, values)
        model = self._bound(cells, len(draws))
        return [self._fit(model, i)[0] for i in range(len(draws))]

    def _bound(self, cells: dict[Hashable, Cells], m: int) -> BoundAnalysis | None:
        """A log or a spline may be undefined at a draw, which is then held to the range in use."""
        contents = self._contents
        for clip in (False, True):
            given = _within_range(cells, contents) if clip else cells
            try:
                model = self._bind(
                    Contents(contents.table, given, m, reference=contents)
                ).for_wald()
                self._fit(model, m - 1, strict=True)  # The rows are encoded on first use.
            except PmiError as error:
                self._failure = str(error)
                continue
            self._clipped |= clip
            return model if model.names == self._model.names else None
        return None

    def _fit(
        self, model: BoundAnalysis | None, i: int, *, strict: bool = False
    ) -> tuple[Array, Array | None]:
        if model is not None:
            try:
                fit = model._cached_fit((i,))
                return model.basis @ fit.estimates, model.basis @ fit.covariance @ model.basis.T
            except (FitFailure, PmiError) as error:
                if strict and isinstance(error, PmiError):
                    raise
                self._failure = str(error)
        return np.full(len(self._model.names), np.nan), None

    def _add_influence(
        self, sums: InfluenceSums, model: BoundAnalysis, i: int, source: Source, draw: Draw
    ) -> None:
        if self._no_influences:
            return
        shown, estimates = model.basis[: model.reported], model._cached_fit((i,)).estimates
        try:
            scores, weights = model.row_scores(estimates, i), source.log_likelihood(draw)
        except (Unavailable, PmiError) as reason:
            self._no_influences = str(reason)
            return
        sums.add(scores @ (shown @ model.sandwich_bread((i,))).T, shown @ estimates, weights)


def common_units(model: BoundAnalysis, fitted: Fitted) -> Array | None:
    """The coarser of the analysis's clusters and the imputer's, or None for the rows."""
    if model.n != len(fitted.table):
        raise Unavailable("A row stands for several units. Give each a row of its own.")
    given = [units for units in (model.units(), fitted.clusters) if units is not None]
    for units in given:
        if all(pd.Series(units).groupby(other).nunique().max() == 1 for other in given):
            if units.max() < model.reported:
                raise Unavailable(
                    f"The analysis has {model.reported} coefficients for {units.max() + 1} "
                    "clusters, as with their fixed effects, so resampling them shows no variance."
                )
            return units
    if given:
        raise Unavailable("The clusters of the analysis cross those of the imputer.")
    return None


def _within_range(cells: Mapping[Hashable, Cells], contents: Contents) -> dict[Hashable, Cells]:
    held = dict(cells)
    for name, found in cells.items():
        if is_numeric(found.values):
            imputed = [as_floats(contents.cells[name].values)] if name in contents.cells else []
            used = np.concatenate([as_floats(contents.table[name]), *imputed])
            values = np.clip(as_floats(found.values), np.nanmin(used), np.nanmax(used))
            held[name] = Cells(found.rows, pd.Series(values))
    return held
