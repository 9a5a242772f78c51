"""The built-in imputers: which one a table gets, and how a recorded one is restored."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmi.data._columns import is_numeric
from pmi.imputers._categorical import Categorical, cell_count
from pmi.imputers._latent import Latent
from pmi.imputers._margin_choice import is_plainly_normal
from pmi.imputers._normal import Normal
from pmi.imputers._protocol import Imputer

# With this many rows a cell, Jeffreys' prior weighs no more than 1% of the table.
_ROWS_PER_CELL = 50


def default_for(table: pd.DataFrame) -> Imputer:
    columns = [column for _, column in table.items()]
    if not any(map(is_numeric, columns)) and cell_count(table) <= min(
        500, len(table) / _ROWS_PER_CELL
    ):
        return Categorical()
    if all(is_plainly_normal(column) for column in columns if column.hasnans):
        return Normal()
    return Latent()


def restore(specification: Mapping[str, Any]) -> Imputer | None:
    options = dict(specification)
    kinds: dict[str, type[Imputer]] = {
        "Categorical": Categorical,
        "Latent": Latent,
        "Normal": Normal,
    }
    kind = kinds.get(options.pop("name", ""))
    pairs = {name: dict(options[name]) for name in ("transform", "bounds") if name in options}
    return kind(**options | pairs) if kind else None
