"""`pmi pool` and `pmi test`."""

from pathlib import Path
from typing import Annotated

import typer

import pmi
from pmi.cli._output import Json, show

File = Annotated[Path, typer.Argument(help="A file from `pmi impute`, or mice's long CSV.")]
Family = Annotated[str, typer.Option(help="gaussian, binomial or poisson.")]
Dfcom = Annotated[
    float | None,
    typer.Option(help="Complete-data df; inf for large-sample df. Default: the model's."),
]


def pool(
    imputations: File,
    formula: Annotated[str, typer.Argument(help='The analysis, such as "y ~ x + g".')],
    family: Family = "gaussian",
    dfcom: Dfcom = None,
    level: Annotated[float, typer.Option(help="Coverage of the intervals.")] = 0.95,
    as_json: Json = False,
) -> None:
    """Pool a regression by Rubin's rules.

    Example: pmi pool imp.nc "died ~ age + sex" --family binomial
    """
    loaded = pmi.read_imputations(imputations)
    show(pmi.pool(loaded, formula, family=family, dfcom=dfcom, level=level), as_json)


def nested_test(
    imputations: File,
    full: Annotated[str, typer.Argument(help="The larger model.")],
    null: Annotated[str, typer.Argument(help="The model inside it.")],
    family: Family = "gaussian",
    method: Annotated[str, typer.Option(help="auto, d1, d2, d3, d4 or smi.")] = "auto",
    dfcom: Dfcom = None,
    statistic: Annotated[str | None, typer.Option(help="d2, smi: wald, lr or score.")] = None,
    riv: Annotated[str | None, typer.Option(help="d4: robust, positive or raw.")] = None,
    rule: Annotated[str | None, typer.Option(help="smi: jackknife, full or pair.")] = None,
    spectrum: Annotated[str | None, typer.Option(help="smi: shrunk or moments.")] = None,
    as_json: Json = False,
) -> None:
    """Test a null model against a larger one.

    Example: pmi test imp.nc "y ~ x + g" "y ~ x" --method d4
    """
    result = pmi.nested_test(
        pmi.read_imputations(imputations),
        full,
        null,
        family=family,
        method=method,
        dfcom=dfcom,
        statistic=statistic,
        riv=riv,
        rule=rule,
        spectrum=spectrum,
    )
    show(result, as_json)
