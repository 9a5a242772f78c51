"""The plan of a joint model, and of each kind of factor in it.

Every field is part of the store's format: a saved posterior means what its plan says.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pmi.data._provenance import Declared
from pmi.imputers._families import Family
from pmi.imputers._logic._logic import Logic
from pmi.imputers._plan._events import Trial
from pmi.imputers._plan._formula_terms import FormulaTerms
from pmi.imputers._plan._margins import Margin, Nominal, Numeric
from pmi.imputers._plan._predictors import Predictor


@dataclass(frozen=True)
class RegressionPrior:
    """Of one latent, given the predictors and the columns before it."""

    variance_scale: float
    """Of the residual variance's inverse gamma prior, or 0 for a probit."""

    shrinkage: float = 0.0
    """The scale of the inverse gamma prior on the coefficients' learned variance, or 0 for none."""

    left_out: tuple[int, ...] = ()
    """The positions of the linear regressors that it does without."""

    nonlinear: tuple[tuple[int, float], ...] = ()
    """The position, among the curves and then the terms, and the prior's width of each it has."""


@dataclass(frozen=True)
class Scores:
    """How a column enters later regressions by its value: one score for each bin between cuts.

    A nominal column's latent stands for a level's indicator, whose two values these are.
    """

    values: tuple[float, ...]
    cuts: tuple[float, ...] = (0.0,)
    """On the working scale."""


@dataclass(frozen=True)
class Part:
    """One of the linear regressors, winsorised, or else a step function of its latent."""

    regressor: int
    steps: tuple[float, ...] = ()
    """A value for each of the latent's bins."""


@dataclass(frozen=True)
class LatentTerm:
    """A curve or an interaction of incomplete columns: a product of two parts, less its mean."""

    name: str
    first: Part
    second: Part
    centre: float


@dataclass(frozen=True, kw_only=True)
class LatentPlan:
    """A sequence of regressions. The linear regressors are the design, and one for each latent."""

    margins: tuple[Margin, ...]
    predictors: tuple[Predictor, ...]
    scores: tuple[Scores | None, ...]
    """By latent. With None, later regressions are on the latent itself."""

    coef_sd: tuple[float, ...]
    """By linear regressor, the width of its coefficients' prior."""

    priors: tuple[RegressionPrior, ...]
    prefix: str = ""
    """Of the names of its variables in the posterior."""

    curves: tuple[Predictor, ...] = ()
    """The curves and interactions of complete columns."""

    terms: tuple[LatentTerm, ...] = ()
    cuts: tuple[tuple[int, tuple[float, ...]], ...] = ()
    """Each latent that has steps but no scores, with the working values between its bins."""

    @property
    def latents(self) -> list[str]:
        return [latent for margin in self.margins for latent in margin.latents]

    @property
    def latent_regressors(self) -> list[str]:
        names: list[str] = []
        for margin in self.margins:
            if self.scores[len(names)] and isinstance(margin, Nominal):
                names += [f"{margin.column}[{margin.levels[k]}]" for k in margin.indicated]
            else:
                names += margin.latents
        return names


@dataclass(frozen=True, kw_only=True)
class TwoLevelPlan:
    """The rows' regressions have random effects, which are the last latents of the clusters'."""

    cluster: Hashable
    cluster_columns: tuple[Hashable, ...]
    """Those that never differ within a cluster."""

    rows: LatentPlan | None
    row_predictors: tuple[Predictor, ...]
    """Those whose means predict the clusters' latents."""

    clusters: LatentPlan
    effects: tuple[tuple[int, int], ...]
    """The (latent, regressor) of each coefficient that varies. The intercepts come first."""


@dataclass(frozen=True, kw_only=True)
class RandomPart:
    cluster: Hashable
    terms: FormulaTerms
    prior_sd: float
    """Of the entries in the root of the effects' covariance."""


@dataclass(frozen=True, kw_only=True)
class OutcomePlan:
    family: Family
    terms: FormulaTerms
    coef_sd: tuple[float, ...]
    curves: tuple[Predictor, ...] = ()
    """They follow the analyst's terms, and include any other columns that it depends on."""

    random: RandomPart | None = None
    prefix: str = ""


