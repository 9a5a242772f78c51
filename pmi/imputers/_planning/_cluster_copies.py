"""Warn of a cluster's column that repeats one of its rows' values, as a baseline does."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pmi._errors import listing, warn
from pmi.data._columns import as_floats, is_numeric

_FEWEST_CLUSTERS = 10


def warn_of_copies(
    table: pd.DataFrame, lower: Sequence[Hashable], upper: Sequence[Hashable]
) -> None:
    """Such a copy holds in some rows only, so it is no relation that the logic could keep."""
    numbers = [name for name in lower if is_numeric(table[name]) and table[name].hasnans]
    for copy in (name for name in upper if is_numeric(table[name]) and table[name].hasnans):
        if table[copy].nunique() < _FEWEST_CLUSTERS:
            continue
        for name in numbers:
            gaps = as_floats(table[name]) - as_floats(table[copy])
            if np.count_nonzero(gaps == 0) >= _FEWEST_CLUSTERS and (
                place := _place(table, lower, gaps)
            ):
                warn(
                    f"{copy!r} equals {name!r} where {place}, but the two are imputed apart and "
                    f"will differ there. Remove those rows, or exclude {copy!r} and compute it "
                    "with imp.assign."
                )


def _place(table: pd.DataFrame, lower: Sequence[Hashable], gaps: np.ndarray) -> str:
    """Return the level of a complete column at which every known gap is zero, if there is one."""
    for name in (name for name in lower if not table[name].hasnans):
        by_level = pd.Series(np.abs(gaps), table.index).groupby(table[name], observed=True)
        is_copy = (by_level.max() == 0) & (by_level.count() >= _FEWEST_CLUSTERS)
        if is_copy.any():
            return f"{name!r} is {listing(is_copy.index[is_copy])}"
    return ""
