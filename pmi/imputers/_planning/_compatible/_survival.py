"""Plan the hazards of a survival time: its causes, its strata and the pieces of its baseline."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels
from pmi.imputers._families import Hazards
from pmi.imputers._families._exposure import exposures
from pmi.imputers._logic._rules import Rule
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._planning import _support
from pmi.imputers._planning._compatible._responses import Response
from pmi.imputers._planning._declared_logic import read_rule

_MOST_LEVELS = 12
_EVENTS_PER_PIECE = 10
# The least and the most pieces that the analysed events ask for, and that the other exits do.
_PIECES, _OTHER_PIECES = (3, 20), (1, 10)
# The prior of a whole baseline weighs as much as so many events, within limits for one piece.
_PRIOR_EVENTS, _PRIOR_EVENTS_EACH = 3.0, (0.02, 0.3)


def plan_hazards(response: Response, table: pd.DataFrame, sample: pd.DataFrame) -> Hazards:
    """`sample` has plausible values in the missing cells of the columns that define strata."""
    name, status = response.columns
    rows = table.dropna(subset=[name, status])
    levels = observed_levels(table[status])
    _check_columns(response, table, len(levels))
    time, codes = as_floats(rows[name]), level_codes(rows[status], levels)
    is_event = np.any([_events(text, rows) for text in response.events], axis=0)
    if not is_event.any():
        raise PmiError(f"No row has the event {response.events[0]}. Check how it is coded.")
    for text in response.times:
        if (np.diff(_values(text, rows)[1][np.argsort(time)]) < 0).any():
            raise PmiError(f"{text} does not rise with {name!r}. Put it in the table as a column.")

    every = as_floats(table[name].dropna())
    entry = None if response.entry is None else as_floats(rows[response.entry])
    origin = min(0.0, every.min(), 0.0 if entry is None else entry.min())
    survivor = -1 if is_event.all() else int(codes[~is_event][time[~is_event].argmax()])
    ends = (codes != survivor) | (time < every.max())
    lone = set(range(len(levels))) - set(codes.tolist())
    causes = tuple(sorted({*codes[ends].tolist(), *lone}))
    strata = tuple(_stratum(text, sample) for text in dict.fromkeys(response.strata))
    count = math.prod(len(values) for _, values in strata)
    cuts = np.union1d(
        _cuts(time[is_event], count, _PIECES), _cuts(time[ends & ~is_event], count, _OTHER_PIECES)
    )
    edges = np.array([origin, *cuts[(cuts > origin) & (cuts < every.max())], every.max()])

    at_risk = exposures(np.full(len(time), origin) if entry is None else entry, time, edges)
    at_risk = np.maximum(at_risk.sum(axis=0), np.diff(edges) / 2)
    piece = np.searchsorted(edges[1:-1], time)

    def rates(chosen: Array) -> Array:
        return (np.bincount(piece[chosen], minlength=len(at_risk)) + 0.5) / at_risk

    cumulative = np.append(0, np.cumsum(rates(is_event) * np.diff(edges)))
    reached = np.interp(time, edges, cumulative)
    scores = (cumulative - reached.mean()) / (reached.std() or 1.0)
    return Hazards(
        name,
        status=status,
        levels=tuple(levels),
        causes=causes,
        analysed=tuple(np.unique(codes[is_event]).tolist()),
        survivor=survivor,
        edges=(*edges[:-1].tolist(), math.inf if survivor < 0 else float(edges[-1])),
        prior_events=float(np.clip(_PRIOR_EVENTS / count / len(at_risk), *_PRIOR_EVENTS_EACH)),
        prior_rates=tuple(tuple(rates(ends & (codes == k)).tolist()) for k in causes),
        scores=tuple(scores[: len(scores) - (survivor < 0)].tolist()),
        entry=response.entry,
        strata=strata,
        grid=_support.find_grid(np.unique(every)),
    )


def _check_columns(response: Response, table: pd.DataFrame, levels: int) -> None:
    time, status = response.columns
    for name in (time, response.entry) if response.entry is not None else (time,):
        if name not in table or not is_numeric(table[name]):
            raise PmiError(f"A survival time is a column of numbers, which {name!r} is not.")
    if table[time].nunique() < 2:
        raise PmiError(f"{time!r} is the same in every row. Use a binomial model of the event.")
    if response.entry is not None and table[response.entry].hasnans:
        raise PmiError(f"Times of entry are not imputed. Fill in {response.entry!r}.")
    if levels > _MOST_LEVELS:
        raise PmiError(
            f"Each value of {status!r} is a way for follow-up to end, but it has {levels:,}. Merge "
            f"them into {_MOST_LEVELS} or fewer."
        )


def _values(text: str, table: pd.DataFrame) -> tuple[Rule, Array]:
    rule = read_rule(text, text, table, "analysis=")
    return rule, rule.value({name: as_array(table[name]) for name in rule.sources})


def _events(text: str, rows: pd.DataFrame) -> Array:
    codes = _values(text, rows)[1]
    found: set[Hashable] = set(codes.tolist())
    if not (found <= {0, 1} or found <= {1, 2}):
        raise PmiError(
            f"The event {text} must be coded 0 and 1, or 1 and 2, but it holds "
            f"{listing(sorted(found, key=str), 4)}. Write it as a condition, such as status == 1. "
            "Its other values are then competing risks."
        )
    return codes == (2 if 2 in found else 1)


def _stratum(text: str, sample: pd.DataFrame) -> tuple[Rule, tuple[Any, ...]]:
    rule, values = _values(text, sample)
    return rule, tuple(observed_levels(pd.Series(values)))


def _cuts(times: Array, strata: int, limits: tuple[int, int]) -> Array:
    """The pieces are shortest at both ends, where a hazard changes fastest."""
    pieces = int(np.clip(len(times) // (_EVENTS_PER_PIECE * strata), *limits))
    shares = (1 - np.cos(np.pi * np.arange(1, pieces) / pieces)) / 2
    return np.quantile(times, shares, method="inverted_cdf") if len(times) else times
