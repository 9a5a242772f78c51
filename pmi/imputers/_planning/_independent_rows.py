"""The plan of one latent normal factor, for independent rows."""

from collections.abc import Hashable, Iterable

import pandas as pd

from pmi._errors import listing
from pmi._typing import Array
from pmi.data._provenance import Declared
from pmi.imputers._plan._margins import Margin, Numeric
from pmi.imputers._plan._plan import LatentPlan, Plan
from pmi.imputers._plan._predictors import Logarithm
from pmi.imputers._plan._scales import Identity
from pmi.imputers._planning import _priors
from pmi.imputers._planning._choices import Choices
from pmi.imputers._planning._curves._choice import Chosen, declare_terms, describe_terms
from pmi.imputers._planning._curves._of_latents import with_latent_curves
from pmi.imputers._planning._regressors import Regressions
from pmi.imputers._planning._request import Request

_MOST_DESCRIBED = 40


def latent(
    table: pd.DataFrame, margins: tuple[Margin, ...], request: Request, choices: Choices
) -> tuple[Plan, list[Chosen]]:
    """Return the plan, and the nonlinear terms in it."""
    names = {margin.column for margin in margins}
    given = [name for name in table if name not in names]
    adaptive, unlinked = choices.adaptive, request.unlinked(table)
    regressions = Regressions(margins, choices.predictors(table[given]), table, by_value=adaptive)
    block = _priors.latent_plan(
        regressions, prune=adaptive, shrink=adaptive, unlinked=unlinked, focus=request.focus
    )
    terms: list[Chosen] = []
    if adaptive and request.curves:
        own = [curvature.name for curvature in request.logic.curvatures]
        block, terms = with_latent_curves(
            block, regressions, table, of_incomplete=True, linear=own, focus=request.focus
        )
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
