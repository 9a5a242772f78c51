"""Plan a table's logic, and then the factors for the columns that it leaves to be modelled."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, PmiWarning, counted, listing, warn
from pmi._typing import Array
from pmi.data._columns import level_codes, observed_levels
from pmi.data._provenance import Declared
from pmi.imputers._detection._search import Found, find_relations
from pmi.imputers._logic._constraints import Constraints
from pmi.imputers._logic._deduction import Deduction
from pmi.imputers._logic._logic import Curvature, Logic, Step, in_order
from pmi.imputers._logic._relations import (
    Cut,
    Linear,
    Logged,
    Recoding,
    Relation,
    is_missing,
    quoted,
)
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._plan import CategoricalPlan, GroupsPlan, Plan, movable_columns
from pmi.imputers._planning import _declared_logic
from pmi.imputers._planning._censored_columns import stand_in
from pmi.imputers._planning._request import Request

type Planner = Callable[[pd.DataFrame, Request], Plan]

_MOST_DESCRIBED = 12
_MOST_GROUPS = 100
_GROUPS_DESCRIBED = 4
_MOST_BANDS = 6
# A derived column counts as linear if a line in its sources leaves less of its variance.
_NEARLY_LINEAR = 0.01
# With its sources drawn in a greater share of the rows, a curve is noticeably flattened.
_FEW_DRAWN = 0.02


def complete_logic(
    logic: Logic, table: pd.DataFrame, request: Request, detect: bool
) -> tuple[Logic, str]:
    """Add the relations that are found to those declared. Return a description too."""
    found = Found()
    if detect:
        own = [*logic.unused, *(name for one in logic.censored for name in (one.column, *one.ends))]
        skipped = [skip.column for skip in logic.skips]
        found = find_relations(
            table.drop(columns=[*own, *skipped, request.cluster, request.by], errors="ignore"),
            declared=logic.steps,
            fixed=request.named_columns,
            preferred=request.analysed_columns(table),
        )
    gates = {cut.sources[0]: (_condition_of(cut), 0.0) for cut in found.gates}
    steps = [*logic.steps, *found.relations, *_declared_logic.conditions(table, gates)]
    logic = dataclasses.replace(logic, steps=in_order(steps), one_hot=tuple(found.one_hot))
    if request.cluster is not None and logic.steps:
        clusters = Clusters(table, request.cluster)
        shared = [n for n in logic.columns if n in table and clusters.is_constant_within(table[n])]
        logic = dataclasses.replace(logic, cluster=request.cluster, cluster_columns=tuple(shared))
    return _declared_logic.with_evidence(logic, table), _described(logic, found)


def _condition_of(cut: Cut) -> str:
    return f"{quoted(cut.column)} == {cut.results[1]!r}"


def _described(logic: Logic, found: Found) -> str:
    def sentence(opening: str, parts: Sequence[str], closing: str = "") -> list[str]:
        more = [f"and {len(parts) - _MOST_DESCRIBED} more"] if len(parts) > _MOST_DESCRIBED else []
        return (
            [f"{opening}: {'; '.join([*parts[:_MOST_DESCRIBED], *more])}.{closing}"]
            if parts
            else []
        )

    by_column = {step.column: step for step in logic.steps}
    conditions = {skip.condition for skip in logic.skips}
    detected = {one.column for one in found.relations}
    declared = [str(r) for r in logic.relations if r.column not in detected | conditions]
    skips = [
        f"{skip.column!r} where {getattr(by_column[skip.condition], 'text', '')}"
        + ("" if skip.otherwise is None else f", and otherwise {listing([skip.otherwise])}")
        for skip in logic.skips
    ]
    censored = [
        f"{one.column!r} from {listing([one.low if one.low_column is None else one.low_column])} "
        f"to {listing([one.high if one.high_column is None else one.high_column])}"
        for one in logic.censored
    ]
    sentences = [
        *sentence("Derived", declared),
        *sentence("Found and kept", found.descriptions(), " detect=False turns this off."),
        *sentence("Applies only", skips),
        *sentence("Censored", censored),
    ]
    return " ".join(sentences)


def plan_groups(table: pd.DataFrame, logic: Logic, request: Request, planner: Planner) -> Plan:
    """Plan a model for each level of `request.by`."""
    name, column = request.by, table[request.by]
    if column.hasnans:
        raise PmiError(
            f"by= needs every row's group, but {name!r} is missing in "
            f"{counted(column.isna().sum(), 'row')}. Make those a level of their own, or give "
            "analysis= the interactions instead."
        )
    if len(levels := observed_levels(column)) > _MOST_GROUPS:
        raise PmiError(f"{name!r} has {len(levels):,} values, too many for by=. Is it a cluster?")
    logic = dataclasses.replace(logic, unused=(*logic.unused, name))
    codes = level_codes(column, levels)
    places = [f"Where {name!r} is {listing([level])}" for level in levels]

    def plan_each(request: Request) -> list[Plan]:
        plans = []
        for k, place in enumerate(places):
            rows = codes == k
            with naming(place):
                plans.append(plan_with_logic(table[rows], logic, request.in_rows(rows), planner))
        return plans

    plans = plan_each(request)
    # The categorical model has a stopping rule of its own, so all groups or none must have it.
    if len({isinstance(f, CategoricalPlan) for plan in plans for f in plan.factors}) > 1:
        plans = plan_each(dataclasses.replace(request, or_simpler=False))
    texts = [
        f"{place}: {plan.description or 'nothing is drawn.'}"
        for place, plan in zip(places, plans, strict=True)
    ]
    more = f" And {len(texts) - _GROUPS_DESCRIBED} more." if len(texts) > _GROUPS_DESCRIBED else ""
    parts = [plan.declared for plan in plans]
    declared = Declared(
        list(dict.fromkeys((*term, name) for part in parts for term in part.terms or ())),
        list(dict.fromkeys(column for part in parts for column in part.curved)),
        request.cluster,
        {  # A term that only some of the groups have learnt cannot be relied on.
            response: [
                (*term, name)
                for term in terms
                if all(term in part.by_response.get(response, ()) for part in parts)
            ]
            for response, terms in parts[0].by_response.items()
        },
        list(dict.fromkeys(column for part in parts for column in part.computed)),
        list(dict.fromkeys(column for part in parts for column in part.tied)),
        list(dict.fromkeys(pair for part in parts for pair in part.unlinked)),
    )
    return Plan(
        factors=(GroupsPlan(column=name, levels=tuple(levels), plans=tuple(plans)),),
        declared=declared,
        description=f"A model for each {name!r}. {' '.join(texts[:_GROUPS_DESCRIBED])}{more}",
    )


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Say in which group an error or a warning arose."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PmiWarning)
        try:
            yield
        except PmiError as error:
            raise PmiError(f"{place}: {error}") from error
    for one in caught:
        warn(f"{place}: {one.message}")


def plan_with_logic(table: pd.DataFrame, logic: Logic, request: Request, planner: Planner) -> Plan:
    if logic == Logic():
        _check_observed(table)
        return planner(table, request)
    deduction = Deduction(logic, table)
    logic = _with_roles(deduction, table, request)
    deduction = Deduction(logic, table)
    modelled = deduction.modelled
    constrained = Constraints(deduction, list(modelled)).cells
    left = {name: ~holds for name, holds in deduction.applicable().items()}
    request = dataclasses.replace(
        request,
        logic=logic,
        constrained=tuple(constrained),
        plain=(*request.plain, *(curvature.name for curvature in logic.curvatures)),
        left=request.left | {n: mask | request.left.get(n, False) for n, mask in left.items()},
        or_simpler=request.or_simpler and not constrained,
    )
    modelled, request = _with_stand_ins(modelled, deduction, request)
    _check_observed(modelled)
    plan = planner(modelled, request)
    Constraints(deduction, movable_columns(plan)).report_unmet(
        "That needs the latent normal model, and columns that differ within any clusters."
    )
    return dataclasses.replace(
        plan, logic=logic, declared=_declared(plan.declared, deduction, request)
    )


def _check_observed(table: pd.DataFrame) -> None:
    for name in table.columns[table.isna().all()]:
        raise PmiError(
            f"{name!r} has no observed value to learn from. Drop or exclude it or, if it is asked "
            "of some rows only, say which with applies=."
        )


def _with_roles(deduction: Deduction, table: pd.DataFrame, request: Request) -> Logic:
    """Decide what the factors get of each derived column: itself, its curvature, or nothing."""
    logic, known = deduction.logic, deduction.known
    analysed = request.analysed_columns(table)
    kept, curvatures = [], []
    for relation in (one for one in logic.relations if one.column in table):
        names = (relation.column, *relation.sources)
        is_complete = not any(is_missing(known[name]).any() for name in names)
        if request.analyses:
            kept += [relation.column] if is_complete and relation.column in analysed else []
        elif is_complete and not isinstance(relation, Linear | Recoding):
            kept.append(relation.column)
        elif not is_complete:
            curvatures += _curvatures(relation, known)
    unused = [name for one in logic.censored for name in one.ends]
    unused += [name for name, rows in deduction.applicable().items() if not rows.any()]
    needed = logic.inputs(analysed)
    unused = [name for name in (*logic.unused, *unused) if name not in needed]
    return dataclasses.replace(
        logic, kept=tuple(kept), curvatures=tuple(curvatures), unused=tuple(unused)
    )


def _curvatures(relation: Relation, known: Mapping[Hashable, Array]) -> list[Curvature]:
    """A log needs none, since its source's margin bends."""
    sources = [known[name] for name in relation.sources]
    if isinstance(relation, Linear | Recoding | Logged) or any(
        v.dtype.kind != "f" for v in sources
    ):
        return []
    own = known[relation.column]
    rows = relation.has_sources(known) & ~is_missing(own)
    if rows.sum() < 3 * len(sources) + 10:
        return []
    x = np.column_stack([np.ones(len(own)), *sources])[rows]
    levels: list[Any] = [None] if relation.is_smooth else pd.unique(own[rows]).tolist()[1:]
    found = []
    for level in levels if len(levels) < _MOST_BANDS else ():
        y = own[rows] if level is None else 1.0 * (own[rows] == level)
        coef = np.linalg.lstsq(x, y)[0]
        if (y - x @ coef).var() > _NEARLY_LINEAR * y.var():
            label = relation.column if level is None else f"{relation.column}[{level}]"
            found.append(
                Curvature(
                    name=f"curve of {label}",
                    column=relation.column,
                    sources=relation.sources,
                    coef=tuple(coef.tolist()),
                    level=level,
                )
            )
    return found


