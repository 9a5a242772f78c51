"""The plan for rows in clusters."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi.data._columns import check_columns, is_numeric
from pmi.data._provenance import Declared
from pmi.imputers._plan._clusters import Clusters
from pmi.imputers._plan._margins import Margin, Numeric
from pmi.imputers._plan._plan import LatentPlan, Plan, RegressionPrior, TwoLevelPlan
from pmi.imputers._plan._predictors import ClusterMeans, Logarithm, Predictor, design, design_names
from pmi.imputers._planning import _priors
from pmi.imputers._planning._choices import Choices
from pmi.imputers._planning._cluster_copies import warn_of_copies
from pmi.imputers._planning._independent_rows import curved, described
from pmi.imputers._planning._mixed_analysis import MixedAnalysis
from pmi.imputers._planning._regressors import Regressions
from pmi.imputers._planning._request import Request, Slopes

# Under a wider prior, an effect that hardly varies could stand in for all of a later one.
_EFFECT_COEF_SD = 1.0


class Levels:
    """The columns that differ within clusters are `lower`, and the others `upper`.

    `labels` only name the clusters again, and would leave nothing to be random.
    """

    def __init__(self, table: pd.DataFrame, clusters: Clusters) -> None:
        clusters.check_usable()
        self.clusters, others = clusters, [name for name in table if name != clusters.name]
        constant = [name for name in others if clusters.is_constant_within(table[name])]
        self.lower = [name for name in others if name not in constant]
        self.labels = [
            name
            for name in constant
            if not is_numeric(table[name]) and not table[name].hasnans
            if table[name].nunique() == clusters.count
        ]
        self.upper = [name for name in constant if name not in self.labels]
        self.known = clusters.one_row_each(table, self.upper)

    def drawn(self, choices: Choices) -> list[Hashable]:
        """Return the upper columns that some cluster lacks."""
        return [name for name in choices.order(self.known) if self.known[name].hasnans]


def two_level_factor(
    levels: Levels,
    upper: Sequence[Margin] | None,
    lower: Sequence[Margin],
    predictors: tuple[Predictor, ...],
    table: pd.DataFrame,
    choices: Choices,
    shrink: bool,
    *,
    slopes: Mapping[Hashable, Sequence[Hashable]] | None = None,
    prefix: str = "",
) -> TwoLevelPlan:
    """With no `upper` margins at all, the effects depend on nothing but one another.

    Only then may the rows' `predictors` hold the cells of earlier factors.
    """
    clusters, rows, effects, effect_names = levels.clusters, None, [], []
    if lower:
        regressions = Regressions(lower, predictors, table, clusters=clusters.codes)
        rows = _priors.latent_plan(
            regressions, prune=choices.adaptive, shrink=shrink, prefix=prefix
        )
        effects = _list_effects(rows, slopes or {})
        terms = [*design_names(predictors), *rows.latents]
        effect_names = [f"{rows.latents[j]}: {terms[a]}" for j, a in effects]
    known, averaged = (levels.known[[]], ()) if upper is None else (levels.known, predictors)
    means = clusters.means(design(averaged, table, len(table))[:, 1:])
    above = _clusters_plan(known, upper or (), means, ClusterMeans(averaged), effect_names, choices)
    return TwoLevelPlan(
        cluster=clusters.name,
        cluster_columns=tuple(known),
        rows=rows,
        row_predictors=averaged,
        clusters=dataclasses.replace(above, prefix=f"{prefix}cluster_"),
        effects=tuple(effects),
    )


def two_level(table: pd.DataFrame, request: Request, make_choices: type[Choices]) -> Plan:
    levels = Levels(table, clusters := Clusters(table, request.cluster))
    lower, upper, labels = levels.lower, levels.upper, levels.labels
    analysis = MixedAnalysis(table, request, [*upper, *labels])
    request, linear = analysis.request, analysis.linear
    choices = make_choices(request)
    if choices.adaptive:
        analysis.check_response()
        warn_of_copies(table, lower, [*upper, *labels])
    slopes = _slopes_by_response(table, request.slopes, lower, choices)
    drawn = levels.drawn(choices)
    if not drawn and not slopes:
        raise PmiError(
            "Every missing cell is known from another row of its cluster, so there is nothing "
            f"to impute. Fill them in with table.groupby({clusters.name!r}).transform('first')."
        )
    request.check_named(table, [*slopes, *drawn])

    lower_given = [name for name in lower if name not in slopes]
    predictors = (*choices.predictors(table[lower_given]), *analysis.complete_terms)
    margins = choices.margins(table.drop(columns=clusters.name), list(slopes), linear)
    upper_margins = choices.margins(levels.known, drawn, linear)
    # Within clusters, the links that an analysis names are shrunk only if they must be.
    is_wide = table[list(slopes)].count().min() < _priors.ROWS_PER_COEFFICIENT * len(lower)
    shrink = choices.adaptive and (not request.analyses or is_wide)
    factor = two_level_factor(
        levels, upper_margins, margins, predictors, table, choices, shrink, slopes=slopes
    )
    rows, above = factor.rows, factor.clusters

    sentences = [f"Built around {analysis}." for analysis in request.analyses]
    count = counted(clusters.count, "cluster")
    sentences.append(f"Two-level latent normal model, with {count} of {clusters.name!r}.")
    if rows:
        sentences.append(f"Random intercepts for {described(rows.margins, table)}.")
    sentences += [f"Random slopes of {n!r} on {listing(on)}." for n, on in slopes.items() if on]
    if drawn:
        sentences.append(f"Imputed once for each cluster: {described(upper_margins, drawn)}.")
    for columns, words in (
        (lower_given, "Linear in the values and cluster means of"),
        ([name for name in upper if name not in drawn], "Linear in the clusters'"),
        (labels, "Left out, as another label of the clusters:"),
    ):
        sentences += [f"{words} {listing(columns, 12)}."] if columns else []

    # A random slope depends on the cluster's columns, and varies with the cluster itself.
    crossed = {
        response: [(name, other) for name in names for other in (clusters.name, *upper)]
        for response, names in slopes.items()
    }
    logs = [predictor.column for predictor in predictors if isinstance(predictor, Logarithm)]
    bent = [*(curved(rows) if rows else logs), *curved(above)]
    products = [*((name,) for name in table), *analysis.products]
    declared = Declared(products, bent, clusters.name, crossed)
    return Plan(factors=(factor,), declared=declared, description=" ".join(sentences))


def _clusters_plan(
    known: pd.DataFrame,
    margins: Sequence[Margin],
    means: object,
    row_means: ClusterMeans,
    effect_names: list[str],
    choices: Choices,
) -> LatentPlan:
    """The effects follow the clusters' own columns, as latents whose values count as known."""
    complete = known.drop(columns=[margin.column for margin in margins])
    effects = [Numeric(column=name, centre=0.0, spread=1.0) for name in effect_names]
    given = {**dict(known.items()), ClusterMeans.KEY: means}
    given |= dict.fromkeys(effect_names, pd.Series(0.0, known.index))
    predictors = (*choices.predictors(complete), row_means)
    regressions = Regressions((*margins, *effects), predictors, given)
    plan = _priors.latent_plan(regressions, prune=False, shrink=False)
    own, count = len(plan.priors) - len(effects), len(effects)
    return dataclasses.replace(
        plan,
        coef_sd=plan.coef_sd[: len(plan.coef_sd) - count] + (_EFFECT_COEF_SD,) * count,
        priors=plan.priors[:own] + (RegressionPrior(1.0),) * count,
    )


