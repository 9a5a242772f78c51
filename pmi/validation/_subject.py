"""The imputer under validation, whatever form it was given in, and the contract of its output."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi.data._frames import ChangedCells, contents_from_frames
from pmi.data._imputations import Imputations
from pmi.imputers._impute import impute
from pmi.imputers._options import Imputer
from pmi.imputers._own_model._custom import Custom


class Broken(Exception):
    """The output is no set of imputations of the table, whatever its statistics."""


@dataclass(frozen=True)
class Subject:
    name: str
    function: Callable[[pd.DataFrame, int, np.random.Generator], Any]
    is_sampled_by_pmi: bool = False

    def impute(self, table: pd.DataFrame, m: int, rng: np.random.Generator) -> Imputations:
        output = self.function(table.copy(), m, rng)
        if isinstance(output, pd.DataFrame) or not isinstance(output, Iterable):
            raise Broken(f"It returned a {type(output).__name__}, not a list of m DataFrames.")
        frames = list(output)
        if len(frames) != m or not all(isinstance(frame, pd.DataFrame) for frame in frames):
            raise Broken(f"It did not return {m} DataFrames, but {len(frames)} objects.")
        if not all(frame.index.equals(table.index) for frame in frames):
            raise Broken("Its rows are out of order, or relabelled. Keep the table's index.")
        if isinstance(output, Imputations) and output.original.equals(table):
            return output
        try:
            return Imputations(contents_from_frames(frames, table, derived=False))
        except ChangedCells as error:
            raise Broken(_of_changed_cells(frames, table, error)) from None
        except PmiError as error:
            raise Broken(str(error)) from None


def _of_changed_cells(frames: list[pd.DataFrame], table: pd.DataFrame, error: Exception) -> str:
    whole = [name for name in table if not table[name].hasnans]

    def rows(frame: pd.DataFrame) -> list[str]:
        return sorted(
            map(str, frame[whole].astype(table.dtypes[whole], errors="ignore").to_numpy().tolist())
        )

    if whole and not frames[0][whole].equals(table[whole]) and rows(frames[0]) == rows(table):
        return "Its rows are out of order: the observed values are there, but in other rows."
    return f"It alters observed cells, or its rows are out of order. {error}"


def subject_of(imputer: object, options: Mapping[str, Any] | None) -> Subject:
    """A function of one argument builds a PyMC model; one of three imputes by itself."""
    if not isinstance(options, Mapping | None):
        raise PmiError(
            "options must be a dict of pmi.impute's arguments, such as {'cluster': 'g'}."
        )
    given = dict(options or {})
    if callable(imputer) and not isinstance(imputer, type) and not _takes(imputer, 1):
        if not _takes(imputer, 3):
            raise PmiError(
                "The imputer must take (table, m, rng), or (table) if it builds a pm.Model."
            )
        if given:
            raise PmiError("options= are passed to pmi.impute, which your function does not use.")
        return Subject(f"{_name_of(imputer)}()", imputer)
    if not (
        imputer is None
        or isinstance(imputer, Imputer | Custom)
        or (callable(imputer) and not isinstance(imputer, type))
    ):
        raise PmiError(
            "The imputer must be one from pmi.imputers, a function that builds a pm.Model, a "
            f"function (table, m, rng) that returns DataFrames, or None; not {imputer!r}."
        )
    allowed = set(inspect.signature(impute).parameters) - {"table", "model", "m", "rng", "progress"}
    if unknown := sorted(set(given) - allowed):
        raise PmiError(
            f"options cannot hold {listing(unknown)}. It takes {listing(sorted(allowed), 20)}."
        )
    own = imputer.function if isinstance(imputer, Custom) else imputer
    name = "pmi.impute" if own is None else _name_of(own)
    name += (
        f"({', '.join(f'{key}={value!r}' for key, value in given.items() if not callable(value))})"
    )
    model: Any = imputer
    return Subject(
        name,
        lambda table, m, rng: impute(table, model=model, m=m, rng=rng, progress=False, **given),
        is_sampled_by_pmi=True,
    )


def _name_of(thing: object) -> str:
    thing = getattr(thing, "func", thing)  # Of functools.partial.
    return getattr(thing, "__name__", type(thing).__name__)


def _takes(function: Callable[..., Any], count: int) -> bool:
    """With defaults, a function could take either number. Its names then decide."""
    signature = inspect.signature(function)
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return count == 3 or not {"m", "rng"} & set(signature.parameters)
