"""Which margin an incomplete column gets, from its values and the user's options."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric, level_codes, observed_levels
from pmi.imputers._plan._margins import UNBOUNDED, Margin, Nominal, Numeric, Ordinal
from pmi.imputers._plan._scales import TRANSFORMS, Asymptote, Grid, Identity, Scale
from pmi.imputers._planning import _support
from pmi.imputers._planning._rough_fit import ColumnFits, log_of

# A normal with a column's mean and spread puts over 0.1% of its draws beyond a limit within this.
_NEAR = 3.1
_MOST_ORDINAL_VALUES = 10
_THIN_END = 0.05
_ROWS_PER_SEGMENT = 15
_MOST_SEGMENTS = 6
# Rounding to a finer grid than this share of the residual spread adds under 1.5% to the variance.
_COARSE = 0.4
# Past the observed range, in its widths: where draws begin to be held back, and their limit.
_TAIL = (0.15, 0.5)


def choose(
    column: pd.Series,
    fits: ColumnFits,
    earlier: Collection[Hashable],
    may_be_determined: bool,
    transform: str | None,
    bounds: tuple[float, float] | None,
    copula: bool | None,
) -> Margin:
    """The column is regressed on the `earlier` ones. `copula` is None to decide by the values."""
    if not is_numeric(column):
        if transform or copula:
            raise PmiError(f"{column.name!r} is categorical. Remove it from the numeric options.")
        return _of_levels(column, ordered=getattr(column.dtype, "ordered", False))
    distinct, counts = np.unique(as_floats(column.dropna()), return_counts=True)
    # The values of a rating scale each recur. Counts thin out upward, so larger ones could occur.
    is_rating = len(distinct) <= min(_MOST_ORDINAL_VALUES, int(counts.sum()) // 3)
    is_count = distinct[0] == 0 and len(distinct) > 5 and counts[-1] < 0.02 * counts.sum()
    is_rating = is_rating and not is_count and not _goes_on(column.name, distinct, counts, fits)
    if not (transform or copula) and (len(distinct) == 2 or is_rating):
        # A probit's noise would shrink to nothing, and its chains stall, where a sum determines it.
        if len(distinct) == 2 or not fits.follows_from(column.name, earlier):
            return _of_levels(column, ordered=True)
        values = as_floats(column.dropna())
        return Numeric(
            column=column.name,
            description="ordinal, and determined by other columns",
            centre=values.mean(),
            spread=values.std(),
            grid=_support.find_grid(distinct),
            bounds=(distinct[0], distinct[-1]),
        )
    return _numeric(column, distinct, counts, fits, may_be_determined, transform, bounds, copula)


def plain(column: pd.Series, fits: ColumnFits, transform: str | None) -> Margin:
    """Return a margin that is normal on the plain scale or on a given one, and keeps its grid."""
    distinct, counts = np.unique(as_floats(column.dropna()), return_counts=True)
    bounds = None if transform else UNBOUNDED
    return _numeric(column, distinct, counts, fits, True, transform, bounds, copula=False)


def _goes_on(name: Hashable, distinct: Array, counts: Array, fits: ColumnFits) -> bool:
    """Whether a few values thin out at an end that the predictors pass, as a measurement's may."""
    is_thin = counts[[0, -1]] < _THIN_END * counts.sum()
    if len(distinct) <= 5 or not is_thin.any():
        return False
    low, high = fits.reach(name, Identity())
    goes_below = low < distinct[0] and distinct[0] not in (0, 1)
    goes_above = high > distinct[-1] and distinct[-1] not in _support.TOPS_OF_SCALES
    return bool((is_thin & [goes_below, goes_above]).any())


def in_stages(margin: Margin, column: pd.Series, least_rows: int) -> Margin:
    """Give each level of an ordered categorical a probit of its own, if each has rows enough.

    An analysis gives each level its own effect, and one latent could carry only a monotone one.
    """
    if not isinstance(margin, Ordinal) or is_numeric(column):
        return margin
    if len(margin.levels) > _MOST_ORDINAL_VALUES:
        return margin
    if column.value_counts()[list(margin.levels)].min() < least_rows:
        return margin
    return Nominal(column=margin.column, description="ordinal, in stages", levels=margin.levels)


