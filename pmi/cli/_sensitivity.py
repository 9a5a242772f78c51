"""`pmi tipping-point`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import pmi
from pmi._errors import check_choice
from pmi._files import replacing, separate_output
from pmi.cli import _options as o
from pmi.cli._logic import read_level
from pmi.cli._output import Json, show
from pmi.cli._reading import Reader, reading


@reading(layouts=True)
def tipping_point(
    read: Reader,
    imputations: o.File,
    formula: o.Formula,
    term: Annotated[str, typer.Argument(help="A term of the analysis, or a contrast.")],
    column: Annotated[str, typer.Argument(help="The imputed column to shift.")],
    deltas: Annotated[
        list[str] | None,
        typer.Option(
            help="The shifts, as --deltas=-2,0,2. For each of two arms, repeat it as ARM=0,2,4. "
            "Default: nine from -2 to 2 standard deviations."
        ),
    ] = None,
    arm: Annotated[str | None, typer.Option(help="A column of arms, each shifted apart.")] = None,
    family: o.Family = None,
    weights: o.Weights = None,
    level: o.Level = 0.95,
    plot: Annotated[Path | None, typer.Option(help="A PNG, PDF or SVG file to draw it in.")] = None,
    seed: o.Seed = None,
    as_json: Json = False,
) -> None:
    """Find how far from missing at random a conclusion survives.

    Example: pmi tipping-point imp.nc "y ~ arm + base" "arm[T.drug]" y --arm arm --plot tip.png
    """
    if plot is not None:
        check_choice("The suffix of --plot", plot.suffix.lower(), (".png", ".pdf", ".svg"))
        separate_output(plot, read.inputs(imputations), "--plot")
    loaded = read.imputations(imputations)
    by_arm = {name: _numbers(own) for name, _, own in (one.rpartition("=") for one in deltas or ())}
    if "" in by_arm and len(deltas or ()) > 1:
        raise pmi.PmiError("Give --deltas once, or once for each arm as ARM=0,2,4.")
    given: Any = by_arm.get("", {read_level(k, loaded.original, arm): v for k, v in by_arm.items()})
    found = pmi.tipping_point(
        loaded,
        formula,
        term,
        column,
        given or None,
        arm=arm,
        family=family,
        weights=weights,
        level=level,
        rng=seed,
    )
    if plot is not None:
        with replacing(plot) as temporary:
            found.plot().savefig(temporary, format=plot.suffix[1:].lower(), dpi=150)
    show(found, as_json)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise pmi.PmiError(f"--deltas takes numbers with commas between, not {text!r}.") from None
