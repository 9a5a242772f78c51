"""`pmi.impute_new`: apply a fitted imputer to rows that it has not seen."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, listing
from pmi._random import resolve_seed
from pmi._typing import Seed
from pmi.data._columns import check_table, is_numeric, with_holes
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of
from pmi.data._provenance import Provenance
from pmi.imputers._filling import (
    Where,
    draw_cells,
    read_where,
    warn_of_negative_draws,
    without,
)
from pmi.imputers._fitted import draws_behind, restored
from pmi.imputers._logic._logic import Logic
from pmi.imputers._plan._plan import leaves
from pmi.imputers._planning._roles import check_finite
from pmi.imputers._protocol import Unavailable


def impute_new(
    imputations: Imputations, new: pd.DataFrame, *, where: Where = None, rng: Seed = None
) -> Imputations:
    """Impute `new` from the posterior draws behind `imputations`, without refitting.

    Imputation i of the result uses the same parameters as `imputations[i]`. The new rows do not
    inform them, as a test set must not. `imputations` may have been saved and loaded.
    """
    contents, seed = contents_of(imputations), resolve_seed(rng)
    source = contents.provenance
    if source.imputer and "delta" in source.imputer.options:
        raise PmiError("delta= is not applied to new rows. Impute both tables together.")
    try:
        model = restored(contents)
    except Unavailable as reason:
        raise PmiError(f"{reason} Impute both tables together.") from None
    fitted = model.table
    logic = next(leaves(model.plan)).logic or Logic()
    table = _conformed(check_table(new, "The new table"), fitted, logic)
    with threadpool_limits(1, user_api="blas"):
        bound, generator = model.for_rows(table[fitted.columns]), np.random.default_rng(seed)
        bound.report_unmet("Fit the model with model=Latent(), or impute both tables together.")
        wanted = without(read_where(where, table), bound.stays_missing())
        points = draws_behind(contents)
        chosen = np.arange(len(points))[:, None]
        cells = draw_cells(
            lambda i: bound.draw_missing(points[i], generator), chosen, table, wanted
        )
    assert source.imputer is not None
    warn_of_negative_draws(fitted, cells, source.imputer)
    note = f"Drawn with seed {seed}, from a model fitted to {len(fitted):,} other rows."
    provenance = Provenance(seed=seed, notes=[*source.model_notes, note])
    return Imputations(Contents(table, cells, contents.m, provenance))


def _conformed(new: pd.DataFrame, fitted: pd.DataFrame, logic: Logic) -> pd.DataFrame:
    """Return a copy whose incomplete columns can hold whatever the model draws."""
    table, derived = new.copy(), {relation.column for relation in logic.relations}
    for name in (name for name in fitted if name in derived and name not in new):
        table[name] = np.nan
    if absent := [name for name in fitted if name not in table]:
        raise PmiError(f"The new table lacks {listing(absent)}. Add it, as NaN if it is unknown.")
    ends = [name for one in logic.censored for name in one.ends]
    for name, column in fitted.drop(columns=ends).items():
        given = table[name]
        if given.notna().any() and is_numeric(column) != is_numeric(given):
            raise _other_type(name, column)
        check_finite(given)
        if given.hasnans and given.dtype != column.dtype:
            table[name] = _cast(given, column)
    return table


def _cast(given: pd.Series, column: pd.Series) -> pd.Series:
    column = with_holes(pd.concat([column, column[:1]]), np.arange(len(column) + 1) == len(column))
    if is_numeric(column):
        return given if given.notna().any() else pd.Series(np.nan, given.index).astype(column.dtype)
    values = given.astype(object)
    known = getattr(column.dtype, "categories", column.dropna())
    if not values.dropna().isin(known.astype(object)).all():
        return values  # The model refuses the unknown level, by name.
    return values.astype(column.dtype)


def _other_type(name: Hashable, column: pd.Series) -> PmiError:
    kind = "numeric" if is_numeric(column) else "categorical"
    return PmiError(f"{name!r} was {kind} when the model was fitted. Make it so in the new table.")
