"""Do the imputations keep the relations that hold in every observed row?"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pmi._errors import counted
from pmi._typing import Array
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.imputers._detection._search import Found, find_relations
from pmi.imputers._logic._relations import Relation
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._planning._roles import is_modelled

_IMPUTATIONS = 20
_ADVICE = (
    "Impute with pmi.impute, which keeps such relations, or with derived=. Or compute the column "
    "again with imp.assign."
)


def relations(contents: Contents) -> Iterator[Finding]:
    """They are looked for in the incomplete table, whoever imputed it."""
    table = contents.table
    usable = [
        name for name, column in table.items() if column.notna().any() and is_modelled(column)
    ]
    found = find_relations(table[usable].replace([np.inf, -np.inf], np.nan)) if usable else Found()
    hidden = dict(found.one_hot)
    plain = [one for one in (*found.relations, *found.gates) if one.sources[0] not in hidden]
    for relation in plain:
        yield _judged(relation.column, str(relation), _breaches(contents, relation))
    for name, levels in hidden.items():
        members = [one.column for one in found.relations if one.sources[0] == name]
        ones = np.sum([as_array(c).astype(float) for c in _completed(contents, members)], axis=0)
        is_broken = (ones > 1) | ((ones < 1) & (len(levels) == len(members)))
        yield _judged(name, f"{name} is a one-hot set", is_broken)
    if not plain and not hidden:
        yield f.passed("relations", "", math.nan, "No column follows from others in all rows.")


def _completed(contents: Contents, names: list[object]) -> list[pd.Series]:
    rows = np.flatnonzero(contents.imputed_rows(names))
    return [contents.column(name, rows, range(min(contents.m, _IMPUTATIONS))) for name in names]


def _breaches(contents: Contents, relation: Relation) -> Array:
    names: list[object] = [relation.column, *relation.sources]
    columns = zip(names, _completed(contents, names), strict=True)
    values = {name: as_array(column) for name, column in columns}
    return relation.gap(values) > 0


def _judged(target: object, text: str, is_broken: Array) -> Finding:
    if not is_broken.any():
        return f.passed("relations", target, 0, f"{text} in the imputed rows too.")
    evidence = (
        f"{text} wherever those are observed, but not in {is_broken.mean():.1%} of "
        f"{counted(len(is_broken), 'imputed row')}."
    )
    return f.found("relations", target, is_broken.mean(), "warn", evidence, "biased", _ADVICE)
