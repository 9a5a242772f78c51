"""`pmi.tipping_point`: how far from missing at random a conclusion survives."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmi._errors import PmiError, listing, warn
from pmi._results import Table, format_number
from pmi._typing import Array, Seed
from pmi.analyses._protocol import Analysis
from pmi.data._columns import check_columns, level_codes, observed_levels
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of
from pmi.data._shift import chosen_rows
from pmi.inference._binding import bind
from pmi.inference._pool import number_array, pool
from pmi.inference._shifted_tables import Shifter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type _Point = tuple[float, ...]

_SHOWN = ["estimate", "std_error", "pvalue", "ci_low", "ci_high"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TippingPoint(Table):
    """The result of `pmi.tipping_point`.

    `summary()` has a row for each delta or, with two arms, for each pair of deltas. A row that is
    marked `tipping` lies where the interval starts or stops covering zero. With two arms, the
    printed table holds the p-values on the grid.

    Attributes
    ----------
    term : str
        The term or contrast that was pooled.
    level : float
        The coverage of its intervals.
    """

    term: str
    level: float

    def _shown(self) -> pd.DataFrame:
        if self._table.index.nlevels == 1:
            return self._table.rename(index=format_number)
        grid = self._table.pvalue[~self._table.tipping].unstack()
        grid = grid.map(lambda p: "<.001" if p < 0.001 else f"{p:.3f}")
        return grid.rename(index="{:.3g}".format, columns="{:.3g}".format).rename_axis(columns=None)

    def plot(self) -> "Figure":
        """Draw the estimate against delta or, with two arms, the p-values and their boundary.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from pmi.report import _figures, _tipping_plots

        draw = _tipping_plots.path if self._table.index.nlevels == 1 else _tipping_plots.plane
        return _figures.shown(draw(self._table, self.term, self.level))


def tipping_point(
    imputations: Imputations,
    analysis: str | Analysis,
    term: str,
    column: Hashable,
    deltas: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    *,
    arm: Hashable = None,
    where: Callable[[pd.DataFrame], Any] | None = None,
    family: str | None = None,
    weights: str | None = None,
    level: float = 0.95,
    rng: Seed = None,
) -> TippingPoint:
    """Pool one term with the imputed cells of a column shifted by each of many deltas.

    Parameters
    ----------
    imputations
        The imputations to shift.
    analysis, family, weights, level
        As for `pmi.pool`.
    term
        A term of the analysis, or a contrast.
    column
        The column to shift. A number moves in its own units. A column of two or of ordered levels,
        or one that the analysis reads as levels, moves toward the later ones on the probit scale.
        That needs pmi's own imputations.
    deltas
        The shifts. The default is nine steps from −2 to 2 standard deviations of the observed
        values. With `arm`, they serve both arms, or are a dict that gives those of each of two.
    arm
        A column of arms. Each of two gets a shift of its own, and any other gets none.
    where
        As in `Imputations.shift`.
    rng
        The seed for a column of levels. The default is that of the imputations.

    Returns
    -------
    TippingPoint
        The pooled term at each delta, and at the points between them where the conclusion changes.

    Notes
    -----
    The other imputed columns do not follow these shifts. They do with `delta=` of `pmi.impute`.

    Examples
    --------
    >>> import pmi
    >>> trial = pmi.datasets.load("antidepressant").drop(columns="patient")
    >>> imp, formula = pmi.impute(trial, rng=1), "change7 ~ therapy + basval"
    >>> deltas = {"DRUG": [0, 5, 10], "PLACEBO": [0, 5]}
    >>> term = "therapy[T.PLACEBO]"
    >>> found = pmi.tipping_point(imp, formula, term, "change7", deltas, arm="therapy")
    >>> found.summary().index.names
    FrozenList(['delta, DRUG', 'delta, PLACEBO'])
    """
    contents = contents_of(imputations)
    check_columns([column], contents.table.columns, "column")
    chosen = chosen_rows(contents.table, where)
    axes = _axes(contents, arm, deltas)
    chosen = chosen & np.any([rows for _, rows, _ in axes], axis=0)
    is_own = isinstance(analysis, str | Analysis)
    model = bind(imputations, analysis, family, weights, cov="model") if is_own else None
    shifter = Shifter(contents, column, chosen, model, rng)
    if shifter.caution:
        warn(shifter.caution)
    grids = [
        np.unique(np.append(shifter.usual if own is None else number_array("deltas", own), 0.0))
        for _, _, own in axes
    ]
    if not np.isfinite(np.concatenate(grids)).all():
        raise PmiError("Each of the deltas must be a finite number.")

    @functools.cache
    def row(point: _Point) -> pd.Series:
        moved = shifter.at(np.array(point) @ [rows for _, rows, _ in axes])
        pooled = pool(moved, analysis, family=family, weights=weights, level=level)
        if len(found := pooled.contrast([term]).summary()) != 1:
            raise PmiError(f"term must be one term or contrast, not {term!r}.")
        return found.iloc[0]

    on_grid = list(itertools.product(*(grid.tolist() for grid in grids)))
    tips = _crossings(row, grids, shifter.precision)
    points = sorted({*on_grid, *tips})
    names = [name for name, _, _ in axes]
    index = pd.MultiIndex.from_tuples(points, names=names)
    table = pd.DataFrame([row(point)[_SHOWN] for point in points])
    table.index = index if len(axes) > 1 else index.get_level_values(0)
    table["tipping"] = [point in tips and point not in on_grid for point in points]
    layout = f"\nP-values. Down: {names[0]}. Across: {names[-1]}." * (len(axes) > 1)
    return TippingPoint(
        title=f"Sensitivity of {term} to a shift in the imputed {column}{layout}",
        m=imputations.m,
        notes=(shifter.caution or _conclusion(tips, names, level), shifter.note),
        term=term,
        level=level,
        _table=table,
    )