def _with_stand_ins(
    table: pd.DataFrame, deduction: Deduction, request: Request
) -> tuple[pd.DataFrame, Request]:
    table = table.copy(deep=False)
    for name, (low, high) in deduction.intervals.items():
        if name not in request.constrained:
            continue
        is_left = request.left.get(name, np.zeros(len(table), bool))
        found = stand_in(
            table, name, np.where(is_left, -np.inf, low), np.where(is_left, np.inf, high)
        )
        table[name] = found.values
        if found.is_plain and name not in request.named_columns:
            transform = {**request.transform, name: "log"} if found.is_logged else request.transform
            request = dataclasses.replace(
                request, transform=transform, plain=(*request.plain, name)
            )
    return table, request


def _declared(declared: Declared, deduction: Deduction, request: Request) -> Declared:
    """A derived column is a term if its sources are, and is as good only if it is nearly linear."""
    logic, known = deduction.logic, deduction.known
    steps: list[Step] = [step for step in logic.steps if step.column not in logic.kept]
    named = request.analysed_columns(deduction.table)
    computed = [
        relation.column
        for relation in logic.relations
        if relation.column not in named and relation.column in deduction.table
        if is_missing(known[relation.column]).mean() > _FEW_DRAWN and _curvatures(relation, known)
    ]
    tied = [name for name in logic.columns if name in deduction.table]
    terms = dict.fromkeys([*(declared.terms or ()), *((step.column,) for step in steps)])
    return dataclasses.replace(declared, terms=list(terms), computed=computed, tied=tied)