@dataclass(frozen=True, kw_only=True)
class NormalPlan:
    margins: tuple[Numeric, ...]
    predictors: tuple[Predictor, ...]
    redundant: tuple[int, ...]
    """The positions of the design's columns that follow from earlier ones."""

    ridge: float
    prior_scale: tuple[float, ...]
    sampler: str


@dataclass(frozen=True, kw_only=True)
class CategoricalPlan:
    columns: tuple[Hashable, ...]
    levels: tuple[tuple[Any, ...], ...]
    prior: float


@dataclass(frozen=True, kw_only=True)
class GroupsPlan:
    """A plan for the rows at each level of a column."""

    column: Hashable
    levels: tuple[Any, ...]
    plans: tuple["Plan", ...]


@dataclass(frozen=True, kw_only=True)
class ReferencePlan:
    trial: Trial
    covariates: tuple[Hashable, ...]
    """The incomplete ones, which are jointly normal with the visits."""

    fit: NormalPlan | GroupsPlan
    """Of the covariates and then the visits, for all arms or for each."""


type FactorPlan = (
    ReferencePlan
    | LatentPlan
    | TwoLevelPlan
    | OutcomePlan
    | NormalPlan
    | CategoricalPlan
    | GroupsPlan
)


@dataclass(frozen=True, kw_only=True)
class Plan:
    factors: tuple[FactorPlan, ...]
    """Each conditions on complete columns, and on those of the factors before it."""

    declared: Declared
    description: str
    constants: tuple[tuple[Hashable, Any], ...] = ()
    """Incomplete columns that have one observed value, with that value."""

    logic: Logic | None = None
    """It turns the table into the one that the factors model, and their cells into the table's."""


def leaves(plan: Plan) -> Iterator[Plan]:
    """Yield a plan or, if it has groups, each of theirs."""
    first = plan.factors[0] if plan.factors else None
    yield from first.plans if isinstance(first, GroupsPlan) else [plan]


def columns_of(factor: FactorPlan) -> Iterator[Hashable]:
    """Yield the columns to which a factor gives a distribution."""
    match factor:
        case LatentPlan() | NormalPlan():
            yield from (margin.column for margin in factor.margins)
        case TwoLevelPlan():
            yield from factor.cluster_columns
            yield from columns_of(factor.rows) if factor.rows else ()
        case OutcomePlan():
            yield from factor.family.columns
        case ReferencePlan():
            yield from (*factor.covariates, *factor.trial.visits)
        case CategoricalPlan():
            yield from factor.columns


def drawn_columns(plan: Plan) -> list[Hashable]:
    return [name for factor in plan.factors for name in columns_of(factor)]


def bookkeeping_columns(plan: Plan) -> list[Hashable]:
    """Return the columns whose missing cells have a meaning, and stay missing."""
    trials = [factor.trial for factor in plan.factors if isinstance(factor, ReferencePlan)]
    return [name for trial in trials for name in trial.bookkeeping]


def at_random(plan: Plan) -> Plan:
    """Return the plan whose missing cells follow the model that was fitted."""
    match plan.factors:
        case [ReferencePlan() as one]:
            return replace(plan, factors=(replace(one, trial=replace(one.trial, at_random=True)),))
    return plan


def movable_columns(plan: Plan) -> list[Hashable]:
    """Return the columns whose cells can be kept to a constraint."""
    blocks = [one.rows if isinstance(one, TwoLevelPlan) else one for one in plan.factors]
    return [m.column for block in blocks if isinstance(block, LatentPlan) for m in block.margins]


def with_constants(table: pd.DataFrame, constants: Sequence[tuple[Hashable, Any]]) -> pd.DataFrame:
    """Fill in the columns that have one observed value."""
    filled = table.copy(deep=False)
    for name, value in constants:
        filled[name] = table[name].where(table[name].notna(), value)
    return filled
