"""A trial's arms and visits, and the event after which each subject follows a strategy."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._columns import describe_rows, level_codes
from pmi.imputers._plan._margins import as_objects

STRATEGIES = ("mar", "jump", "copy", "increments", "last-mean")


@dataclass(frozen=True, kw_only=True)
class Trial:
    visits: tuple[Hashable, ...]
    arm: Hashable
    arms: tuple[Any, ...]
    reference: int
    """A position among the `arms`."""

    strategy: Hashable
    """One of the `STRATEGIES`, or else the column that gives each row's."""

    event: Hashable = None
    """The column that names the first visit after each row's event. None means dropout."""

    at_random: bool = False
    """Whether to ignore the events, as in predicting cells that were held out."""

    @property
    def bookkeeping(self) -> list[Hashable]:
        """The columns that are read, but neither predict nor are imputed."""
        named = [] if self.strategy in STRATEGIES else [self.strategy]
        return named if self.event is None else [*named, self.event]


class Events:
    """`first` is the position of each row's first visit after its event.

    It is past the last visit if there is no event, or if the row's strategy is "mar".
    """

    def __init__(self, trial: Trial, table: pd.DataFrame) -> None:
        self._trial, self._index = trial, table.index
        self._refuse(table[trial.arm].isna(), f"{trial.arm!r} is missing", "Give each its arm.")
        self.arms = level_codes(table[trial.arm], as_objects(trial.arms))
        first, count = self._first_visits(table), len(trial.visits)
        strategies = np.full(len(table), trial.strategy, dtype=object)
        if trial.strategy not in STRATEGIES:
            strategies = table[trial.strategy].to_numpy(dtype=object, na_value=None)
            wrong = [one not in STRATEGIES and one is not None for one in strategies]
            self._refuse(
                wrong | (pd.isna(strategies) & (first < count)),
                f"{trial.strategy!r} gives no strategy",
                f"Give each row with an event one of {listing(STRATEGIES)}.",
            )
        self.strategies = np.where(first < count, strategies, "mar")
        self.first = np.where(self.strategies == "mar", count, first)
        self._refuse(
            (self.first == 0) & (self.strategies == "last-mean"),
            "No visit comes before the event, so 'last-mean' has no mean to carry,",
            "Make the baseline the first visit, or give those rows another strategy.",
        )

    def _refuse(self, rows: Any, fault: str, remedy: str) -> None:
        if len(positions := np.flatnonzero(rows)):
            raise PmiError(f"{fault} in {describe_rows(self._index, positions)}. {remedy}")

    def _first_visits(self, table: pd.DataFrame) -> Array:
        visits, event = self._trial.visits, self._trial.event
        if self._trial.at_random:
            return np.full(len(table), len(visits))
        if event is None:
            seen = table[list(visits)].notna().to_numpy()
            return (seen * np.arange(1, len(visits) + 1)).max(axis=1)
        first = pd.Index(visits, dtype=object).get_indexer(table[event].to_numpy(dtype=object))
        self._refuse(
            (first < 0) & table[event].notna().to_numpy(),
            f"{event!r} names no visit",
            f"Give one of {listing(visits, 12)}, or leave it missing where there is no event.",
        )
        return np.where(first < 0, len(visits), first)

    def before(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table that the model is fitted to."""
        fitted = table.drop(columns=self._trial.bookkeeping)
        for position, name in enumerate(self._trial.visits):
            fitted[name] = table[name].astype(float).mask(self.first <= position)
        return fitted

    def alike(self, missing: Array) -> Iterator[tuple[tuple[int, str, int], Array]]:
        """Yield each (arm, strategy, first visit) with rows of it that lack the same cells.

        If no visit comes before the event, jump and increments are copy.
        """
        keys = np.column_stack([self.arms, pd.factorize(self.strategies)[0], self.first, missing])
        kinds = np.unique(keys, axis=0, return_inverse=True)[1]
        for rows in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
            if missing[row := rows[0]].any():
                strategy = self.strategies[row] if self.first[row] else "copy"
                yield (self.arms[row], strategy, self.first[row]), rows
