"""Read some analyses, and put them in an order in which one joint model can hold them all."""

import dataclasses
import graphlib
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from pmi._errors import PmiError, listing
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._multilevel._mixed_formula import has_random_terms, separate
from pmi.analyses._survival._strata import split_strata
from pmi.imputers._logic._logic import Logic
from pmi.imputers._planning._compatible._responses import (
    Labels,
    Response,
    columns_in,
    read_response,
)
from pmi.imputers._planning._request import Analysed

type Sources = dict[str, tuple[Hashable, ...]]
"""The text of each of some terms, with the columns that it reads."""


@dataclass(frozen=True)
class Regression:
    """One analysis, or several of one response."""

    label: str
    response: Response
    fixed: Sources
    random: Sources
    conditions: tuple[Hashable, ...]
    """The columns that define its strata and times of entry."""

    as_written: str = ""
    """The fixed terms, if nothing had to be added to them."""

    @property
    def reads(self) -> set[Hashable]:
        return {*self.conditions, *(name for own in self.fixed.values() for name in own)}


def _sources(text: str, labels: Labels) -> Sources:
    terms, found = Terms(text, labels), {}
    for term, evaluated in zip(terms.parsed, terms.formula, strict=True):
        readings = [terms.readings[f] for f in evaluated.factors if f in terms.readings]
        found[terms.source(term)] = tuple(labels[n] for one in readings for n in one.columns)
    return found


def as_free_terms(sources: Sources) -> Sources:
    """Give each offset a coefficient."""
    return {re.sub(r"^offset\(", "I(", text): columns for text, columns in sources.items()}


def read_regression(analysis: Analysed, labels: Labels, table: pd.DataFrame) -> Regression:
    """A weighted analysis has each term times the weight too.

    The factor's own score equations then hold the weighted ones, whether or not its terms are true.
    """
    sides = _formula.split(analysis.formula, labels)
    response = read_response(sides.response, analysis.family, labels, table)
    is_mixed = has_random_terms(analysis.formula)
    text, effects = separate(sides.predictors) if is_mixed else (sides.predictors, [])
    text, strata = split_strata(text, labels) if analysis.family == "cox" else (text, [])
    random = {k: v for term in effects for k, v in _sources(term.effects, labels).items()}
    written = _sources(text, labels)
    fixed = written | {source: columns for source, columns in random.items() if columns}
    if analysis.weights is not None:
        weight = _formula.expression(analysis.weights, labels)
        own = columns_in(analysis.weights, labels)
        free = {k: columns for k, columns in as_free_terms(fixed).items() if columns}
        fixed |= {weight: own} | {f"{k}:{weight}": (*columns, *own) for k, columns in free.items()}
    conditions = [name for one in strata for name in columns_in(one, labels)]
    conditions += [] if response.entry is None else [response.entry]
    keeps_text = fixed == written and analysis.family not in ("cox", "ordinal")
    response = dataclasses.replace(response, strata=tuple(strata))
    found = Regression(str(analysis), response, fixed, random, tuple(conditions), text * keeps_text)
    if set(response.columns) <= found.reads or (
        response.family and not found.reads.isdisjoint(response.columns)
    ):
        both = [name for name in response.columns if name in found.reads]
        raise PmiError(f"{listing(both)} stands on both sides of the analysis. Remove one.")
    return found


def _joined(first: Regression, second: Regression) -> Regression:
    """The larger model holds both: a Poisson one is the limit of a negative binomial."""
    one, two = first.response, second.response
    if {one.family, two.family} == {"poisson", "negative_binomial"}:
        one, two = (dataclasses.replace(r, family="negative_binomial") for r in (one, two))
    if one != two:
        shared = [name for name in one.columns if name in two.columns]
        raise PmiError(
            f"{first.label} and {second.label} give {listing(shared)} different distributions, and "
            "no joint model has both. Keep the more general one, or impute once for each."
        )
    response = dataclasses.replace(
        one,
        times=one.times + two.times,
        events=one.events + two.events,
        strata=one.strata + two.strata,
    )
    same_offsets = all(text in first.fixed for text in second.fixed if text.startswith("offset("))
    same_offsets &= all(text in second.fixed for text in first.fixed if text.startswith("offset("))
    fixed = first.fixed | second.fixed
    return Regression(
        f"{first.label} and {second.label}",
        response,
        fixed if same_offsets else as_free_terms(fixed),
        first.random | second.random,
        first.conditions + second.conditions,
    )


def in_order(regressions: Iterable[Regression], logic: Logic) -> list[Regression]:
    """Join those of one response. Each comes after those whose responses it reads."""
    joined: list[Regression] = []
    for one in regressions:
        for other in [r for r in joined if set(r.response.columns) & set(one.response.columns)]:
            joined.remove(other)
            one = _joined(other, one)
        joined.append(one)
    earlier = {
        k: [j for j, other in enumerate(joined) if _reads_response(one, other, logic)]
        for k, one in enumerate(joined)
    }
    try:
        return [joined[k] for k in graphlib.TopologicalSorter(earlier).static_order()]
    except graphlib.CycleError as cycle:
        labels = " and ".join(joined[k].label for k in cycle.args[1][1:])
        raise PmiError(
            f"The responses of {labels} predict one another, so in general no joint model has "
            "them all. Impute once for each or, if all are linear, leave out analysis=."
        ) from None


def _reads_response(one: Regression, other: Regression, logic: Logic) -> bool:
    return not set(logic.inputs(one.reads)).isdisjoint(other.response.columns)


def borrowed(others: Sequence[Regression], barred: set[Hashable], logic: Logic) -> Sources:
    """Return the other analyses' terms and columns, but for any that reads a `barred` column."""
    found: Sources = {}
    for one in others:
        found |= as_free_terms(one.fixed)
        found |= {f"`{name}`": (name,) for name in sorted(one.reads, key=str)}
    return {text: own for text, own in found.items() if barred.isdisjoint(logic.inputs(own))}