def _of_levels(column: pd.Series, *, ordered: bool) -> Margin:
    levels = observed_levels(column)
    codes = level_codes(column, levels)
    counts = np.bincount(codes[codes >= 0])
    if len(levels) == 2:  # The latent is positive for the second level.
        return Nominal(column=column.name, description="binary", levels=tuple(levels[::-1]))
    if not ordered:
        commonest_first = tuple(levels[np.argsort(-counts, kind="stable")])
        return Nominal(column=column.name, description="nominal", levels=commonest_first)
    cuts = tuple(special.ndtri(np.cumsum(counts)[:-1] / counts.sum()))
    margin = Ordinal(column=column.name, description="ordinal", levels=tuple(levels), cuts=cuts)
    return with_knots(margin, column, np.array(cuts[1:-1]))


def with_knots[M: Margin](margin: M, column: pd.Series, knots: Array) -> M:
    """Add knots, with what fixes the location and the scale of the line through them."""
    if not len(knots):
        return margin
    edges = margin.edges(column)
    typical = edges.typical()[edges.seen]
    segment = np.searchsorted(knots, typical)
    counts = np.bincount(segment, minlength=len(knots) + 1)
    centres = np.bincount(segment, typical, len(counts)) / np.maximum(counts, 1)
    shares = counts / counts.sum()
    # Gini's mean difference is linear in the slopes, and these weights hold it at that of N(0, 1).
    points = np.sort(np.concatenate([typical, knots]))
    below = np.searchsorted(np.sort(typical), points[:-1], "right") / len(typical)
    parts = math.sqrt(math.pi) * below * (1 - below) * np.diff(points)
    weights = np.bincount(np.searchsorted(knots, points[:-1], "right"), parts, len(counts))
    arrays = {"knots": knots, "shares": shares, "centres": centres, "weights": weights}
    fields: dict[str, Any] = {name: tuple(values) for name, values in arrays.items()}
    return dataclasses.replace(margin, **fields)


@dataclass(frozen=True)
class _Side:
    """How a column ends, on the side where its values are greatest."""

    bound: float = math.inf
    """The last possible value."""

    is_reached: bool = True
    """Otherwise values come ever closer to the bound, as a positive one does to zero."""

    is_declared: bool = False


def _numeric(
    column: pd.Series,
    distinct: Array,
    counts: Array,
    fits: ColumnFits,
    may_be_determined: bool,
    transform: str | None,
    bounds: tuple[float, float] | None,
    copula: bool | None,
) -> Margin:
    values = np.repeat(distinct, counts)
    mean, sd = float(values.mean()), float(values.std())
    if transform:
        scale = TRANSFORMS[transform]
        Numeric(column=column.name, centre=0, spread=1, scale=scale).checked(column)
    else:
        scale = Identity() if copula is False else _better_scale(column, fits, mean < _NEAR * sd)
    fit, grid = fits.fit(column.name, scale), _support.find_grid(distinct)

    reach = fits.reach(column.name, scale)
    if bounds or transform:
        floor, ceiling = _declared_sides(bounds, transform)
    else:
        floor = _floor(distinct, counts, goes_beyond=reach[0] < distinct[0] - sd / 4)
        ceiling = _ceiling(distinct, counts, goes_beyond=reach[1] > distinct[-1] + sd / 4)

    # A column that the others all but determine takes its shape from them.
    is_determined = may_be_determined and fit.is_determined
    spikes = [] if copula is False or is_determined else _support.inner_spikes(counts)
    if copula is None:
        is_near_limit = min(ceiling.bound - mean, floor.bound + mean) < _NEAR * sd
        is_shaped = is_near_limit or bool(spikes) or _has_short_tail(values)
        copula = is_shaped and not is_determined and not transform
    step = grid.step * math.exp(scale.log_slope(distinct[:1])[0]) if grid else 0.0
    rounded = step > _COARSE * fit.sd and not is_determined and transform != "logit"

    margin = Numeric(
        column=column.name,
        centre=0.0,
        spread=1.0,
        scale=scale,
        grid=grid,
        rounded=rounded,
        declared=bounds or UNBOUNDED,
        tails=()
        if transform
        else _tails(_support.without_far_ends(values), reach, (floor, ceiling)),
    )
    margin = _with_sides(margin, floor, ceiling, distinct, censor=not is_determined)
    # A censored value counts at its threshold, so that a far-off code does not set the scale.
    scaled = scale.forward(np.clip(values, *margin.thresholds))
    margin = dataclasses.replace(margin, centre=scaled.mean(), spread=scaled.std())
    if copula:
        margin = _flexible(margin, column, distinct, counts, spikes)
    words = _words(margin, floor, ceiling, transform) + ["copula"] * bool(copula)
    return dataclasses.replace(margin, description=", ".join(words) or "normal")


