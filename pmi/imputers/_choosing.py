"""Combine `impute`'s model with its other arguments."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from pmi._errors import PmiError, check_choice, listing
from pmi.analyses._formulas._formula import tokenise
from pmi.analyses._glm import GLM
from pmi.analyses._multilevel._mixed import Mixed
from pmi.analyses._multilevel._mixed_formula import has_random_terms
from pmi.data._columns import Kind, check_table, holds_dates, kind_of
from pmi.data._provenance import Specification
from pmi.imputers._families import FAMILIES
from pmi.imputers._options import Categorical, Imputer, Latent, Multilevel, Normal
from pmi.imputers._plan._plan import CategoricalPlan, NormalPlan, Plan
from pmi.imputers._planning._mixed_analysis import cluster_of
from pmi.imputers._planning._planner import plan_latent
from pmi.imputers._planning._request import Slopes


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
    ) -> None:
        self._analysis = _read_analysis(analysis, family)
        formula = self._analysis.get("analysis")
        if isinstance(model, Multilevel):
            if cluster is not None or slopes is not None:
                raise PmiError(
                    "The Multilevel model has its own cluster and slopes. Give them there."
                )
        elif cluster is None and formula and has_random_terms(formula):
            cluster = cluster_of(formula, {str(label): label for label in check_table(table)})
        if cluster is None and slopes is not None:
            raise PmiError("slopes= vary between clusters. Give cluster= too, or remove it.")

        self._is_default = model is None
        self._model = model or Latent()
        for option, value in {"clusters": cluster, "analysis=": formula, "bounds=": bounds}.items():
            if value is not None and not isinstance(self._model, Latent):
                raise PmiError(
                    f"With {option}, model can only be a Latent(), which describes the columns."
                )
        if isinstance(self._model, Latent) and bounds is not None:
            given = Latent(bounds=bounds).bounds
            if twice := [name for name in given if name in self._model.bounds]:
                raise PmiError(f"The model has bounds for {listing(twice)} too. Give them once.")
            self._model = dataclasses.replace(self._model, bounds={**self._model.bounds, **given})
        if cluster is not None:
            slopes = () if slopes is None else slopes
            self._model = Multilevel(cluster, slopes=slopes, **vars(self._model))
        self.identifiers = (*self._model._identifiers(), *_dates_in(formula, table))

    def plan(self, table: pd.DataFrame) -> tuple[Plan, Specification]:
        """Return the plan of the modelled columns, and the record of the imputer that it is."""
        model = self._model
        if isinstance(model, Latent):
            request = dataclasses.replace(model._request(), **self._analysis)
            plan = plan_latent(table, request, or_simpler=self._is_default)
            options = model._options() | self._analysis
            for factor in plan.factors:
                if isinstance(factor, NormalPlan | CategoricalPlan):
                    model = Normal() if isinstance(factor, NormalPlan) else Categorical()
                    options = model._options() | {"bounds": options["bounds"]}
        else:
            plan, options = model._plan(table), model._options()
        return plan, Specification(type(model).__name__, options)


def _dates_in(formula: str | None, table: pd.DataFrame) -> list[Hashable]:
    """Text with a few dates is modelled as levels only if the analysis asks for it."""
    if formula is None:
        return []
    labels = {str(label): label for label in check_table(table)}
    named = {token.strip("`") for token, _ in tokenise(formula, labels)}
    columns = [table[label] for text, label in labels.items() if text in named]
    return [c.name for c in columns if kind_of(c) is Kind.CATEGORICAL and holds_dates(c)]


def _read_analysis(analysis: object, family: str | None) -> dict[str, Any]:
    if family == "cox" or str(getattr(analysis, "formula", analysis)).lstrip().startswith("Surv("):
        raise PmiError(
            "analysis= takes no Cox model. Leave it out, and put the event and the Nelson-Aalen "
            "cumulative hazard at each row's time in the table as columns (White and Royston 2009)."
        )
    if isinstance(analysis, GLM | Mixed) and analysis.weights is None and family is None:
        analysis, family = analysis.formula, getattr(analysis, "family", None)
    if analysis is None and family is not None:
        raise PmiError("family= describes the analysis. Give analysis= too, or remove it.")
    if analysis is None:
        return {}
    if not isinstance(analysis, str):
        raise PmiError(
            "analysis must be the formula of an unweighted linear, logistic or Poisson model, "
            "or of a linear mixed one."
        )
    check_choice("family", family or "gaussian", FAMILIES)
    return {"analysis": analysis, "family": family or "gaussian"}
