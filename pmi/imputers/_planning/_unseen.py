"""What is never observed: a column at some level of another, or two columns together."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from pmi._errors import listing, warn
from pmi._typing import Array
from pmi.data._columns import is_numeric
from pmi.imputers._logic._relations import quoted

# A level of a number or of an incomplete column counts if chance would hide it less often.
_CHANCE = 0.001


def levels(
    table: pd.DataFrame, left: Mapping[Hashable, Array], *, of_predictors: bool = False
) -> Iterator[tuple[Hashable, Hashable, list[object]]]:
    """Yield each incomplete column that is to be imputed at levels where it is never observed.

    `left` marks the cells that are not to be imputed. With `of_predictors`, only the levels of
    complete categorical columns count.
    """
    incomplete = [name for name in table if table[name].hasnans]
    seen = table[incomplete].notna().to_numpy(dtype=np.float32)
    wanted = 1 - seen
    for j, name in enumerate(incomplete):
        wanted[left.get(name, slice(0)), j] = 0
    for name, column in table.items():
        is_predictor = name not in incomplete and not is_numeric(column)
        if not is_predictor and (of_predictors or (is_numeric(column) and column.nunique() != 2)):
            continue
        codes, values = pd.factorize(column)
        indicators = (codes == np.arange(len(values))[:, None]).astype(np.float32)
        # A row whose level is missing may be imputed to any.
        observed, lacking = indicators @ seen, (indicators + (codes < 0)) @ wanted
        is_unseen = (observed == 0) & (lacking > 0)
        if not is_predictor:
            shares = observed.sum(axis=0) / max(indicators.sum(), 1)
            is_unseen &= (1 - shares) ** indicators.sum(axis=1, keepdims=True) < _CHANCE
        for j in np.flatnonzero(is_unseen.any(axis=0)).tolist():
            yield incomplete[j], name, values[is_unseen[:, j]].tolist()


def warn_of_levels(table: pd.DataFrame, left: Mapping[Hashable, Array]) -> None:
    """Give both readings, for the column and the levels that concern the most cells."""
    found = sorted(levels(table, left), key=lambda case: -table[case[1]].isin(case[2]).sum())
    if not found:
        return
    response, name, values = found[0]
    others = [other for other in dict.fromkeys(case[0] for case in found) if other != response]
    literals = [v if isinstance(v, bool | int | float) else str(v) for v in values]
    condition = " & ".join(f"{quoted(name)} != {value!r}" for value in literals)
    warn(
        f"{response!r} is never observed where {name!r} is {listing(values)}. If it was only not "
        "measured there, nothing is needed: it is imputed as at the other levels. If it is a "
        f"skipped question, give applies={{{response!r}: {condition!r}}}."
        + (f" The same holds, at some level, for {listing(others)}." if others else "")
    )


def pairs(table: pd.DataFrame) -> list[tuple[Hashable, Hashable]]:
    """Find the pairs of columns that are never observed in one row."""
    incomplete = [name for name in table if table[name].hasnans]
    seen = table[incomplete].notna().to_numpy(dtype=np.float32)
    return [(incomplete[i], incomplete[j]) for i, j in np.argwhere(seen.T @ seen == 0) if i < j]
