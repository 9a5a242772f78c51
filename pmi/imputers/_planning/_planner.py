"""Choose the model for a table, and make its plan."""

import contextlib
import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi.data._columns import check_columns, is_numeric, observed_levels
from pmi.data._provenance import Declared
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._margins import Margin, Numeric
from pmi.imputers._plan._plan import CategoricalPlan, Plan, with_constants
from pmi.imputers._plan._scales import Identity
from pmi.imputers._planning import _independent_rows, _normal, _unseen
from pmi.imputers._planning._choices import Choices, CurrentChoices
from pmi.imputers._planning._compatible._assembly import compatible, is_tied, read_regressions
from pmi.imputers._planning._curves._choice import Chosen
from pmi.imputers._planning._mixed_analysis import MixedAnalysis, NotLinear
from pmi.imputers._planning._priors import ROWS_PER_COEFFICIENT
from pmi.imputers._planning._request import Request
from pmi.imputers._planning._two_levels import Levels, two_level

_MOST_CELLS = 2000
_MOST_CELLS_BY_DEFAULT = 500
# With this many rows a cell, Jeffreys' prior weighs no more than 1% of the table.
_ROWS_PER_CELL = 50
_LONG_TABLE = 20_000
# The χ² past which a curve is worth leaving the normal model for.
_CLEAR_EVIDENCE = 16


def plan_latent(table: pd.DataFrame, request: Request) -> Plan:
    _check_bounds(table, request)
    constants = _constants(table, request)
    table = with_constants(table, constants)
    if not table.isna().any(axis=None):
        plan = plan_nothing(table)
    elif request.cluster is not None or request.analyses:
        plan = assemble(table, request, CurrentChoices)
    elif request.or_simpler and _suits_categorical(table):
        plan = plan_categorical(table, 0.5)
    else:
        choices = CurrentChoices(request)
        margins = _incomplete_margins(table, request, choices)
        plan, terms = _independent_rows.latent(table, margins, request, choices)
        if request.or_simpler and not (request.focus and len(table) <= _LONG_TABLE):
            plan = _normal_if_suited(table, margins, terms) or plan
    if plan.factors and not isinstance(plan.factors[0], CategoricalPlan):
        # A column that only labels the clusters is no predictor, and a curvature is not the user's.
        curves = [curvature.name for curvature in request.logic.curvatures]
        labels = [request.cluster, *_cluster_labels(table, request)]
        own = table.drop(columns=[*curves, *labels], errors="ignore")
        _unseen.warn_of_levels(own, request.left)
        _warn_of_unseen_pairs(
            own.drop(columns=list(request.left), errors="ignore"), "is taken to be zero"
        )
    if not constants:
        return plan
    filled = ", ".join(f"{name!r} with {listing([value])}" for name, value in constants[:12])
    filled += f" and {len(constants) - 12} more" if len(constants) > 12 else ""
    sentence = f"Filled with the one value that is observed: {filled}."
    warn(f"{sentence} If a blank means another value, such as 'no', fill that in first.")
    description = f"{plan.description} {sentence}".strip()
    return dataclasses.replace(plan, constants=constants, description=description)


def plan_nothing(table: pd.DataFrame) -> Plan:
    return Plan(factors=(), declared=Declared([(name,) for name in table]), description="")


def _cluster_labels(table: pd.DataFrame, request: Request) -> list[Hashable]:
    if request.cluster is None:
        return []
    clusters = Clusters(table, request.cluster)
    return [n for n, c in table.items() if c.nunique() == clusters.count and not c.hasnans]


def assemble(table: pd.DataFrame, request: Request, make_choices: type[Choices]) -> Plan:
    """Return the plan of latent normal factors that some choices give."""
    choices = make_choices(request)
    # Format 1 had no outcome factor for clusters.
    if request.cluster is not None and (not choices.adaptive or _suits_two_levels(table, request)):
        return two_level(table, request, make_choices)
    if request.analyses:
        return compatible(table, request, choices)
    margins = _incomplete_margins(table, request, choices)
    return _independent_rows.latent(table, margins, request, choices)[0]


def _suits_two_levels(table: pd.DataFrame, request: Request) -> bool:
    """Whether the two-level latent model holds the analysis, so that it needs no outcome factor."""
    if len(request.analyses) != 1 or request.analyses[0].weights is not None:
        return not request.analyses
    (one,), levels = (
        read_regressions(table, request),
        Levels(table, Clusters(table, request.cluster)),
    )
    is_latent = is_tied(one, request) or one.response.columns[0] in levels.upper
    if one.response.family in ("", "cox") or not (one.response.family == "gaussian" or is_latent):
        return False
    try:
        MixedAnalysis(table, request, levels.upper)
    except NotLinear:
        return False
    return True


