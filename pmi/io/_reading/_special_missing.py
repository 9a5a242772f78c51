"""The missing values .a to .z of Stata and SAS, which often mean that a question does not apply."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi.io._reading._options import Reading, option


def settled(
    table: pd.DataFrame,
    tags: Mapping[str, pd.Series],
    labels: Mapping[str, Mapping[Any, str]],
    reading: Reading,
) -> pd.DataFrame:
    """Warn of the codes that the user has not settled, and mark those that are to stay missing.

    `tags` has the letter of each such cell by column, and `labels` what the letters mean.
    """
    unsettled, marks = {}, {}
    for name, letters in tags.items():
        codes = "." + letters.dropna().astype(str).str.lower()
        kept, declared = (
            codes.isin([code.lower() for code in reading.spellings(which, name)])
            for which in ("not_na", "na")
        )
        if kept.any():
            marks[name] = f"{name}_applies"
            if marks[name] in table:
                raise PmiError(f"{reading.path} has a column {marks[name]!r} already. Rename it.")
            table[marks[name]] = ~table.index.isin(codes.index[kept])
        if len(rest := codes[~kept & ~declared]):
            unsettled[name] = _counts(rest, labels.get(name, {}))
    if unsettled:
        shown = "; ".join(f"{name!r} has {text}" for name, text in list(unsettled.items())[:6])
        more = f", and so do {len(unsettled) - 6} more columns" if len(unsettled) > 6 else ""
        reading.warn(
            f"{shown}{more}. Stata never imputes such hard missing values, but here they are "
            f"missing like any other. To impute them, list the codes in {option('na')}. To leave "
            f"them, list the codes in {option('not_na')}, which adds a column for where= to use."
        )
    if marks:
        name, mark = next(iter(marks.items()))
        reading.warn(
            f"Added {listing(marks.values())}, which is False where a cell is to stay missing. "
            f"Impute with where={{{name!r}: table[{mark!r}]}} (--where {name}={mark})."
        )
    return table


def _counts(codes: pd.Series, labels: Mapping[Any, str]) -> str:
    meanings = {f".{key.lower()}": text for key, text in labels.items() if isinstance(key, str)}
    return " and ".join(
        f"{code}{f' ({meanings[code]})' if code in meanings else ''} in {counted(count, 'cell')}"
        for code, count in codes.value_counts().sort_index().items()
    )
