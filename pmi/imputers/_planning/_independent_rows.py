"""Plans for independent rows: one latent normal factor, or those around an analysis."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.data._columns import as_floats
from pmi.data._provenance import Declared
from pmi.imputers._families import FAMILIES, Family, Gaussian
from pmi.imputers._logic._deduction import run
from pmi.imputers._logic._logic import Logic
from pmi.imputers._plan._formula_terms import FormulaTerms, as_array
from pmi.imputers._plan._margins import UNBOUNDED, Margin, Numeric
from pmi.imputers._plan._plan import FactorPlan, LatentPlan, OutcomePlan, Plan
from pmi.imputers._plan._predictors import Logarithm, Predictor
from pmi.imputers._plan._scales import Identity, Log
from pmi.imputers._planning import _priors, _support
from pmi.imputers._planning._choices import Choices
from pmi.imputers._planning._curves._choice import Chosen, declare_terms, describe_terms
from pmi.imputers._planning._curves._of_latents import with_latent_curves
from pmi.imputers._planning._curves._of_outcome import with_outcome_curves
from pmi.imputers._planning._regressors import Regressions
from pmi.imputers._planning._request import Request

# The outcome's design is orthogonal with the intercept first, so each other effect is of order one.
_INTERCEPT_SD = 25.0
_MOST_DESCRIBED = 40


def latent(
    table: pd.DataFrame, margins: tuple[Margin, ...], request: Request, choices: Choices
) -> tuple[Plan, list[Chosen]]:
    """Return the plan, and the nonlinear terms in it."""
    names = {margin.column for margin in margins}
    given = [name for name in table if name not in names]
    adaptive, unlinked = choices.adaptive, request.unlinked(table)
    regressions = Regressions(margins, choices.predictors(table[given]), table, by_value=adaptive)
    block = _priors.latent_plan(regressions, prune=adaptive, shrink=adaptive, unlinked=unlinked)
    terms: list[Chosen] = []
    if adaptive and request.curves:
        own = [curvature.name for curvature in request.logic.curvatures]
        block, terms = with_latent_curves(block, regressions, table, of_incomplete=True, linear=own)
    description = f"Latent normal model for {described(margins, table)}"
    description += f"; given {listing(given, 12)}." if given else "."
    for name, named in request.predictors.items():
        description += f" Only {listing(named, 12) or 'its mean'} may predict {name!r}."
    description += describe_terms(terms) + _links_left_out(block, regressions.links(unlinked))
    simple = [margin.column for margin in margins if len(margin.latents) == 1]
    declared = Declared(
        [(name,) for name in table],
        curved(block),
        by_response=declare_terms(terms, simple),
        unlinked=unlinked,
    )
    return Plan(factors=(block,), declared=declared, description=description), terms


def _links_left_out(block: LatentPlan, by_request: Array) -> str:
    """Say which other coefficients are fixed at zero, or how many."""
    regressors = ["", *(n for p in block.predictors for n in p.names), *block.latent_regressors]
    links = [
        f"{latent} ~ {regressors[position]}"
        for j, (latent, prior) in enumerate(zip(block.latents, block.priors, strict=True))
        for position in prior.left_out
        if not by_request[j, position]
    ]
    if not links:
        return ""
    latents = len(block.priors)
    possible = latents * (len(block.coef_sd) - latents - 1) + latents * (latents - 1) / 2
    return (
        f" Left out, as the observed cells cannot show them, or do not: {len(links):,} of "
        f"{possible:,.0f} links between columns ({listing(links, 3)}); analysis= keeps those that "
        "it names."
    )


def described(margins: Iterable[Margin], order: Iterable[Hashable]) -> str:
    by_column = {margin.column: margin.description or "normal" for margin in margins}
    parts = [f"{name!r} ({by_column[name]})" for name in order if name in by_column]
    more = f" and {len(parts) - _MOST_DESCRIBED} more" if len(parts) > _MOST_DESCRIBED else ""
    return ", ".join(parts[:_MOST_DESCRIBED]) + more


def curved(block: LatentPlan) -> list[Hashable]:
    """Return the columns that enter by their log, or on a scale that is learned."""
    logs = [p.column for p in block.predictors if isinstance(p, Logarithm)]
    numeric = [margin for margin in block.margins if isinstance(margin, Numeric)]
    return logs + [m.column for m in numeric if m.knots or m.scale != Identity()]


def compatible(table: pd.DataFrame, request: Request, choices: Choices) -> Plan:
    """Plan p(covariates) · p(response | covariates) · p(other columns | both)."""
    logic = request.logic
    labels = {str(label): label for label in (*table, *(step.column for step in logic.steps))}
    sides = _formula.split(request.analysis, labels)
    response, logged = read_response(sides.response, labels, request.family)
    terms = Terms(sides.predictors, labels, logical=())
    read = {labels[name] for reading in terms.readings.values() for name in reading.columns}
    if response in read:
        raise PmiError(f"{response!r} stands on both sides of the analysis. Remove one.")
    inputs = logic.inputs(read)
    used = table[[name for name in table if name in inputs]]
    incomplete = [name for name in choices.order(used) if table[name].hasnans]
    # The columns behind a response that the logic sets or constrains are regressed on the terms.
    is_tied = bool(logic.steps_for([response])) or response in (*request.constrained, *inputs)
    own_factor = [] if is_tied else [response]
    others = table.drop(columns=[*used, *own_factor])
    others = others.loc[:, others.isna().any() | (others.nunique() > 1)]
    request.check_named(table, [*incomplete, *others])
    linear = logic.inputs([response]) if is_tied and request.family == "gaussian" else ()
    if logged and is_tied and response in others and response not in request.transform:
        transform = {**request.transform, response: "log"}
        choices = type(choices)(dataclasses.replace(request, transform=transform))
    margins = choices.margins(table, [*incomplete, *choices.order(others)], linear)

    sample = _with_derived(_filled(table, [*used, *own_factor]), logic, read)
    design = FormulaTerms.fitted(
        sides.predictors,
        sample[[name for name in sample if name in read]],
        logical_as_levels=choices.adaptive,
    )
    factors: list[FactorPlan] = []
    given: tuple[Predictor, ...] = (design,)
    description, bent = f"Compatible with {request.analysis} ({request.family}).", []
    has_curves, by_response = choices.adaptive and request.curves, {}
    if is_tied:
        description = f"Built around {request.analysis}, with the response among the latents."
    else:
        family = FAMILIES[request.family].of(table[response], logged)
        if choices.adaptive:
            family = _with_support(family, table[response], request.bounds.get(response, UNBOUNDED))
        coef_sd = (_INTERCEPT_SD, *[_priors.COEF_SD] * (len(design.names) - 1))
        outcome = OutcomePlan(family=family, terms=design, coef_sd=coef_sd)
        if has_curves and len(direct := [name for name in used if name in read]):
            seen = sample[table[[*used, response]].notna().all(axis=1).to_numpy()]
            predictors = choices.predictors(sample[direct])
            outcome, learnt = with_outcome_curves(outcome, predictors, seen)
            description += describe_terms(learnt)
            by_response = declare_terms(learnt, [response])
        factors.append(outcome)
        given = (design, family)
    if own := margins[: len(incomplete)]:
        # The links among the analysis's own columns are shrunk only if the rows are too few.
        is_wide = used.count().min() < _priors.ROWS_PER_COEFFICIENT * len(design.names)
        predictors = choices.predictors(used.drop(columns=incomplete))
        shrink = choices.adaptive and is_wide
        regressions = Regressions(own, predictors, table)
        block = _priors.latent_plan(
            regressions, prune=choices.adaptive, shrink=shrink, prefix="covariate_"
        )
        description += f" Latent normal incomplete covariates: {described(own, table)}."
        if has_curves:
            block, learnt = with_latent_curves(block, regressions, table, of_incomplete=False)
            description += describe_terms(learnt)
        factors.insert(0, block)
    if own := margins[len(incomplete) :]:
        adaptive = choices.adaptive
        regressions = Regressions(own, given, sample, by_value=adaptive)
        block = _priors.latent_plan(
            regressions, prune=adaptive, shrink=adaptive, prefix="auxiliary_"
        )
        factors.append(block)
        description += f" Latent normal auxiliary columns: {described(own, table)}."
        bent = curved(block)
    products = [
        tuple(
            labels[n]
            for f in term.factors
            if f in terms.readings
            for n in terms.readings[f].columns
        )
        for term in terms.formula
    ]
    every = list(dict.fromkeys([*((name,) for name in table), *filter(None, products)]))
    declared = Declared(every, bent, by_response=by_response)
    return Plan(factors=tuple(factors), declared=declared, description=description)


def read_response(text: str, labels: Mapping[str, Hashable], family: str) -> tuple[Hashable, bool]:
    """Return the response's column, and whether it is logged."""
    logged = re.fullmatch(r"(?:np\.)?log\((.*)\)", text) if family == "gaussian" else None
    name = (logged[1] if logged else text).strip().strip("`")
    if name not in labels:
        raise PmiError(
            f"The response {text!r} must be a modelled column or, for a linear model, its log. "
            f"Put it in the table as a column; those modelled are {listing(labels, 20)}."
        )
    return labels[name], logged is not None


def _with_support(family: Family, column: pd.Series, bounds: tuple[float, float]) -> Family:
    """A normal response keeps its grid, and the user's bounds. No other limit bends its line."""
    if not isinstance(family, Gaussian):
        if bounds != UNBOUNDED and column.hasnans:
            raise PmiError(f"Only a normal response takes bounds. Remove those of {column.name!r}.")
        return family
    distinct = np.unique(as_floats(column.dropna()))
    if grid := _support.find_grid(distinct):
        least = grid.step / 2 if isinstance(family.margin.scale, Log) else -np.inf
        bounds = grid.within(max(bounds[0], least), bounds[1])
    return Gaussian(family.column, dataclasses.replace(family.margin, grid=grid, bounds=bounds))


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