def _incomplete_margins(
    table: pd.DataFrame, request: Request, choices: Choices
) -> tuple[Margin, ...]:
    names = [name for name in choices.order(table) if table[name].hasnans]
    request.check_named(table, names)
    return choices.margins(table, names)


def plan_normal(table: pd.DataFrame, ridge: float | None, sampler: str) -> Plan:
    margins = [_normal.plain_margin(column) for _, column in table.items() if column.hasnans]
    plan = _normal.normal(table, margins, ridge, sampler)
    _warn_of_unseen_pairs(table, "comes from the prior alone")
    return plan


def plan_normal_within(
    table: pd.DataFrame, ridge: float | None, sampler: str, request: Request
) -> Plan:
    """A column that is neither observed nor wanted at some level needs regressors of its own.

    The latent model has those, and with plain margins it is the normal one.
    """
    if not (incomplete := [name for name in table if table[name].hasnans]):
        return plan_nothing(table)
    is_unseen = [any(_unseen.levels(table, left)) for left in ({}, request.left)]
    if is_unseen != [True, False]:
        return plan_normal(table, ridge, sampler)
    margins = {name: _normal.plain_margin(table[name]) for name in incomplete}
    choices = CurrentChoices(request)
    ordered = tuple(margins[name] for name in choices.order(table[incomplete]))
    linear = dataclasses.replace(request, curves=False)
    return _independent_rows.latent(table, ordered, linear, choices)[0]


def plan_categorical(table: pd.DataFrame, prior: float) -> Plan:
    if (size := _cell_count(table)) > _MOST_CELLS:
        raise PmiError(
            f"The columns cross into {counted(size, 'cell')}, above the limit of "
            f"{_MOST_CELLS:,}. Exclude measurements and ids, or use pmi.imputers.Latent()."
        )
    levels = tuple(tuple(observed_levels(column)) for _, column in table.items())
    return Plan(
        factors=(CategoricalPlan(columns=tuple(table), levels=levels, prior=prior),),
        declared=Declared([tuple(table)]),
        description=f"Dirichlet-multinomial model for the {counted(size, 'cell')} of "
        f"{listing(table, 12)}, with a prior count of {prior:g} in each.",
    )


def _cell_count(table: pd.DataFrame) -> int:
    return math.prod(int(count) for count in table.nunique())


def _suits_categorical(table: pd.DataFrame) -> bool:
    if any(is_numeric(column) for _, column in table.items()):
        return False
    return _cell_count(table) <= min(_MOST_CELLS_BY_DEFAULT, len(table) / _ROWS_PER_CELL)


def _normal_if_suited(
    table: pd.DataFrame, margins: tuple[Margin, ...], terms: list[Chosen]
) -> Plan | None:
    """The normal model needs exact and linear columns, and rows enough for a flat prior.

    A long table keeps it for its speed, with the `terms` of complete columns that the data ask for.
    """
    terms = [term for term in terms if term.evidence > _CLEAR_EVIDENCE]
    if terms and len(table) <= _LONG_TABLE:
        return None
    terms = [term for term in terms if term.candidate.is_complete]
    plain = {}
    for margin in margins:
        if not isinstance(margin, Numeric) or margin.knots or margin.scale != Identity():
            return None
        below, above = margin.thresholds
        column = table[margin.column]
        if margin.rounded or column.min() <= below or column.max() >= above:
            return None
        plain[margin.column] = dataclasses.replace(margin, tails=())
    width = sum(1 if is_numeric(column) else column.nunique() - 1 for _, column in table.items())
    if table.count().min() >= ROWS_PER_COEFFICIENT * width and not _unseen.pairs(table):
        with contextlib.suppress(PmiError):
            return _normal.normal(
                table, [plain[n] for n in table if n in plain], None, "gibbs", terms
            )
    return None


def _constants(table: pd.DataFrame, request: Request) -> tuple[tuple[Hashable, Any], ...]:
    found = []
    for name, column in table.items():
        if column.hasnans and name != request.cluster:
            observed = column.dropna()
            if (observed == observed.iloc[0]).all():
                found.append((name, observed.tolist()[0]))
    return tuple(found)


def _check_bounds(table: pd.DataFrame, request: Request) -> None:
    check_columns(request.bounds, [*table, *request.logic.unused], "bounds")
    for name, bounds in request.bounds.items():
        if name not in table:
            continue
        if not is_numeric(table[name]):
            raise PmiError(f"{name!r} is categorical. Remove it from the numeric options.")
        Numeric(column=name, centre=0, spread=1, declared=bounds).checked(table[name])


def _warn_of_unseen_pairs(table: pd.DataFrame, outcome: str) -> None:
    if pairs := _unseen.pairs(table):
        warn(
            f"These columns are never observed together: {listing(pairs)}. Their association, "
            f"given the other columns, {outcome}: do not analyse it."
        )
