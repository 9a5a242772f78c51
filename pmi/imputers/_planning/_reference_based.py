"""The plan of reference-based imputation."""

import collections
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.data._columns import is_numeric, observed_levels
from pmi.data._provenance import Declared, Term
from pmi.imputers._plan._events import Events, Trial
from pmi.imputers._plan._plan import GroupsPlan, NormalPlan, Plan, ReferencePlan
from pmi.imputers._plan._predictors import design
from pmi.imputers._planning import _normal
from pmi.imputers._planning._choices import linear_predictors
from pmi.imputers._planning._with_logic import naming

_MOST_ARMS = 20


def plan_reference_based(
    table: pd.DataFrame,
    visits: Sequence[Hashable],
    arm: Hashable,
    reference: Any,
    strategy: Hashable,
    covariance: str,
    event: Hashable,
) -> Plan:
    arms = list(observed_levels(table[arm]))
    if reference not in arms or not 2 <= len(arms) <= _MOST_ARMS:
        raise PmiError(
            f"{arm!r} must have from 2 to {_MOST_ARMS} arms, with the reference {reference!r} "
            f"among them, but it holds {listing(arms, 12)}. Correct arm= or reference=."
        )
    trial = Trial(
        visits=tuple(visits),
        arm=arm,
        arms=tuple(arms),
        reference=arms.index(reference),
        strategy=strategy,
        event=event,
    )
    for name in (name for name in visits if not is_numeric(table[name])):
        raise PmiError(f"The visit {name!r} must hold numbers, since the model is a normal one.")
    events = Events(trial, table)
    fitted = events.before(table)
    named: list[Term] = [(name,) for name in fitted]
    twins = _twins(fitted.drop(columns=[*visits, arm]), events.arms, trial)
    fitted = fitted.drop(columns=twins).astype({arm: "category"})
    covariates = [name for name in fitted if name not in visits and fitted[name].hasnans]
    for name in (name for name in covariates if not is_numeric(fitted[name])):
        raise PmiError(
            f"The covariate {name!r} is categorical and incomplete, but this model imputes numbers "
            "only. Exclude it, or make its missing cells a level: in a randomised trial, that does "
            "not bias the effect of treatment."
        )
    responses, given = [*covariates, *visits], [n for n in fitted if n not in (*visits, arm)]
    fit: NormalPlan | GroupsPlan
    if covariance == "shared":
        normal = _fit(fitted, responses).factors[0]
        assert isinstance(normal, NormalPlan)
        fit = normal
        terms = named
    else:
        plans = []
        for k, level in enumerate(arms):
            with naming(f"Where {arm!r} is {listing([level])}"):
                plans.append(_fit(fitted[events.arms == k].drop(columns=arm), responses))
        fit = GroupsPlan(column=arm, levels=tuple(arms), plans=tuple(plans))
        terms = [(name, arm) for (name,) in named if name != arm]

    counts = collections.Counter(events.strategies[events.first < len(visits)])
    followed = ", ".join(f"{name!r} in {counted(n, 'row')}" for name, n in counts.most_common())
    description = (
        f"Reference-based normal model for {listing(visits, 12)}, by {arm!r}"
        + f" and linear in {listing(given, 12)}" * bool(given)
        + (", with one covariance." if covariance == "shared" else ", with a model for each arm.")
        + f" The reference is {listing([reference])}."
        + f" After {'dropout' if event is None else 'the event'}: {followed or 'MAR'}."
    )
    if twins:
        description += f" Left out, as another coding of the arms: {listing(twins)}."
    if left_out := int(np.sum(table[list(visits)].count() - fitted[list(visits)].count())):
        description += f" Left out of the fit: {counted(left_out, 'outcome')} seen after an event."
    declared = Declared(terms, departing=list(visits) if counts else [])
    factor = ReferencePlan(trial=trial, covariates=tuple(covariates), fit=fit)
    return Plan(factors=(factor,), declared=declared, description=description)


def _twins(covariates: pd.DataFrame, arms: Array, trial: Trial) -> list[Hashable]:
    """Return the columns that only repeat the arm, and refuse others that give it away.

    Either would carry the own arm's effect into the reference arm's means.
    """
    complete = covariates.dropna(axis=1)
    counts = complete.groupby(arms).nunique()
    twins = [n for n in complete if counts[n].max() == 1 and complete[n].nunique() > 1]
    others = complete.drop(columns=twins)
    x = design(linear_predictors(others), others, len(others))
    indicators = arms[:, None] == np.arange(1, len(trial.arms))
    if max(dependent_columns(np.hstack([x, indicators])), default=0) >= x.shape[1]:
        raise PmiError(
            f"The covariates {listing(others, 12)} determine {trial.arm!r}, so a subject has no "
            "means in the reference arm. Exclude whatever is not known at randomisation, such as a "
            "dose."
        )
    if doses := [n for n in others if counts[n][trial.reference] == 1 < counts[n].max()]:
        warn(
            f"{listing(doses)} differs only outside the reference arm, and its effect stays in the "
            "reference's means. If it describes the treatment, exclude it."
        )
    return twins


def _fit(table: pd.DataFrame, responses: Sequence[Hashable]) -> Plan:
    for name in (name for name in responses if not table[name].count()):
        raise PmiError(f"{name!r} is never observed before an event. Leave that visit out.")
    margins = [_normal.plain_margin(table[name]) for name in responses]
    return _normal.normal(table, margins, None, "gibbs")
