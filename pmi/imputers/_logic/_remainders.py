"""Keep a derived remainder from falling too low, by drawing its row again."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np

from pmi._typing import Array

type Cells = dict[Hashable, Array]


def redrawn(
    cells: Cells,
    rows: Mapping[Hashable, Array],
    floors: Mapping[Hashable, float],
    draw: Callable[[], Cells],
    patience: int,
) -> Cells:
    """Replace the rows that are below a floor, until `patience` draws in turn have mended none.

    `rows` gives the row of each of a column's cells.
    """
    counts: list[int] = []
    while True:
        too_low = np.concatenate([rows[n][cells[n] < least] for n, least in floors.items()])
        counts.append(len(too_low))
        if not len(too_low) or counts.count(len(too_low)) > patience:
            return cells
        again = draw()
        cells = {n: np.where(np.isin(rows[n], too_low), again[n], cells[n]) for n in cells}
