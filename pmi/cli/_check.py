"""`pmi diagnose` and `pmi check-release`."""

from pathlib import Path
from typing import Annotated

import typer

import pmi
from pmi._files import separate_output
from pmi.cli import _options as o
from pmi.cli._output import Json, show
from pmi.cli._reading import Reader, reading

Formula = Annotated[str | None, typer.Argument(help='The analysis, such as "y ~ x * g".')]


@reading(layouts=True)
def diagnose(
    read: Reader,
    imputations: o.File,
    formula: Formula = None,
    family: o.Family = None,
    weights: o.Weights = None,
    cov: o.Cov = None,
    cluster: o.Cluster = None,
    html: Annotated[Path | None, typer.Option(help="Write a report with plots here.")] = None,
    skip: Annotated[
        list[str] | None, typer.Option(help="A check to leave out. Repeatable.")
    ] = None,
    draws: o.Draws = None,
    seed: o.Seed = None,
    as_json: Json = False,
) -> None:
    """Check the imputations, and size the harm that they do to an analysis.

    Example: pmi diagnose imp.nc "y ~ x * g" --html report.html

    The exit status is 1 if a check fails.
    """
    if html is not None:
        separate_output(html, read.inputs(imputations), "--html")
    found = pmi.diagnose(
        read.imputations(imputations),
        formula,
        family=family,
        weights=weights,
        cov=cov,
        cluster=cluster,
        skip=skip or (),
        draws=draws,
        rng=seed,
    )
    if html is not None:
        found.to_html(html)
    show(found, as_json)
    if found.status == "fail":
        raise typer.Exit(o.CHECK_FAILED)


@reading(layouts=True)
def check_release(
    read: Reader,
    imputations: o.File,
    formula: Formula = None,
    family: o.Family = None,
    weights: o.Weights = None,
    cov: o.Cov = None,
    cluster: o.Cluster = None,
    bounds: o.Bounds = None,
    second_opinion: Annotated[
        bool, typer.Option(help="Impute again, and compare the estimates.")
    ] = True,
    seed: o.Seed = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 on a warning too.")] = False,
    as_json: Json = False,
) -> None:
    """Check a file of imputations before you publish it.

    Example: pmi check-release imp.nc --original data.csv --bounds age=0:120

    The exit status is 1 if a check fails.
    """
    found = pmi.check_release(
        imputations,
        formula,
        family=family,
        weights=weights,
        cov=cov,
        cluster=cluster,
        bounds=o.read_bounds(bounds),
        second_opinion=second_opinion,
        rng=seed,
        **read.layout,
        **read.options,
    )
    show(found, as_json)
    if found.status == "fail" or (strict and found.status != "pass"):
        raise typer.Exit(o.CHECK_FAILED)