def _better_scale(column: pd.Series, fits: ColumnFits, is_near_zero: bool) -> Scale:
    """Return the log or the plain scale, whichever regresses better on the other columns.

    The log of a column that is really linear in the others would bias its imputations in the tail.
    """
    if column.min() < 0 or not (is_near_zero or column.min() > 0):
        return Identity()

    def log_likelihood(scale: Scale) -> float:
        fit = fits.fit(column.name, scale)
        slopes = scale.log_slope(fits.values(column.name)[fit.rows])
        return slopes.sum() / max(len(slopes), 1) - math.log(fit.sd + 1e-300)

    # Far from zero the two scales differ little, so the log must do clearly better.
    log, margin = log_of(column), 0.0 if is_near_zero else 0.3
    return log if log_likelihood(log) > log_likelihood(Identity()) + margin else Identity()


def _declared_sides(bounds: tuple[float, float] | None, transform: str | None) -> list[_Side]:
    limits = {"log": (0, math.inf), "logit": (0, 1)}.get(transform or "", UNBOUNDED)
    sides = []
    for sign, bound, limit in zip((-1, 1), bounds or UNBOUNDED, limits, strict=True):
        is_binding = sign * bound < sign * limit or math.isinf(limit)
        sides.append(_Side(sign * (bound if is_binding else limit), is_binding, True))
    return sides


def _tails(
    values: Array, reach: tuple[float, float], sides: Sequence[_Side]
) -> tuple[Asymptote, ...]:
    """Hold the draws near the observed range, widened to the `reach` of strong predictors."""
    ends = min(values[0], reach[0]), max(values[-1], reach[1])
    width, tails = max(ends[1] - ends[0], 4 * values.std()), []
    for sign, end, side in zip((-1, 1), ends, sides, strict=True):
        edge, limit = (end + sign * share * width for share in _TAIL)
        if sign * limit < side.bound and not (side.is_declared and side.is_reached):
            tails.append(Asymptote(edge, limit))
    return tuple(tails)


def _floor(distinct: Array, counts: Array, goes_beyond: bool) -> _Side:
    """Return the side of the negated values."""
    least = distinct[0]
    is_abrupt = _support.ends_abruptly(counts[::-1]) and not goes_beyond
    if least == 0 or is_abrupt or _support.is_spike(counts, 0):
        return _Side(-least)
    return _Side(0.0, is_reached=False) if least > 0 else _Side()


def _ceiling(distinct: Array, counts: Array, goes_beyond: bool) -> _Side:
    greatest = distinct[-1]
    if greatest == 0 or _support.is_spike(counts, len(counts) - 1):
        return _Side(greatest)
    # A linear prediction passes the top of a proportion too, so there it shows nothing.
    if goes_beyond and not (distinct[0] >= 0 and 0.9 < greatest <= 1):
        return _Side()
    is_scale_top = distinct[0] >= 0 and greatest in _support.TOPS_OF_SCALES
    if is_scale_top or _support.ends_abruptly(counts):
        return _Side(greatest)
    # Values that come near 1 or 100 and stop short are taken for proportions or percentages.
    for top in (1, 100):
        if distinct[0] >= 0 and top / 2 < greatest < top:
            return _Side(top, is_reached=False)
    return _Side()


def _has_short_tail(values: Array) -> bool:
    """Whether the values stop so near their mean that a normal would clearly draw past them."""
    reach = min(values[-1] - values.mean(), values.mean() - values[0]) / values.std()
    return bool(reach < 2.5 and len(values) * special.log_ndtr(reach) < math.log(0.001))


