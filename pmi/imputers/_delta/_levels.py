"""Shift imputed levels on the latent scale.

The column's own regression gives each cell's levels their probabilities, which cut a standard
normal latent into intervals. The latent is drawn within the interval of the imputed level, and
moved. So a shift of δ turns a probability p into Φ(Φ⁻¹(p) + δ), whatever the link of the model.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.data._columns import level_codes, observed_levels
from pmi.imputers._joint_model import JointModel
from pmi.imputers._protocol import Draw

_LEAST = 1e-12


class LatentLevels:
    """The cells of a column in some rows of one `completed` table, given that imputation's draw."""

    def __init__(
        self,
        model: JointModel,
        completed: pd.DataFrame,
        column: Hashable,
        rows: Array,
        draw: Draw,
        rng: np.random.Generator,
    ) -> None:
        self._levels = observed_levels(model.table[column])
        self._codes = level_codes(completed[column].iloc[rows], self._levels)
        bound, among = model.on_rows(completed, rows)
        found = bound.chances(column, draw, bound.settle(draw, rng, None))
        if found is None:
            raise PmiError(
                f"The model draws {column!r} with no latent scale for its levels, so it cannot be "
                "shifted on one. Impute with the default model, and shift a column that is drawn."
            )
        probabilities = found.over(self._levels)[np.searchsorted(among, rows)]
        probabilities = np.maximum(probabilities, _LEAST)
        self._probabilities = probabilities / probabilities.sum(axis=1, keepdims=True)
        self._chances = rng.random((2, len(rows)))

    def shifted(self, amounts: Array, level: int | None = None) -> Array:
        """Return the values after a shift toward the later levels, or toward one `level`.

        A cell that leaves that level takes another by their probabilities.
        """
        codes, probabilities = self._codes, self._probabilities
        if level is None:
            return self._levels[_moved(codes, probabilities, amounts, self._chances[0])]
        others = probabilities * (np.arange(len(self._levels)) != level)
        totals = others.cumsum(axis=1)
        either = np.column_stack([totals[:, -1], probabilities[:, level]])
        has_level = _moved(1 * (codes == level), either, amounts, self._chances[0])
        another = (totals <= self._chances[1, :, None] * totals[:, -1:]).sum(axis=1)
        return self._levels[np.where(has_level, level, np.where(codes == level, another, codes))]


def _moved(codes: Array, probabilities: Array, amounts: Array, chances: Array) -> Array:
    rows, below = np.arange(len(codes)), probabilities.cumsum(axis=1).clip(max=1 - _LEAST)
    latents = special.ndtri(below[rows, codes] - chances * probabilities[rows, codes])
    moved = (special.ndtri(below[:, :-1]) < (latents + amounts)[:, None]).sum(axis=1)
    return np.where(amounts == 0, codes, moved)
