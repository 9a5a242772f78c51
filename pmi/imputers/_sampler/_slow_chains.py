"""Why the chains of a built-in model are slow, as far as its table shows."""

import re
from collections.abc import Hashable, Iterator, Sequence

import pandas as pd

from pmi._errors import counted, listing
from pmi.data._columns import is_numeric
from pmi.imputers._planning._priors import ROWS_PER_COEFFICIENT
from pmi.imputers._planning._rough_fit import ColumnFits
from pmi.imputers._sampler._convergence import Checks

_MOSTLY_MISSING = 0.7
_RARE = 10
_RARELY_TOGETHER = 0.1


def advice(table: pd.DataFrame, checks: Checks | None) -> str:
    """Name the slowest quantity's columns, and what in them slows the chains.

    With no `checks`, every incomplete column is looked at.
    """
    if checks is None:
        columns = [name for name in table if table[name].hasnans]
    else:
        # A parameter is labelled with its columns' names.
        named = [
            n for n in table if re.search(rf"[\[ (]{re.escape(str(n))}[\][ ,):]", checks.slowest)
        ]
        columns = [name for name in checks.slowest_columns if name in table] or named
    causes = list(_causes(table, columns))[:2]
    if causes:
        return " ".join(causes)
    where = f" in {listing(columns)}" if columns else ""
    return f"Nothing{where} is known to slow the chains, which may only be too short."


def _causes(table: pd.DataFrame, columns: Sequence[Hashable]) -> Iterator[str]:
    incomplete = [name for name in columns if table[name].hasnans]
    fits = ColumnFits(table)
    for name in incomplete:
        if (share := table[name].isna().mean()) > _MOSTLY_MISSING:
            yield (
                f"{name!r} is {share:.0%} missing, so each sweep learns little that the last did "
                "not. Exclude it if no analysis needs it."
            )
        if is_numeric(table[name]) and (fit := fits.fit(name)).is_determined:
            yield (
                f"{name!r} all but follows from {listing(fits.predictors_of(fit))}, which holds "
                "its imputations still. If it is a function of those, declare it with derived=."
            )
    if len(incomplete) > 1:
        seen = table[incomplete].notna()
        if (together := int(seen.all(axis=1).sum())) < _RARELY_TOGETHER * seen.sum().min():
            yield (
                f"{listing(incomplete)} are observed together in only {counted(together, 'row')}. "
                "Exclude one, unless you need their association."
            )
    for name in columns:
        counts = table[name].value_counts()
        is_levels = not is_numeric(table[name]) or len(counts) == 2
        for other in incomplete if is_levels else ():
            seen_at = table[other].notna().groupby(table[name], observed=True).any()
            if len(unseen := seen_at.index[~seen_at]):
                yield (
                    f"{other!r} is never observed where {name!r} is {listing(unseen)}. If it does "
                    "not apply there, say so with applies=."
                )
        if is_levels and len(rare := counts.index[(counts > 0) & (counts < _RARE)]):
            yield f"{name!r} is rarely {listing(rare)}. Merge such levels with others."
    for name in incomplete:
        if (count := table[name].count()) < ROWS_PER_COEFFICIENT * table.shape[1]:
            yield (
                f"{name!r} has {counted(count, 'observed value')} for a table of "
                f"{counted(table.shape[1], 'column')}. Exclude columns that no analysis needs."
            )
