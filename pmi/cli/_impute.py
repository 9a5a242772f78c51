"""`pmi impute` and `pmi demo`."""

import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

import pmi
from pmi._files import separate_output
from pmi.cli import _logic, _models
from pmi.cli import _options as o
from pmi.cli._output import Json, print_json
from pmi.cli._reading import Reader, reading


@reading(layouts=False)
def impute(
    read: Reader,
    data: o.Data,
    output: Annotated[Path, typer.Option("-o", "--output", help="The netCDF file to write.")],
    m: Annotated[int, typer.Option("-m", help="The number of imputations.")] = 20,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(help="A column to carry along unmodelled. Repeatable.")
    ] = None,
    analysis: Annotated[
        list[str] | None,
        typer.Option(help='Impute compatibly with this formula, such as "y ~ x * g". Repeatable.'),
    ] = None,
    family: Annotated[
        list[str] | None,
        typer.Option(help="Its family, as for `pmi pool`. Give one for all, or one for each."),
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The analysis's column of weights.")] = None,
    cluster: Annotated[
        str | None, typer.Option(help="A column that labels clusters of rows.")
    ] = None,
    slope: Annotated[
        list[str] | None,
        typer.Option(help="A complete column whose effects vary by cluster. Repeatable."),
    ] = None,
    bounds: o.Bounds = None,
    derived: Annotated[
        list[str] | None, typer.Option(help="COLUMN=EXPRESSION, as 'bmi=kg / m^2'. Repeatable.")
    ] = None,
    applies: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=CONDITION, as \"cigs=smoker == 'yes'\". Repeatable."),
    ] = None,
    otherwise: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=VALUE, for its cells where it does not apply. Repeatable."),
    ] = None,
    censored: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=LOW:HIGH, each a number, a column or empty. Repeatable."),
    ] = None,
    by: Annotated[str | None, typer.Option(help="A column whose levels each get a model.")] = None,
    delta: Annotated[
        list[str] | None,
        typer.Option(
            help="COLUMN=SHIFT, away from missing at random: a number, or an expression such as "
            "\"-2 * (arm == 'a')\". For one level, COLUMN[LEVEL]=SHIFT. Repeatable."
        ),
    ] = None,
    detect: Annotated[
        bool | None,
        typer.Option(help="Find and keep relations among the columns.", show_default=False),
    ] = None,
    curves: Annotated[bool, typer.Option(help="Learn curves and two-way interactions.")] = True,
    predictors: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=A,B: the only columns that predict it. Repeatable."),
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            help="auto, normal, latent, categorical or reference-based; options below imply "
            "theirs. Or a Python file that defines model(table), which is run as code: file.py, "
            "or file.py:function."
        ),
    ] = "auto",
    sampler: Annotated[str | None, typer.Option(help="normal: gibbs or nuts.")] = None,
    ridge: Annotated[float | None, typer.Option(help="normal: a ridge prior, in rows.")] = None,
    copula: Annotated[
        list[str] | None, typer.Option(help="latent: a column whose shape is learned. Repeatable.")
    ] = None,
    log: Annotated[
        list[str] | None, typer.Option(help="latent: a column that is log-normal. Repeatable.")
    ] = None,
    visit: Annotated[
        list[str] | None,
        typer.Option(help="reference-based: a column of the outcome. Repeat it in order of time."),
    ] = None,
    arm: Annotated[str | None, typer.Option(help="reference-based: the column of arms.")] = None,
    reference: Annotated[
        str | None, typer.Option(help="reference-based: the arm to follow after dropout.")
    ] = None,
    strategy: Annotated[
        str | None,
        typer.Option(
            help="reference-based: jump (the default), copy, increments, last-mean, mar, or a "
            "column that gives each row's."
        ),
    ] = None,
    covariance: Annotated[
        str | None, typer.Option(help="reference-based: shared (the default) or by-arm.")
    ] = None,
    event: Annotated[
        str | None,
        typer.Option(help="reference-based: a column that names the first visit after an event."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=MASK: impute it only where the column MASK is true. Repeatable."),
    ] = None,
    convergence: Annotated[
        str, typer.Option(help="What the chains are checked on: imputations, or parameters.")
    ] = "imputations",
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    cores: Annotated[
        int | None,
        typer.Option(help="Cores to run the chains on. Default: 1, or more for a large table."),
    ] = None,
    max_sweeps: Annotated[
        int | None,
        typer.Option(
            help="The longest a chain may run. Default: 16,000, or less if the table is large."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Impute a table and save the imputations.

    Example: pmi impute data.csv -m 20 --seed 1 -o imp.nc
    """
    target = separate_output(
        output,
        [data, *filter(Path.is_file, [Path(model.split(".py:")[0].removesuffix(".py") + ".py")])],
        "-o",
    )
    if target.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".dta", ".sav", ".parquet"):
        raise pmi.PmiError(
            f"The output is a netCDF file, not {target.suffix}. Name it like imp.nc, and then "
            "use `pmi export`."
        )
    with contextlib.redirect_stdout(sys.stderr):  # A model file may print.
        imputations = pmi.impute(
            table := read.table(data),
            model=_models.imputer(
                model,
                table,
                sampler=sampler,
                ridge=ridge,
                copula=copula,
                transform=log and dict.fromkeys(log, "log"),
                visits=visit,
                arm=arm,
                reference=reference,
                strategy=strategy,
                covariance=covariance,
                event=event,
            ),
            **_models.analyses(analysis or [], family or [], weights),
            cluster=cluster,
            slopes=slope,
            bounds=o.read_bounds(bounds) or None,
            derived=_logic.pairs(derived, "--derived") or None,
            applies=_logic.read_applies(applies, otherwise, table) or None,
            censored=_logic.read_censored(censored, table) or None,
            by=by,
            delta=_logic.read_deltas(delta, table) or None,
            detect=detect,
            curves=curves,
            predictors=_logic.read_lists(predictors, "--predictors") or None,
            m=m,
            rng=seed,
            exclude=exclude or (),
            where=_logic.read_masks(where, table),
            convergence=convergence,
            chains=chains,
            cores=cores,
            max_sweeps=max_sweeps,
        )
    imputations.save(output)
    if as_json:
        print_json({"output": str(output), **_facts(imputations)})
    else:
        print(f"{imputations}\nSaved to {output}")


def demo(as_json: Json = False) -> None:
    """Impute, save, reload, pool and test the bundled airquality data.

    Example: pmi demo
    """
    import numpy as np

    table = pmi.datasets.load("airquality")
    for position, name in enumerate(("ozone", "solar")):
        table.insert(position, f"log_{name}", np.log(table.pop(name)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "airquality.nc"
        pmi.impute(table, model=pmi.imputers.Normal(), m=20, rng=1).save(path)
        imputations, size = pmi.load(path), path.stat().st_size
    full, null = "log_ozone ~ log_solar + wind + temp", "log_ozone ~ temp"
    pooled, test = pmi.pool(imputations, full), pmi.nested_test(imputations, full, null)
    if as_json:
        results = {"pooled": pooled.to_dict(), "test": test.to_dict()}
        print_json({"imputations": _facts(imputations), **results})
        return
    print(
        "1. Impute New York's air quality in 1973. Ozone and sunshine are positive: take logs.",
        imputations,
        f"2. Save to netCDF ({size / 1000:.0f} kB) and load again.",
        "3. Pool a regression.",
        pooled,
        "4. Test whether sun and wind add to temperature.",
        test,
        sep="\n\n",
    )


def _facts(imputations: "pmi.Imputations") -> dict[str, Any]:
    missing = imputations.missing
    return {
        "m": imputations.m,
        "rows": len(missing),
        "missing": {str(name): int(count) for name, count in missing.sum().items()},
        **imputations.provenance,
    }
