"""`pmi.tipping_point`: how far from missing at random a conclusion survives."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmi._errors import PmiError
from pmi._results import Table
from pmi.analyses._protocol import Analysis
from pmi.data._columns import as_floats, check_columns, is_numeric
from pmi.data._imputations import Imputations, contents_of
from pmi.inference._pool import number_array, pool


def tipping_point(
    imputations: Imputations,
    analysis: str | Analysis,
    term: str,
    column: Hashable,
    deltas: ArrayLike | None = None,
    *,
    where: Callable[[pd.DataFrame], Any] | None = None,
    family: str | None = None,
    level: float = 0.95,
) -> Table:
    """Pool one `term`, or contrast, with the imputed cells of `column` shifted by each delta.

    `deltas` defaults to nine steps from −2 to 2 standard deviations of the observed values, and
    `where` is as in `Imputations.shift`. Wherever the interval starts or stops covering zero
    between two deltas, the table gains a row for that point, marked `tipping`.
    """
    from scipy import optimize

    table = contents_of(imputations).table
    check_columns([column], table.columns, "column")
    if deltas is None:
        spread = np.nanstd(as_floats(table[column])) if is_numeric(table[column]) else 1.0
        deltas = np.linspace(-2, 2, 9) * spread
    grid = np.unique(np.append(number_array("deltas", deltas), 0.0))

    @functools.cache
    def row(delta: float) -> pd.Series:
        moved = imputations.shift({column: delta}, where=where)
        found = pool(moved, analysis, family=family, level=level).contrast([term]).summary()
        if len(found) != 1:
            raise PmiError(f"term must be one term or contrast, not {term!r}.")
        return found.iloc[0]

    points = dict.fromkeys(grid.tolist(), False)
    for edge in ("ci_low", "ci_high"):
        for left, right in itertools.pairwise(grid):
            if row(left)[edge] * row(right)[edge] < 0:
                tolerance = 1e-6 * (right - left)
                points[
                    optimize.brentq(lambda d, e=edge: row(d)[e], left, right, xtol=tolerance)
                ] = True
    shown = ["estimate", "std_error", "pvalue", "ci_low", "ci_high"]
    rows = {delta: {**row(delta)[shown], "tipping": points[delta]} for delta in sorted(points)}
    tips = ", ".join(f"{delta:.4g}" for delta in sorted(points) if points[delta])
    return Table(
        title=f"Sensitivity of {term} to a shift in the imputed {column}",
        m=imputations.m,
        notes=(
            f"The conclusion at the {1 - level:.3g} level changes at delta = {tips}."
            if tips
            else f"The conclusion at the {1 - level:.3g} level holds over these deltas.",
            "Delta 0 is missing at random. The data cannot say which delta is right, and the other "
            "imputed columns do not follow the shift.",
        ),
        _table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("delta"),
    )
