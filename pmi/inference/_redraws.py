"""An analysis fitted to hundreds of fresh completions, and to tables replicated beside them.

Draws are fitted a few at a time, so the memory does not grow with their number.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._errors import PmiError, PmiWarning, check_count, listing
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._cells import Cells
from pmi.data._contents import Contents
from pmi.imputers._filling import in_dtype
from pmi.imputers._fitted import BATCHES, Fitted, Source
from pmi.imputers._protocol import Draw, Unavailable
from pmi.inference._refits import Binder, Refits
from pmi.inference._term_check import derived_columns
from pmi.rules._influence import Influences, InfluenceSums

DRAWS = 400
_CELLS_AT_ONCE = 4_000_000
_MOST_ROWS_KEPT = 10_000


@dataclass(frozen=True)
class Redraws:
    """`completed` and `replicated` are (draws, h), in the named parameters. A failed fit is NaN.

    A string in place of a result says why it could not be had.
    """

    completed: Array
    within: Array
    replicated: Array | str
    influences: Influences | str
    clipped: bool
    log_likelihoods: Array | None
    """Over (draw, row), if they are few enough to keep and every draw has them."""

    @property
    def fitted(self) -> Array:
        """The rows of `completed` whose fits did not fail."""
        return self.completed[np.isfinite(self.completed[:, 0])]

    @property
    def between(self) -> Array:
        return np.atleast_2d(np.cov(self.fitted.T))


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


class _Run:
    def __init__(
        self,
        contents: Contents,
        fitted: Fitted,
        bind: Binder,
        rng: np.random.Generator,
        replicates: bool,
    ) -> None:
        self._contents, self._fitted, self._rng = contents, fitted, rng
        self._refits = Refits(contents, bind)
        check_not_derived(contents, self._refits.model)
        self._no_replicates = None if replicates else "Not asked for."
        self._no_influences: str | None = None
        self._kept: list[Array] = []
        try:
            self._units = common_units(self._refits.model, fitted)
        except Unavailable as reason:
            self._units, self._no_influences = None, str(reason)

    def over(self, batches: Sequence[Sequence[Draw]]) -> Redraws:
        refits = self._refits
        completed, covariances, replicated = [], [], []
        influences = [InfluenceSums(self._units) for _ in batches]
        size = max(1, _CELLS_AT_ONCE // self._fitted.table.size)
        for chunk in itertools.batched(self._walk(batches, influences), size):
            cells = [source.draw_missing(draw, self._rng) for draw, source, _ in chunk]
            model = refits.bound(refits.cells_of(cells), len(chunk))
            for i, (draw, source, sums) in enumerate(chunk):
                estimates, covariance = refits.fit(model, i)
                completed.append(estimates)
                if model is not None and not np.isnan(estimates[0]):
                    covariances.append(covariance)
                    self._add_influence(sums, model, i, source, draw)
            replicated += self._replicated([draw for draw, _, _ in chunk])
        refits.check_failures(np.array(completed), "completed tables")
        if min(sums.count for sums in influences) < 2 and not self._no_influences:
            self._no_influences = "The analysis cannot be fitted to a whole stretch of the draws."
        if self._no_replicates is None:
            try:
                refits.check_failures(np.array(replicated), "replicated tables")
            except Unavailable as reason:
                self._no_replicates = str(reason)
        return Redraws(
            np.array(completed),
            np.mean(covariances, axis=0),
            self._no_replicates or np.array(replicated),
            self._no_influences or Influences.of(influences),
            refits.clipped,
            np.array(self._kept) if len(self._kept) == len(completed) else None,
        )

    def _walk(
        self, batches: Sequence[Sequence[Draw]], influences: Sequence[InfluenceSums]
    ) -> Iterator[tuple[Draw, Source, InfluenceSums]]:
        sources = self._fitted.sources(self._rng)
        for batch, sums, source in zip(batches, influences, sources, strict=False):
            yield from ((draw, source, sums) for draw in batch)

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
        return list(self._refits.fit_each(cells, len(draws))[0])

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
        if len(weights) <= _MOST_ROWS_KEPT:
            self._kept.append(weights)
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
