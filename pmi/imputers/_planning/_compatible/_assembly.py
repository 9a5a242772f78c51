"""Plan p(covariates) · p(each response | covariates) · p(other columns | both)."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi.data._provenance import Declared
from pmi.imputers._logic._deduction import run
from pmi.imputers._logic._logic import Logic
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._margins import Margin
from pmi.imputers._plan._plan import FactorPlan, Plan
from pmi.imputers._planning import _priors
from pmi.imputers._planning._choices import Choices
from pmi.imputers._planning._cluster_copies import warn_of_copies
from pmi.imputers._planning._compatible._outcomes import Outcomes
from pmi.imputers._planning._compatible._regressions import Regression, in_order, read_regression
from pmi.imputers._planning._curves._choice import describe_terms
from pmi.imputers._planning._curves._of_latents import with_latent_curves
from pmi.imputers._planning._independent_rows import curved, described
from pmi.imputers._planning._regressors import Regressions
from pmi.imputers._planning._request import Request
from pmi.imputers._planning._two_levels import Levels, two_level_factor


def read_regressions(table: pd.DataFrame, request: Request) -> list[Regression]:
    derived = (step.column for step in request.logic.steps)
    labels = {str(label): label for label in (*table, *derived)}
    return [read_regression(analysis, labels, table) for analysis in request.analyses]


def is_tied(one: Regression, request: Request) -> bool:
    """Whether the columns behind a response are latents that are regressed on its terms.

    They are if it is an expression that has no family, or if the logic sets or constrains it.
    """
    logic, columns = request.logic, one.response.columns
    held = {*request.constrained, *logic.inputs(one.reads)}
    return not one.response.family or bool(logic.steps_for(columns)) or not held.isdisjoint(columns)


def compatible(table: pd.DataFrame, request: Request, choices: Choices) -> Plan:
    return _Assembly(table, request, choices).plan()


class _Assembly:
    """With clusters, every column that describes a whole cluster is among the covariates."""

    def __init__(self, table: pd.DataFrame, request: Request, choices: Choices) -> None:
        self._table, self._request, self._choices = table, request, choices
        logic, self._every = request.logic, read_regressions(table, request)
        self._tied = [one for one in self._every if is_tied(one, request)]
        self._own = in_order((one for one in self._every if one not in self._tied), logic)
        responses = [name for one in self._own for name in one.response.columns]
        read = {name for one in self._every for name in one.reads}
        inputs = logic.inputs(read)
        self._used = [name for name in table if name in inputs and name not in responses]
        self._check_tied_are_served()

        self._levels, apart = None, [*self._used, *responses]
        if request.cluster is not None:
            self._levels = levels = Levels(table, Clusters(table, request.cluster))
            self._check_differ_within(levels)
            warn_of_copies(table, levels.lower, [*levels.upper, *levels.labels])
            self._used = [name for name in self._used if name in levels.lower]
            apart += [request.cluster, *levels.upper, *levels.labels]
        self._further = [n for n in self._levels.upper if n not in inputs] if self._levels else []
        # A complete source would only repeat a response that is derived from it.
        repeats = [r.sources[0] for r in logic.relations if r.column in responses]
        apart += [name for name in repeats if name in table and not table[name].hasnans]
        others = table[[name for name in table if name not in apart]]
        self._others = choices.order(others.loc[:, others.isna().any() | (others.nunique() > 1)])
        self._incomplete = [n for n in choices.order(table[self._used]) if table[n].hasnans]
        self._sample = _with_derived(_filled(table, dict.fromkeys(apart)), logic, read)

    def _check_tied_are_served(self) -> None:
        for one in self._tied if len(self._every) > 1 else ():
            if set(self._request.logic.inputs(one.response.columns)) <= set(self._used):
                raise PmiError(
                    f"The response of {one.label} is made from {listing(one.response.columns)}, "
                    "which another analysis has as a covariate. Impute once for each."
                )

    def _check_differ_within(self, levels: Levels) -> None:
        for one in self._every:
            if set(self._request.logic.inputs(one.response.columns)).isdisjoint(levels.lower):
                raise PmiError(
                    f"The response of {one.label} never differs within {levels.clusters.name!r}, "
                    "so it has no random effects. Impute a table with one row for each cluster."
                )

    def _margins(self) -> tuple[Margin, ...]:
        """A response that the logic ties down is as linear as its analysis."""
        request, choices, linear = self._request, self._choices, []
        for response in (one.response for one in self._tied if one.response.family == "gaussian"):
            linear += request.logic.inputs(response.columns)
            if response.logged and response.columns[0] in self._others:
                transform = {response.columns[0]: "log", **request.transform}
                request = dataclasses.replace(request, transform=transform)
        table = self._table.drop(columns=[request.cluster] if self._levels else [])
        return type(choices)(request).margins(table, [*self._incomplete, *self._others], linear)

    def plan(self) -> Plan:
        table, request, choices = self._table, self._request, self._choices
        drawn = self._levels.drawn(choices) if self._levels else []
        request.check_named(table, [*self._incomplete, *self._others, *drawn])
        margins, further = self._margins(), choices.predictors(self._sample[self._further])
        outcomes = Outcomes(self._own, self._tied, further, table, self._sample, request, choices)
        self._sentences = [self._opening() + outcomes.description]
        self._bent: list[Hashable] = []
        factors = [
            *self._covariates(margins[: len(self._incomplete)], outcomes),
            *outcomes.plans,
            *self._auxiliaries(margins[len(self._incomplete) :], outcomes),
        ]
        products = [columns for one in self._every for columns in one.fixed.values() if columns]
        terms = list(dict.fromkeys([*((name,) for name in table), *products]))
        declared = Declared(terms, self._bent, request.cluster, outcomes.by_response)
        return Plan(
            factors=tuple(factors), declared=declared, description=" ".join(self._sentences)
        )

    def _opening(self) -> str:
        own = [f"Compatible with {one.label}." for one in self._own]
        own += [f"Built around {r.label}, with the response among the latents." for r in self._tied]
        if levels := self._levels:
            count = counted(levels.clusters.count, "cluster")
            own.append(
                f"Every column has a random intercept in {count} of {levels.clusters.name!r}."
            )
        return " ".join(own)

    def _covariates(self, margins: Sequence[Margin], outcomes: Outcomes) -> list[FactorPlan]:
        """The links among the analyses' own columns are shrunk only if the rows are too few."""
        table, choices, levels = self._table, self._choices, self._levels
        used, width = table[self._used], len(outcomes.predictors[0].names)
        shrink = choices.adaptive and used.count().min() < _priors.ROWS_PER_COEFFICIENT * width
        predictors = choices.predictors(used.drop(columns=self._incomplete))
        if margins:
            self._sentences.append(
                f"Latent normal incomplete covariates: {described(margins, table)}."
            )
        if levels:
            # A column that is known from other rows of its clusters needs some factor to fill it.
            partly_known = [name for name in levels.upper if table[name].hasnans]
            drawn = levels.drawn(choices) or ([] if margins else partly_known)
            if not margins and not drawn:
                return []
            upper = choices.margins(levels.known, drawn)
            if upper:
                self._sentences.append(f"Imputed once for each cluster: {described(upper, drawn)}.")
            return [
                two_level_factor(
                    levels, upper, margins, predictors, table, choices, shrink, prefix="covariate_"
                )
            ]
        if not margins:
            return []
        regressions = Regressions(margins, predictors, table)
        block = _priors.latent_plan(
            regressions, prune=choices.adaptive, shrink=shrink, prefix="covariate_"
        )
        if choices.adaptive and self._request.curves:
            block, learnt = with_latent_curves(block, regressions, table, of_incomplete=False)
            self._sentences[-1] += describe_terms(learnt)
        return [block]

    def _auxiliaries(self, margins: Sequence[Margin], outcomes: Outcomes) -> list[FactorPlan]:
        if not margins:
            return []
        choices, predictors, sample = self._choices, outcomes.predictors, self._sample
        self._sentences.append(
            f"Latent normal auxiliary columns: {described(margins, self._table)}."
        )
        if self._levels:
            factor = two_level_factor(
                self._levels, None, margins, predictors, sample, choices, True, prefix="auxiliary_"
            )
            self._bent = curved(factor.rows) if factor.rows else []
            return [factor]
        adaptive = choices.adaptive
        regressions = Regressions(margins, predictors, sample, by_value=adaptive)
        block = _priors.latent_plan(
            regressions, prune=adaptive, shrink=adaptive, prefix="auxiliary_"
        )
        self._bent = curved(block)
        return [block]


def _with_derived(sample: pd.DataFrame, logic: Logic, read: set[Hashable]) -> pd.DataFrame:
    """Add the columns that the logic gives a formula."""
    steps = logic.steps_for(read)
    inputs = {name: as_array(sample[name]) for name in logic.inputs(read)}
    values, sample = run(steps, inputs, {}, fill=True), sample.copy(deep=False)
    for name in (step.column for step in steps if step.column in read):
        sample[name] = pd.Series(values[name], sample.index).infer_objects()
    return sample


def _filled(table: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Fill some columns' missing cells with their observed values, in turn."""
    filled = table.copy(deep=False)
    for name in names:
        missing, positions = table[name].isna().to_numpy(), np.arange(len(table))
        positions[missing] = np.resize(positions[~missing], missing.sum())
        filled[name] = table[name].array.take(positions)
    return filled