def _list_effects(
    rows: LatentPlan, slopes: Mapping[Hashable, Sequence[Hashable]]
) -> list[tuple[int, int]]:
    """Return each effect as (latent, regressor). A slope is on a column, and not on its log."""
    responses = [margin.column for margin in rows.margins for _ in margin.latents]
    owners = [
        None if isinstance(predictor, Logarithm) else getattr(predictor, "column", None)
        for predictor in rows.predictors
        for _ in predictor.names
    ]
    random_slopes = [
        (j, a)
        for j, response in enumerate(responses)
        for a, owner in enumerate([*owners, *responses], 1)
        if owner in slopes.get(response, ())
    ]
    return [*((j, 0) for j in range(len(responses))), *random_slopes]


def _slopes_by_response(
    table: pd.DataFrame, given: Slopes, lower: list[Hashable], choices: Choices
) -> dict[Hashable, tuple[Hashable, ...]]:
    """Return the random slopes of each modelled column, in the order of the regressions."""
    incomplete = [name for name in choices.order(table[lower]) if table[name].hasnans]
    named = list(given)
    if isinstance(given, Mapping):
        named += [name for names in given.values() for name in names]
    check_columns(named, table.columns, "slopes")
    if constant := [name for name in named if name not in lower]:
        raise PmiError(
            f"{listing(dict.fromkeys(constant))} never differs within a cluster, so it can neither "
            "have a random slope nor be given one. Remove it from the slopes."
        )
    if isinstance(given, Mapping):
        slopes = {name: tuple(dict.fromkeys(names)) for name, names in given.items()}
    elif holes := [name for name in given if name in incomplete]:
        raise PmiError(
            f"{listing(holes)} is incomplete, so the model must know whose slope on it varies. "
            f"Give slopes={{'y': [{holes[0]!r}]}}, with your response for 'y', or give analysis=."
        )
    else:
        slopes = dict.fromkeys(incomplete, tuple(dict.fromkeys(given))) if given else {}
    varying = {name for names in slopes.values() for name in names}
    if both := [name for name in slopes if slopes[name] and name in varying]:
        raise PmiError(
            f"{listing(both)} both has random slopes and is given one. Keep one of the two roles."
        )
    # A column's slopes are on earlier columns, so those with slopes come last.
    modelled = [*incomplete, *(name for name in slopes if name not in incomplete)]
    modelled.sort(key=lambda name: 0 if name in varying else 2 if name in slopes else 1)
    return {name: slopes.get(name, ()) for name in modelled}
