"""From posterior draws to the imputed cells of a table."""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi._typing import Array
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, as_mask, check_columns, is_numeric
from pmi.data._provenance import Specification
from pmi.imputers._protocol import Draw, FittedModel

if TYPE_CHECKING:
    import xarray as xr

type Where = Mapping[Hashable, Any] | pd.DataFrame | Callable[[pd.DataFrame], Any] | None

_FEWEST_ALIKE = 5
_CHANCE = 0.01


def read_where(where: Where, table: pd.DataFrame) -> dict[Hashable, Array]:
    masks = where(table.copy()) if callable(where) else where
    if masks is None:
        return {}
    if not isinstance(masks, Mapping | pd.DataFrame):
        raise PmiError("where must give a mask by column, as in where={'packs': table.smokes}.")
    check_columns(masks, table.columns, "where")
    return {name: as_mask(mask, table.index, f"where[{name!r}]") for name, mask in masks.items()}


def without(
    wanted: Mapping[Hashable, Array], left: Mapping[Hashable, Array]
) -> dict[Hashable, Array]:
    """Return the masks of the cells to impute, less some that are to stay missing."""
    return {**wanted, **{name: ~mask & wanted.get(name, True) for name, mask in left.items()}}


def warn_of_constants_left_out(table: pd.DataFrame, wanted: Mapping[Hashable, Array]) -> None:
    """One value in all the rows that `where` masks out is likely to mean "does not apply"."""
    for name, mask in wanted.items():
        others, own = table[name][~mask].dropna(), table[name][mask].dropna()
        if len(others) < _FEWEST_ALIKE or others.nunique() > 1 or own.nunique() < 2:
            continue
        if (own == others.iloc[0]).mean() ** len(others) < _CHANCE:
            warn(
                f"{name!r} is {listing(others[:1])} in all {len(others):,} observed rows that "
                "where= masks out. Its model is still fitted to those, which biases the others. If "
                f"it does not apply there, give applies={{{name!r}: condition}} instead."
            )


def draw_cells(
    draw: Callable[..., Mapping[Hashable, Array]],
    chosen: Array,
    table: pd.DataFrame,
    wanted: Mapping[Hashable, Array],
) -> dict[Hashable, Cells]:
    """Make one imputation for each chosen (chain, draw), of the missing cells that are `wanted`."""
    keep = {name: mask[table[name].isna().to_numpy()] for name, mask in wanted.items()}
    drawn: dict[Hashable, Array] = {}
    for i, position in enumerate(chosen):
        for name, values in draw(*position).items():
            kept = values[keep[name]] if name in keep else values
            # Straight into the final array, since the cells are most of the memory.
            if name not in drawn:
                drawn[name] = np.empty((len(chosen), len(kept)), kept.dtype)
            elif kept.dtype != drawn[name].dtype:
                drawn[name] = drawn[name].astype(np.result_type(drawn[name], kept), copy=False)
            drawn[name][i] = kept
    cells = {}
    for name in [name for name in table if name in drawn and drawn[name].size]:
        rows = np.flatnonzero(table[name].isna().to_numpy() & wanted.get(name, True))
        cells[name] = Cells(rows, in_dtype(drawn.pop(name).ravel(), table[name]))
    return cells


def at_draw(posterior: "xr.Dataset") -> Callable[[int, int], Draw]:
    """Return a function that gives the parameters at (chain, draw)."""
    arrays = {str(name): values.to_numpy() for name, values in posterior.items()}
    return lambda *at: {name: values[at] for name, values in arrays.items()}


def from_posterior(
    model: FittedModel, posterior: "xr.Dataset", rng: np.random.Generator
) -> Callable[[int, int], Mapping[Hashable, Array]]:
    """Return a function that draws the missing cells, given the parameters at (chain, draw)."""
    point = at_draw(posterior)
    return lambda *at: model.draw_missing(point(*at), rng)


def in_dtype(values: Array, column: pd.Series) -> pd.Series:
    """Return draws as valid values of the column. An integer takes the nearest that fits."""
    if column.dtype.kind in "iu":
        limits = np.iinfo(column.dtype.numpy_dtype)
        rounded = np.rint(values.astype(float))
        values = np.clip(rounded, limits.min, np.floor(np.nextafter(limits.max + 1.0, 0)))
        if clipped := int((np.abs(values - rounded) > 0).sum()):
            warn(
                f"{counted(clipped, 'imputed value')} of {column.name!r} did not fit its dtype "
                f"{column.dtype} and took its limit, which biases estimates. Make it float."
            )
    if isinstance(column.dtype, pd.CategoricalDtype):
        distinct = pd.Series(pd.unique(values), dtype=object).dropna()
        if len(strangers := distinct[~distinct.isin(column.dtype.categories)]):
            raise PmiError(
                f"{column.name!r} would be {listing(strangers)}, which is none of its categories. "
                "Add it to them, or correct derived=."
            )
    return pd.Series(values, dtype=values.dtype, copy=False).astype(column.dtype)


def warn_of_negative_draws(
    table: pd.DataFrame, cells: Mapping[Hashable, Cells], imputer: Specification
) -> None:
    bounded = [name for name, _ in imputer.options.get("bounds", ())]
    for name, found in cells.items():
        if name not in bounded and is_numeric(table[name]) and table[name].min() >= 0:
            negative = int((as_floats(found.values) < 0).sum())
            if negative:
                remedy = f"bounds={{{name!r}: (0, None)}}"
                if imputer.name == "Normal":
                    remedy = f"model=pmi.imputers.Latent(copula=[{name!r}])"
                elif not imputer.is_built_in:
                    remedy = "a distribution that is never negative"
                warn(
                    f"{name!r} is never negative where it is observed, but {negative:,} of its "
                    f"{len(found.values):,} imputed values are. If it cannot be, use {remedy}."
                )
