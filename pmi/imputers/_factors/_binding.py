"""The factor that each kind of plan stands for."""

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd

from pmi.imputers._factors._categorical import CrossClassification
from pmi.imputers._factors._collapsed_normal._factor import CollapsedNormal
from pmi.imputers._factors._factor import Confined, Factor
from pmi.imputers._factors._groups import Groups
from pmi.imputers._factors._latent_normal._factor import LatentNormal
from pmi.imputers._factors._outcome._factor import Outcome
from pmi.imputers._factors._outcome._mixed import MixedOutcome
from pmi.imputers._factors._random_effects._factor import TwoLevel
from pmi.imputers._factors._reference_based import ReferenceBasedVisits
from pmi.imputers._plan import _plan


def bind(
    plan: _plan.FactorPlan,
    table: pd.DataFrame,
    read_later: set[Hashable],
    confined: Confined,
    bind_group: Callable[[_plan.Plan, pd.DataFrame], Any],
) -> Factor[Any, Any]:
    """`bind_group` makes the joint model of one group's rows."""
    held = not read_later.isdisjoint(_plan.columns_of(plan))
    match plan:
        case _plan.LatentPlan():
            return LatentNormal(plan, table, held=held, confined=confined)
        case _plan.OutcomePlan():
            return (MixedOutcome if plan.random else Outcome)(plan, table, held=held)
        case _plan.TwoLevelPlan():
            return TwoLevel(plan, table, confined, held=held)
        case _plan.NormalPlan():
            return CollapsedNormal(plan, table)
        case _plan.CategoricalPlan():
            return CrossClassification(plan, table)
        case _plan.ReferencePlan():
            return ReferenceBasedVisits(
                plan, table, lambda fit, rows: bind(fit, rows, read_later, confined, bind_group)
            )
        case _plan.GroupsPlan():
            return Groups(plan, table, bind_group)
