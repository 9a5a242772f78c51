"""Imputations with one column shifted, again and again, for a tipping point."""

import dataclasses
import re
from collections.abc import Hashable

import numpy as np

from pmi._errors import PmiError, listing
from pmi._random import resolve_seed
from pmi._typing import Array, Seed
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, is_numeric, observed_levels
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations
from pmi.data._shift import check_nothing_derived, left_behind, with_shifted_numbers

_OF_LEVELS = ("binomial", "logistic mixed", "multinomial", "ordinal")


def _reads_as_levels(model: BoundAnalysis | None, name: str) -> bool:
    """Whether the analysis takes each value of a column of numbers for a level."""
    column, family = rf"`?{re.escape(name)}`?", getattr(model, "family", "")
    for part in (model and model.parts()) or ():
        is_outcome = part.role == "response" and family in _OF_LEVELS
        if re.search(rf"\b(C|factor)\(\s*{column}\s*[,)]", part.text) or (
            is_outcome and re.fullmatch(column, part.text)
        ):
            return True
    return False


def _caution(
    contents: Contents, column: Hashable, chosen: Array, model: BoundAnalysis | None
) -> str:
    """Say why the shifts would miss the analysis, if they would."""
    if model is None or (parts := model.parts()) is None:
        return ""
    read = {name for part in parts for name in part.columns}
    if str(column) not in read:
        return (
            f"The analysis does not read {column!r}, so no shift of it can change the result. "
            "Shift a column that it reads, or give pmi.impute delta=, which others follow."
        )
    if stale := [name for name in left_behind(contents, column, chosen) if str(name) in read]:
        return (
            f"The analysis also reads {listing(stale)}, which the table's logic ties to {column!r} "
            "but which does not follow its shift. Write that relation in the formula."
        )
    return ""


class Shifter:
    """It moves the imputed cells in the `chosen` rows.

    `usual` are the deltas to try by default, and a root is found to `precision` of a step in them.
    `caution` is empty unless the shifts would miss the analysis.
    """

    def __init__(
        self,
        contents: Contents,
        column: Hashable,
        chosen: Array,
        model: BoundAnalysis | None,
        rng: Seed,
    ) -> None:
        self._contents, self._column, self._chosen = contents, column, chosen
        check_nothing_derived(contents, [column])
        if column not in contents.cells:
            raise PmiError(f"{column!r} has no imputed numbers or levels. Name an imputed column.")
        observed, cells = contents.table[column], contents.cells[column]
        if not chosen[cells.rows].any():
            raise PmiError(f"where picks no imputed cell of {column!r}. Check the condition.")
        levels = observed_levels(observed)
        self._has_levels = not is_numeric(observed) or _reads_as_levels(model, str(column))
        self.caution = _caution(contents, column, chosen, model)
        self.usual, self.precision = np.linspace(-2, 2, 9), 1e-6
        base = (
            "leaves the imputations as they are"
            if contents.provenance.departs
            else "is missing at random"
        )
        self.note = (
            f"Delta 0 {base}. The data cannot say which delta is right, and the other imputed "
            "columns do not follow the shift."
        )
        if self._has_levels:
            self._prepare_levels(rng)
            self.precision = 0.01  # The p-value moves in steps, as single cells change level.
            self.note += f" Delta is on the probit scale, toward {listing(levels[-1:])}."
        else:
            self.usual *= np.nanstd(as_floats(observed))

    def _prepare_levels(self, rng: Seed) -> None:
        from pmi.imputers._delta._adjustment import check_shiftable
        from pmi.imputers._delta._levels import LatentLevels
        from pmi.imputers._delta._shifts import check_ordered
        from pmi.imputers._fitted import draws_behind, restored
        from pmi.imputers._protocol import Unavailable

        contents, column = self._contents, self._column
        check_ordered(contents.table[column], "Make it ordered, or give pmi.impute delta=.")
        try:
            model = restored(contents)
        except Unavailable as reason:
            raise PmiError(
                f"The levels of {column!r} are shifted on a latent scale, which needs one of pmi's "
                f"own models. {reason} Impute with pmi.impute."
            ) from None
        check_shiftable(model, column)
        rows = contents.cells[column].rows
        self._moves = (self._chosen & model.drawn_freely(column))[rows]
        generator = np.random.default_rng(
            resolve_seed(contents.provenance.seed if rng is None else rng)
        )
        tables = (table[model.table.columns] for table in Imputations(contents))
        self._latents = [
            LatentLevels(model, table, column, rows[self._moves], draw, generator)
            for table, draw in zip(tables, draws_behind(contents), strict=True)
        ]

    def at(self, amounts: Array) -> Imputations:
        """`amounts` has a delta for each of the table's rows."""
        contents, cells = self._contents, self._contents.cells[self._column]
        own = (amounts * self._chosen)[cells.rows]
        if self._has_levels:
            values = cells.values.copy()
            drawn = np.concatenate([one.shifted(own[self._moves]) for one in self._latents])
            values[np.tile(self._moves, contents.m)] = drawn.tolist()
            moved = Cells(cells.rows, values)
        else:
            moved = with_shifted_numbers(cells, own, contents.m)
        provenance = dataclasses.replace(contents.provenance, shifted=True)
        changed = {**contents.cells, self._column: moved}
        return Imputations(Contents(contents.table, changed, contents.m, provenance))
