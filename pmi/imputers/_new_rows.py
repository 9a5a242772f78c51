"""`pmi.impute_new`: apply a fitted imputer to rows that it has not seen."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, listing
from pmi._random import resolve_seed
from pmi._typing import Seed
from pmi.data._columns import check_table, is_numeric
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of
from pmi.data._provenance import Provenance
from pmi.imputers._filling import (
    Where,
    draw_cells,
    from_posterior,
    read_where,
    warn_of_negative_draws,
)
from pmi.imputers._fitted import restored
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
    source, draws = contents.provenance, contents.provenance.draws
    try:
        model = restored(contents)
    except Unavailable as reason:
        raise PmiError(f"{reason} Impute both tables together.") from None
    fitted = model.table
    table = _conformed(check_table(new, "The new table"), fitted)
    numbers = draws["sample_stats"]["imputation"].to_numpy()
    chosen = np.argwhere(numbers)[np.argsort(numbers[numbers > 0])]
    with threadpool_limits(1, user_api="blas"):
        bound = model.for_rows(table[fitted.columns])
        draw = from_posterior(bound, draws["posterior"], np.random.default_rng(seed))
        cells = draw_cells(draw, chosen, table, read_where(where, table))
    assert source.imputer is not None
    warn_of_negative_draws(fitted, cells, source.imputer)
    note = f"Drawn with seed {seed}, from a model fitted to {len(fitted):,} other rows."
    provenance = Provenance(seed=seed, notes=[*source.model_notes, note])
    return Imputations(Contents(table, cells, contents.m, provenance))


def _conformed(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Return a copy whose incomplete columns can hold whatever the model draws."""
    if absent := [name for name in fitted if name not in new]:
        raise PmiError(f"The new table lacks {listing(absent)}. Add it, as NaN if it is unknown.")
    table = new.copy()
    for name, column in fitted.items():
        given = new[name]
        if given.hasnans and not column.hasnans:
            raise PmiError(
                f"{name!r} was complete when the model was fitted, so it has no model of its own. "
                "Fill it in the new rows, or impute both tables together."
            )
        if given.notna().any() and is_numeric(column) != is_numeric(given):
            raise _other_type(name, column)
        check_finite(given)
        if given.hasnans and given.dtype != column.dtype:
            table[name] = _cast(given, column)
    return table


def _cast(given: pd.Series, column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return given if given.notna().any() else pd.Series(np.nan, given.index).astype(column.dtype)
    values = given.astype(object)
    if not values.dropna().isin(column.dropna().astype(object)).all():
        return values  # The model refuses the unknown level, by name.
    return values.astype(column.dtype)


def _other_type(name: Hashable, column: pd.Series) -> PmiError:
    kind = "numeric" if is_numeric(column) else "categorical"
    return PmiError(f"{name!r} was {kind} when the model was fitted. Make it so in the new table.")
