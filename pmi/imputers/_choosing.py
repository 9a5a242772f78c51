"""Combine `impute`'s model with its other arguments."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._catalogue import family_name, from_formula
from pmi.analyses._formulas._formula import tokenise
from pmi.analyses._multilevel._mixed_formula import has_random_terms
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._columns import Kind, check_columns, check_table, holds_dates, kind_of
from pmi.data._provenance import Specification
from pmi.imputers._delta._shifts import read_shifts
from pmi.imputers._logic._logic import Logic
from pmi.imputers._options import Categorical, Imputer, Latent, Multilevel, Normal
from pmi.imputers._plan._plan import CategoricalPlan, NormalPlan, Plan, leaves
from pmi.imputers._planning._declared_logic import read_logic
from pmi.imputers._planning._mixed_analysis import cluster_of
from pmi.imputers._planning._request import Analysed, Request, Slopes
from pmi.imputers._planning._roles import as_labels, check_finite, is_modelled, modelled_columns
from pmi.imputers._planning._with_logic import complete_logic, plan_groups, plan_with_logic
from pmi.imputers._reference_based import ReferenceBased


class Choice:
    """The arguments are those of `impute`. They are checked before the table is read."""

    def __init__(
        self,
        model: Imputer | None,
        table: pd.DataFrame,
        analysis: object = None,
        family: str | None = None,
        cluster: Hashable = None,
        slopes: Slopes | None = None,
        bounds: Mapping[Hashable, Any] | None = None,
        *,
        weights: str | None = None,
        delta: Mapping[Hashable, Any] | None = None,
        derived: Mapping[Hashable, Any] | None = None,
        applies: Mapping[Hashable, Any] | None = None,
        censored: Mapping[Hashable, Any] | None = None,
        by: Hashable = None,
        detect: bool | None = None,
        curves: bool = True,
        predictors: Mapping[Hashable, Any] | None = None,
    ) -> None:
        self.table, self._logic = read_logic(check_table(table), derived, applies, censored)
        table = self.table
        self._analyses = analyses = _read_analyses(analysis, family, weights)
        self.shifts = [] if delta is None else read_shifts(delta, table)
        if isinstance(model, ReferenceBased) and (self.shifts or by is not None):
            raise PmiError(
                "ReferenceBased takes neither delta= nor by=. Shift its imputations later with "
                "imp.shift or pmi.tipping_point, and give covariance='by-arm' for separate arms."
            )
        if isinstance(model, Multilevel) and (cluster is not None or slopes is not None):
            raise PmiError("The Multilevel model has its own cluster and slopes. Give them there.")
        if analyses and (slopes or getattr(model, "slopes", None)):
            raise PmiError("With analysis=, write the slopes in it, as in 'y ~ x + (1 + x | g)'.")
        common = _common_cluster(analyses, getattr(model, "cluster", cluster), table)
        cluster = None if isinstance(model, Multilevel) else common
        if cluster is None and slopes is not None:
            raise PmiError("slopes= vary between clusters. Give cluster= too, or remove it.")

        self._focus: Sequence[Hashable] = ()
        self._is_default = model is None
        self._model = model or Latent()
        self._model._check_columns(table)
        options = {"clusters": cluster, "analysis=": analyses or None, "bounds=": bounds}
        for option, value in (options | {"predictors=": predictors}).items():
            if value is not None and not isinstance(self._model, Latent):
                raise PmiError(
                    f"With {option}, model can only be a Latent(), which describes the columns."
                )
        if isinstance(self._model, Latent) and bounds is not None:
            own = Latent(bounds=bounds).bounds
            if twice := [name for name in own if name in self._model.bounds]:
                raise PmiError(f"The model has bounds for {listing(twice)} too. Give them once.")
            self._model = dataclasses.replace(self._model, bounds={**self._model.bounds, **own})
        if isinstance(self._model, Latent):
            given: dict[str, Any] = {
                "curves": self._model.curves and curves,
                "predictors": self._model.predictors,
            }
            given |= {} if predictors is None else {"predictors": predictors}
            self._model = dataclasses.replace(self._model, **given)
            if self._model.predictors and analyses:
                raise PmiError("analysis= decides the predictors. Remove predictors=, or exclude=.")
        if cluster is not None:
            slopes = () if slopes is None else slopes
            self._model = Multilevel(cluster, slopes=slopes, **vars(self._model))
        check_columns([] if by is None else [by], table.columns, "by")
        if by is not None and by == getattr(self._model, "cluster", None):
            raise PmiError(f"{by!r} labels the clusters, so it cannot also choose their model.")
        if by is not None and getattr(self._model, "sampler", None) == "nuts":
            raise PmiError("by= needs the Gibbs sampler. Remove sampler='nuts'.")
        if not isinstance(detect, bool | None):
            raise PmiError(f"detect must be True or False, not {detect!r}.")
        self._by, self._detect = by, isinstance(self._model, Latent) if detect is None else detect
        groups = [] if by is None else [by]
        self.identifiers = (*self._model._identifiers(), *groups, *_dates_in(analyses, table))

    def enlarge(self, logic: Logic, focus: Sequence[Hashable]) -> None:
        """Take the logic that an earlier imputer was given, and the columns of an analysis."""
        self._logic, self._focus = logic, focus

    def modelled(self, exclude: Iterable[Hashable] | Hashable) -> pd.DataFrame:
        """Return the columns to model, and those that only the logic reads."""
        logic, table, exclude = self._logic, self.table, as_labels(exclude)
        ends = [name for one in logic.censored for name in one.ends]
        own = [name for name in logic.columns if name in table]
        for name in own:
            check_finite(table[name])
            if table[name].hasnans and name in exclude:
                raise PmiError(
                    f"derived=, applies= or censored= needs the missing cells of {name!r}, which "
                    "exclude names. Remove it there."
                )
        unused = [
            name
            for name in own
            if not table[name].hasnans and (name in exclude or not is_modelled(table[name]))
        ]
        self._logic = dataclasses.replace(logic, unused=tuple(unused))
        others = [name for name in exclude if name not in (*own, *ends)]
        return modelled_columns(table, others, self.identifiers, [*own, *ends])

    def plan(
        self, table: pd.DataFrame, wanted: Mapping[Hashable, Array] | None = None
    ) -> tuple[Plan, Specification]:
        """Return the plan of the modelled columns, and the record of the imputer that it is.

        `wanted` holds the masks of `where`.
        """
        model = self._model
        request = dataclasses.replace(
            model._request() if isinstance(model, Latent) else Request(),
            analyses=self._analyses,
            by=self._by,
            focus=self._focus,
            shifted=[shift.column for shift in self.shifts],
            or_simpler=self._is_default and not getattr(model, "predictors", None),
            left={name: ~mask for name, mask in (wanted or {}).items() if name in table},
        )
        derived = {relation.column for relation in self._logic.relations}
        if named := [name for name in request.named_columns if name in derived]:
            raise PmiError(
                f"{listing(named)} is derived, and so takes no option of a model. Give "
                "those to its sources."
            )
        logic, sentences = complete_logic(self._logic, table, request, self._detect)
        make = plan_with_logic if self._by is None else plan_groups
        plan = make(table, logic, request, model._plan_for)
        plan = dataclasses.replace(plan, description=f"{plan.description} {sentences}".strip())

        options = model._options() | _recorded(self._analyses)
        kinds = {type(factor) for part in leaves(plan) for factor in part.factors}
        if isinstance(model, Latent) and kinds in ({NormalPlan}, {CategoricalPlan}):
            model = Normal() if kinds == {NormalPlan} else Categorical()
            options = model._options() | {"bounds": options["bounds"]}
        if self.shifts:
            options["delta"] = [(shift.column, shift.text) for shift in self.shifts]
            declared = dataclasses.replace(
                plan.declared, departing=list(dict.fromkeys(request.shifted))
            )
            plan = dataclasses.replace(plan, declared=declared)
        return plan, Specification(type(model).__name__, options)


def _dates_in(analyses: Sequence[Analysed], table: pd.DataFrame) -> list[Hashable]:
    """Text with a few dates is modelled as levels only if an analysis asks for it."""
    labels = {str(label): label for label in check_table(table)}
    named = {token.strip("`") for one in analyses for token, _ in tokenise(one.formula, labels)}
    columns = [table[label] for text, label in labels.items() if text in named]
    return [c.name for c in columns if kind_of(c) is Kind.CATEGORICAL and holds_dates(c)]


def _common_cluster(
    analyses: Sequence[Analysed], cluster: Hashable, table: pd.DataFrame
) -> Hashable:
    labels = {str(label): label for label in table}
    for formula in (one.formula for one in analyses if has_random_terms(one.formula)):
        own = cluster_of(formula, labels)
        if cluster is not None and own != cluster:
            raise PmiError(f"{formula} does not group by {cluster!r}. Give all one cluster.")
        cluster = own
    return cluster


def _read_analyses(given: object, family: str | None, weights: str | None) -> tuple[Analysed, ...]:
    """`family` and `weights` describe the formulas among them."""
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(item, str) for item in items):
        for option in (name for name, v in {"family": family, "weights": weights}.items() if v):
            raise PmiError(f"{option}= describes a formula. Give analysis= as one, or remove it.")
    found = []
    for item in items:
        analysis = from_formula(item, family, weights) if isinstance(item, str) else item
        if not isinstance(analysis, FormulaAnalysis):
            raise PmiError(
                "analysis must be a regression, as a formula or an object from pmi.analyses, or a "
                f"list of them, not a {type(item).__name__}. For any other, leave out analysis=, "
                "or write a model of your own."
            )
        found.append(Analysed(analysis.formula, family_name(analysis), analysis.weights))
    return tuple(dict.fromkeys(found))


def _recorded(analyses: Sequence[Analysed]) -> dict[str, Any]:
    """Return the analyses as options. Of several, each option is a list."""
    options: dict[str, list[Any]] = {
        "analysis": [one.formula for one in analyses],
        "family": [one.family for one in analyses],
        "weights": [one.weights for one in analyses],
    }
    return {name: own if len(own) > 1 else own[0] for name, own in options.items() if any(own)}
