"""Small real incomplete data sets. `describe` gives each one's columns, source and terms."""

from importlib import resources as _resources

import pandas as _pd

from pmi._errors import PmiError as _PmiError
from pmi._errors import suggestion as _suggestion

__all__ = ["describe", "load", "names"]

_FOLDER = _resources.files("pmi.data") / "bundled"
_LEVELS: dict[str, dict[str, list[str]]] = {
    "airquality": {},
    "antidepressant": {"therapy": ["DRUG", "PLACEBO"], "gender": ["F", "M"]},
    "care_survival": {
        "clinic": ["A", "B"],
        "care": ["less", "more"],
        "survival": ["died", "survived"],
    },
    "nhanes2": {"age": ["20-39", "40-59", "60-99"], "hyp": ["no", "yes"]},
}


def names() -> list[str]:
    """The names that `load` accepts."""
    return list(_LEVELS)


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a bundled table, with one row per unit."""
    name = _known(name)
    dtypes = {column: _pd.CategoricalDtype(levels) for column, levels in _LEVELS[name].items()}
    with (_FOLDER / f"{name}.csv").open(encoding="utf-8") as file:
        table = _pd.read_csv(file, dtype=dtypes)
    if "count" in table:
        table = table.loc[table.index.repeat(table.pop("count"))].reset_index(drop=True)
    return table


def describe(name: str) -> str:
    """What the columns mean, who collected the data, and on what terms they are included."""
    return (_FOLDER / f"{_known(name)}.txt").read_text(encoding="utf-8")


def _known(name: str) -> str:
    key = str(name).replace("-", "_")
    if key not in _LEVELS:
        raise _PmiError(f"There is no data set {name!r}. {_suggestion(name, _LEVELS, 'data sets')}")
    return key
