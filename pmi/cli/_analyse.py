"""`pmi pool`, `test`, `anova` and `information`."""

from typing import Annotated

import typer

import pmi
from pmi.cli import _options as o
from pmi.cli._output import Json, show
from pmi.cli._reading import Reader, reading


@reading(layouts=True)
def pool(
    read: Reader,
    imputations: o.File,
    formula: o.Formula,
    family: o.Family = None,
    weights: o.Weights = None,
    cov: o.Cov = None,
    cluster: o.Cluster = None,
    dfcom: o.Dfcom = None,
    level: o.Level = 0.95,
    contrast: Annotated[
        list[str] | None, typer.Option(help='Pool this, such as "x - z", instead. Repeatable.')
    ] = None,
    exp: Annotated[bool, typer.Option("--exp", help="Show odds, rate or hazard ratios.")] = False,
    variance: Annotated[
        str,
        typer.Option(
            help="rubin; or for an uncongenial imputer robust, doubled or bootstrap. For a "
            "reference-based one, the first two are also information-anchored and frequentist."
        ),
    ] = "rubin",
    draws: o.Draws = None,
    seed: o.Seed = None,
    as_json: Json = False,
) -> None:
    """Pool a regression by Rubin's rules.

    Example: pmi pool imp.nc "died ~ age + sex" --family binomial --exp
    """
    pooled = pmi.pool(
        read.imputations(imputations),
        formula,
        family=family,
        weights=weights,
        cov=cov,
        cluster=cluster,
        dfcom=dfcom,
        level=level,
        variance=variance,
        draws=draws,
        rng=seed,
    )
    pooled = pooled.contrast(contrast) if contrast else pooled
    show(pooled.exp() if exp else pooled, as_json)


@reading(layouts=True)
def nested_test(
    read: Reader,
    imputations: o.File,
    full: Annotated[str, typer.Argument(help="The larger model.")],
    null: Annotated[
        str, typer.Argument(help='A model inside it, or a hypothesis such as "x = z".')
    ],
    family: o.Family = None,
    weights: o.Weights = None,
    cov: o.Cov = None,
    cluster: o.Cluster = None,
    method: o.Method = "auto",
    dfcom: o.Dfcom = None,
    df: o.Df = None,
    statistic: o.Statistic = None,
    riv: o.Riv = None,
    rule: o.Rule = None,
    spectrum: o.Spectrum = None,
    reference: o.Reference = None,
    as_json: Json = False,
) -> None:
    """Test a null model against a larger one.

    Example: pmi test imp.nc "y ~ x + g" "y ~ x" --method d4
    """
    result = pmi.nested_test(
        read.imputations(imputations),
        full,
        null,
        family=family,
        weights=weights,
        cov=cov,
        cluster=cluster,
        method=method,
        dfcom=dfcom,
        df=df,
        statistic=statistic,
        riv=riv,
        rule=rule,
        spectrum=spectrum,
        reference=reference,
    )
    show(result, as_json)


@reading(layouts=True)
def anova(
    read: Reader,
    imputations: o.File,
    formula: o.Formula,
    family: o.Family = None,
    weights: o.Weights = None,
    cov: o.Cov = None,
    cluster: o.Cluster = None,
    method: o.Method = "auto",
    dfcom: o.Dfcom = None,
    as_json: Json = False,
) -> None:
    """Test each term of a formula.

    Example: pmi anova imp.nc "y ~ x * g"
    """
    loaded = read.imputations(imputations)
    table = pmi.anova(
        loaded,
        formula,
        family=family,
        weights=weights,
        cov=cov,
        cluster=cluster,
        method=method,
        dfcom=dfcom,
    )
    show(table, as_json)


@reading(layouts=True)
def information(
    read: Reader,
    imputations: o.File,
    formula: o.Formula,
    null: Annotated[str | None, typer.Argument(help="A null model, for its test's odds.")] = None,
    family: o.Family = None,
    as_json: Json = False,
) -> None:
    """Show the missing information, and how many imputations it calls for.

    Example: pmi information imp.nc "y ~ x + g"
    """
    loaded = read.imputations(imputations)
    show(pmi.missing_information(loaded, formula, null, family=family), as_json)