def _axes(contents: Contents, arm: Hashable, deltas: Any) -> list[tuple[str, Array, Any]]:
    """Return the name of each delta, the rows that it shifts, and its values if they are given."""
    table = contents.table
    if arm is None:
        if isinstance(deltas, Mapping):
            raise PmiError("deltas is a dict by arm, so give arm= the column of arms.")
        return [("delta", np.ones(len(table), bool), deltas)]
    check_columns([arm], table.columns, "arm")
    if table[arm].hasnans:
        raise PmiError(f"The arm {arm!r} has missing cells. Give every row its arm.")
    levels = observed_levels(table[arm])
    by_arm = deltas if isinstance(deltas, Mapping) else dict.fromkeys(levels, deltas)
    if len(by_arm) != 2 or not set(by_arm) <= set(levels):
        raise PmiError(
            f"{arm!r} holds {listing(levels, 12)}. Give deltas for two of those, as a dict by arm."
        )
    codes = level_codes(table[arm], levels)
    return [(f"delta, {k}", codes == list(levels).index(k), own) for k, own in by_arm.items()]


def _crossings(
    row: Callable[[_Point], pd.Series], grids: Sequence[Array], precision: float
) -> list[_Point]:
    """Find where an end of the interval passes zero, between any two neighbours on the grid."""
    from scipy import optimize

    found = []
    for axis, edge in itertools.product(range(len(grids)), ("ci_low", "ci_high")):
        others = [grid.tolist() for k, grid in enumerate(grids) if k != axis]
        for rest, (left, right) in itertools.product(
            itertools.product(*others), itertools.pairwise(grids[axis].tolist())
        ):

            def end(delta: float, rest: _Point = rest, axis: int = axis, edge: str = edge) -> float:
                return float(row((*rest[:axis], delta, *rest[axis:]))[edge])

            if end(left) * end(right) < 0:
                delta = optimize.brentq(end, left, right, xtol=precision * (right - left))
                found.append((*rest[:axis], delta, *rest[axis:]))
    return sorted(found)


def _conclusion(tips: Sequence[_Point], names: Sequence[str], level: float) -> str:
    opening = f"The conclusion at the {1 - level:.3g} level"
    if not tips:
        return f"{opening} holds over these deltas."
    if len(names) == 1:
        return f"{opening} changes at delta = {', '.join(f'{tip[0]:.4g}' for tip in tips)}."
    alone = []
    for k, name in enumerate(names):
        if own := [tip[k] for tip in tips if tip[1 - k] == 0]:
            alone.append(f"{min(own, key=abs):.4g} for {name.removeprefix('delta, ')}")
    if not alone:
        return (
            f"{opening} changes only where both arms are shifted. The summary marks those points."
        )
    return (
        f"{opening} first changes at a delta of {', or of '.join(alone)}, with 0 in the other arm."
    )
