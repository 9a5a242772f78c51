"""Keep a derived remainder from falling too low, by drawing its row again."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.imputers._plan._clusters import Clusters

type Cells = dict[Hashable, Array]


def redrawn_together(table: pd.DataFrame, cluster: Hashable | None) -> Array:
    """Number the rows. Those of a cluster that lacks a column may share its value, and a number."""
    rows = np.arange(len(table))
    if cluster is None:
        return rows
    codes = Clusters(table, cluster).codes
    lacks_a_column = table.isna().groupby(codes).all().any(axis=1).to_numpy()
    return np.where(lacks_a_column[codes], np.unique(codes, return_index=True)[1][codes], rows)


def redrawn(
    cells: Cells,
    units: Mapping[Hashable, Array],
    floors: Mapping[Hashable, float],
    draw: Callable[[], Cells],
    patience: int,
) -> Cells:
    """Replace each unit by a draw with fewer cells below a floor, until `patience` draws fail.

    `units` gives the unit of each of a column's cells.
    """
    size = 1 + max(own.max(initial=0) for own in units.values())

    def faults(drawn: Cells) -> Array:
        too_low = [units[name][drawn[name] < least] for name, least in floors.items()]
        return np.bincount(np.concatenate(too_low), minlength=size)

    fruitless = 0
    while (now := faults(cells)).any() and fruitless < patience:
        again = draw()
        is_better = faults(again) < now
        cells = {n: np.where(is_better[units[n]], again[n], cells[n]) for n in cells}
        fruitless = 0 if is_better.any() else fruitless + 1
    return cells