def _with_sides(
    margin: Numeric, floor: _Side, ceiling: _Side, distinct: Array, *, censor: bool
) -> Numeric:
    grid, half = margin.grid, margin.half_step
    bounds, thresholds, asymptotes = [], [], []
    for sign, side in ((-1, floor), (1, ceiling)):
        ordered = sign * distinct[::sign]
        edge, bound, threshold = ordered[-1], side.bound, math.inf
        if not side.is_reached:
            # Draws bend in the outer half of the room. If there is little, they bend in the inner
            # half, since values much nearer the limit would be absurd on a log scale.
            middle = (edge + bound) / 2
            is_tight = bound - edge < np.abs(distinct - np.median(distinct)).mean()
            start, limit = (edge, middle) if is_tight else (middle, bound)
            if isinstance(margin.scale, Identity) or (sign > 0 and not side.is_declared):
                asymptotes.append(Asymptote(sign * start, sign * limit))
            elif not (side.is_declared or grid):
                # A draw far down a log scale would otherwise underflow to zero.
                asymptotes.append(Asymptote(distinct[0] / 1e3, distinct[0] / 1e4))
            bound = side.bound - grid.step / 2 if grid else side.bound
        if grid and math.isfinite(bound):
            bound = max(
                sign * grid.within(*sorted([sign * bound, -sign * math.inf]))[sign > 0], edge
            )
        if side.is_reached and (censor or side.is_declared) and math.isfinite(bound):
            empty = _support.empty_stretch(ordered) if edge == bound else 0.0
            threshold = bound - half
            if empty:
                threshold = ordered[-2] + half if half else bound - empty
        bounds.append(sign * bound + 0.0)
        thresholds.append(sign * threshold)
    return dataclasses.replace(
        margin,
        bounds=tuple(bounds),  # type: ignore[arg-type]
        thresholds=tuple(thresholds),  # type: ignore[arg-type]
        asymptotes=tuple(asymptotes),
    )


def _flexible(
    margin: Numeric, column: pd.Series, distinct: Array, counts: Array, spikes: list[int]
) -> Numeric:
    """Add the spikes, and knots at quantiles that crowd toward the tails."""
    scores = special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
    widths = tuple(scores[k] - scores[k - 1] for k in spikes)
    margin = dataclasses.replace(margin, spikes=tuple(distinct[spikes]), spike_widths=widths)
    half = margin.half_step
    below, above = margin.thresholds
    weights = counts * ((distinct > below) & (distinct < above))
    weights[spikes] = 0
    segments = min(_MOST_SEGMENTS, weights.sum() // _ROWS_PER_SEGMENT)
    shares = (1 - np.cos(np.pi * np.arange(1, segments) / max(segments, 1))) / 2
    # A knot follows its quantile, unless that leaves nothing between it and a spike or the end.
    last = np.unique(np.searchsorted(np.cumsum(weights), shares * weights.sum()))
    last = last[np.append(weights, 0)[last + 1] > 0]
    between = distinct[last] + half if half else (distinct[last] + distinct[last + 1]) / 2
    knots = [
        margin.working(between),
        margin.working(distinct[spikes] - half),
        margin.working(distinct[spikes] + half, "right"),
    ]
    return with_knots(margin, column, np.unique(np.concatenate(knots).round(12)))


def _words(margin: Numeric, floor: _Side, ceiling: _Side, transform: str | None) -> list[str]:
    words = [f"{transform} scale"] if transform else []
    words += _grid_words(margin.grid)
    low, high = -floor.bound + 0.0, ceiling.bound
    if math.isfinite(high) and transform != "logit":
        words.append(f"within {low:g} to {high:g}" if math.isfinite(low) else f"at most {high:g}")
    elif math.isfinite(low) and not transform:
        reached = "not negative" if low == 0 else f"at least {low:g}"
        words.append(reached if floor.is_reached else "positive")
    if margin.spikes:
        words.append(f"spike at {' and '.join(f'{spike:g}' for spike in margin.spikes)}")
    return words


def _grid_words(grid: Grid | None) -> list[str]:
    """Keeping a column's number of decimals goes without saying."""
    if grid is None or (grid.decimals and math.isclose(grid.step, 10.0**-grid.decimals)):
        return []
    return ["whole" if grid.step == 1 and not grid.decimals else f"steps of {grid.step:g}"]
