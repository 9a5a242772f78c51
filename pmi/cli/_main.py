"""The command's entry point: its subcommands, and its exit status."""

import atexit
import functools
import gc
import io
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

import pmi
from pmi.cli import _analyse, _check, _choose, _files, _impute, _sensitivity, _validate
from pmi.cli._output import report

_BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _impute.demo,
    "inspect": _files.inspect,
    "impute": _impute.impute,
    "pool": _analyse.pool,
    "test": _analyse.nested_test,
    "diagnose": _check.diagnose,
    "anova": _analyse.anova,
    "compare": _choose.compare,
    "select": _choose.select,
    "information": _analyse.information,
    "tipping-point": _sensitivity.tipping_point,
    "export": _files.export,
    "validate": _validate.validate,
    "check-release": _check.check_release,
}
for _name, _command in _COMMANDS.items():
    # Without a short help of its own, a command's first line would be cut off at the margin.
    app.command(_name, short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pmi {pmi.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Multiple imputation: impute with a Bayesian model, store in netCDF, pool and test.

    Start with `pmi demo`. Exit status: 0 done, 1 a check failed, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        # Searching the libraries' own objects for garbage takes a fifth of a short command's time.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name must not crash the output on a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    # As Ctrl-C does, so that a temporary file is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with warnings.catch_warnings():
        warnings.simplefilter("default", pmi.PmiWarning)
        once = functools.cache(functools.partial(report, "warning"))
        warnings.showwarning = lambda message, *_, **__: once(str(message))
        try:
            app(args=arguments, prog_name="pmi")
        except pmi.PmiError as error:
            report("error", error)
            sys.exit(_BAD_INPUT)
        except MemoryError:
            report("error", "There is not enough memory. Use fewer columns or imputations.")
            sys.exit(_BAD_INPUT)
