"""Arguments and options that several commands share."""

from collections.abc import Hashable
from pathlib import Path
from typing import Annotated

import typer

from pmi._errors import PmiError

CHECK_FAILED = 1


def _text(meaning: str) -> object:
    return typer.Option(help=meaning, show_default=False)


File = Annotated[
    Path,
    typer.Argument(help="A file from `pmi impute` or other software, or a pattern: 'imp*.csv'."),
]
Data = Annotated[Path, typer.Argument(help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R data.")]
Formula = Annotated[str, typer.Argument(help='The analysis, such as "y ~ x + g".')]
Family = Annotated[
    str | None,
    _text(
        "gaussian (the default), binomial, poisson, negative_binomial, multinomial, ordinal, cox."
    ),
]
Weights = Annotated[str | None, _text("A column of weights. Wald methods only.")]
Cov = Annotated[str | None, _text("model, HC0, or HC1 (robust). Wald methods only.")]
Cluster = Annotated[str | None, _text("A column to cluster a robust covariance on.")]
Level = Annotated[float, typer.Option(help="Coverage of the intervals.")]
Method = Annotated[
    str,
    typer.Option(
        help="auto, d1 to d4, smi, wt-1 to wt-6, lrt-1 to lrt-5, satorra-bentler, median-p."
    ),
]
Dfcom = Annotated[
    float | None, _text("Complete-data df; inf for large-sample df. Default: the model's.")
]
Df = Annotated[str | None, _text("F tests: another df formula, such as reiter or barnard-rubin.")]
Statistic = Annotated[str | None, _text("d2, smi: wald, lr or score.")]
Riv = Annotated[str | None, _text("d4: robust, positive or raw.")]
Rule = Annotated[str | None, _text("smi: jackknife, full or pair.")]
Spectrum = Annotated[str | None, _text("smi: shrunk or moments.")]
Reference = Annotated[str | None, _text("smi: t1, t2, t3 or t4.")]
Draws = Annotated[int | None, _text("Posterior draws (up to 400) or resamples (200) to use.")]
Seed = Annotated[int | None, _text("Their seed. Default: that of the imputations.")]
Bounds = Annotated[
    list[str] | None, _text("A column's range, such as age=0:120, or income=0: . Repeatable.")
]


def read_bounds(texts: list[str] | None) -> dict[Hashable, tuple[float | None, float | None]]:
    bounds: dict[Hashable, tuple[float | None, float | None]] = {}
    for text in texts or ():
        name, _, limits = text.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in limits.split(":"))
        except ValueError:
            raise PmiError(
                f"--bounds takes COLUMN=LOW:HIGH, such as age=0:120, not {text!r}."
            ) from None
        bounds[name] = low, high
    return bounds
