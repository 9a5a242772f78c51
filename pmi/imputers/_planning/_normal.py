"""The plan of the normal model, and the reasons why a table may not suit it."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import linalg

from pmi._errors import PmiError, counted, listing, warn
from pmi._linalg import dependent_columns, partners
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.data._provenance import Declared
from pmi.imputers._plan._margins import Numeric
from pmi.imputers._plan._plan import NormalPlan, Plan
from pmi.imputers._plan._predictors import design, design_names
from pmi.imputers._planning import _unseen
from pmi.imputers._planning._choices import linear_predictors
from pmi.imputers._planning._curves._choice import Chosen, declare_terms, describe_terms
from pmi.imputers._planning._independent_rows import described

# Keeps the covariance invertible in floating point, and is far too small to shrink anything.
_NEGLIGIBLE_RIDGE = 1e-8
_FEW_ROWS = 10


def plain_margin(column: pd.Series) -> Numeric:
    name, distinct = column.name, column.nunique()
    if not is_numeric(column) or (distinct == 2 and types.is_integer_dtype(column.dtype)):
        raise PmiError(
            f"{name!r} is categorical and has {counted(int(column.isna().sum()), 'missing cell')}, "
            "but the normal model imputes numbers only. Use pmi.imputers.Latent(), or exclude it."
        )
    if distinct == 1:
        raise PmiError(
            f"Every observed value of {name!r} is {column.dropna().iloc[0]}, so it has no spread "
            "to model. Fill it in with that value if that is right, or exclude it."
        )
    if distinct == 2:
        warn(
            f"{name!r} takes two values, but its imputations are continuous. That suits a linear "
            "analysis; do not round them, or use the column as a category."
        )
    values = as_floats(column)
    return Numeric(column=name, centre=np.nanmean(values), spread=np.nanstd(values))


def normal(
    table: pd.DataFrame,
    margins: Sequence[Numeric],
    ridge: float | None,
    sampler: str,
    terms: Sequence[Chosen] = (),
) -> Plan:
    """Every incomplete column gets each of the `terms`, which are of complete ones."""
    responses = [margin.column for margin in margins]
    given = [name for name in table if name not in responses]
    curves = [one.predictor() for one in dict.fromkeys(term.candidate for term in terms)]
    predictors = (*linear_predictors(table[given]), *curves)
    x, names = design(predictors, table, len(table)), design_names(predictors)
    redundant = dependent_columns(x)
    x = np.delete(x, redundant, axis=1)
    kept = [name for a, name in enumerate(names) if a not in redundant]
    y = np.column_stack([margin.working(as_floats(table[margin.column])) for margin in margins])
    seen = ~np.isnan(y)
    y[~seen] = 0

    # With few complete rows a singular covariance fits them exactly, and Jeffreys' prior would let
    # the chains sink into it.
    has_complete_rows = seen.all(axis=1).sum() > x.shape[1] + len(responses)
    ridge = max(float(not has_complete_rows) if ridge is None else ridge, _NEGLIGIBLE_RIDGE)
    _check_enough_rows(responses, seen, x.shape[1], ridge)
    for response, name, levels in _unseen.levels(table, {}, of_predictors=True):
        raise PmiError(
            f"{response!r} is never observed where {name!r} is {listing(levels)}, so its "
            f"values there cannot be learned. Use pmi.imputers.Latent(), merge that level, or "
            "say with applies= where the column applies."
        )
    basis = linalg.solve_triangular(np.linalg.qr(x, mode="r"), x.T, trans="T").T
    residuals = _residuals(basis, y, seen, responses, kept)
    if has_complete_rows:
        _check_not_collinear(x, y, seen, [*kept, *responses])

    factor = NormalPlan(
        margins=tuple(margins),
        predictors=predictors,
        redundant=tuple(redundant),
        ridge=ridge,
        prior_scale=tuple(ridge * _unexplained_variances(residuals, seen, x.shape[1])),
        sampler=sampler,
    )
    is_shaped = any(margin.description not in ("", "normal") for margin in margins)
    columns = described(margins, responses) if is_shaped else listing(responses, 12)
    description = f"Normal model for {columns}"
    description += f", linear in {listing(given, 12)}." if given else "."
    description += describe_terms(terms)
    if ridge > 1e-6:
        description += f" Ridge prior worth {ridge:g} of {counted(len(table), 'row')}."
    if redundant:
        description += f" Redundant predictors: {listing(names[a] for a in redundant)}."
    declared = Declared([(n,) for n in table], by_response=declare_terms(terms, responses))
    return Plan(factors=(factor,), declared=declared, description=description)


def _check_enough_rows(responses: list[Hashable], seen: Array, d: int, ridge: float) -> None:
    # The posterior of a column's variance has n − d − q + 1 + ridge degrees of freedom, and the
    # imputations have a finite variance when that is 3 or more.
    q = len(responses)
    needed = max(d + 1, int(np.ceil(d + q + 2 - ridge)))
    for name, count in zip(responses, seen.sum(axis=0), strict=True):
        if count < needed:
            raise PmiError(
                f"{name!r} has {counted(int(count), 'observed value')}, but a model with "
                f"{counted(d - 1, 'predictor')} and {counted(q, 'incomplete column')} needs "
                f"{needed}. Use pmi.imputers.Latent(), or exclude some columns."
            )


def _residuals(
    basis: Array, y: Array, seen: Array, responses: list[Hashable], predictors: list[str]
) -> Array:
    """Regress each response on an orthonormal basis of the predictors, if its rows allow that."""
    residuals = np.zeros(y.shape, order="F")
    for j, response in enumerate(responses):
        known = basis * seen[:, [j]]
        gram = known.T @ known
        values, vectors = np.linalg.eigh(gram)
        if values[0] < 1e-12:
            culprit = predictors[np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5)[-1]]
            raise PmiError(
                f"Where {response!r} is observed, {culprit!r} is constant or follows from other "
                f"columns, so its effect on {response!r} cannot be learned. Exclude it."
            )
        residuals[:, j] = y[:, j] - known @ np.linalg.solve(gram, y[:, j] @ known)
    return residuals


def _unexplained_variances(residuals: Array, seen: Array, d: int) -> Array:
    """Return each response's variance given the predictors and its most telling fellow response.

    A prior on the scale of the whole variance would swamp a column that others predict well.
    """
    seen = seen.astype(float)
    squares, together = (residuals**2).T @ seen, seen.T @ seen
    usable = (together >= d + _FEW_ROWS) & ~np.eye(len(together), dtype=bool)
    shared = np.divide(
        (residuals.T @ residuals) ** 2, squares * squares.T, out=0 * squares, where=usable
    )
    variances = np.diag(squares) / (np.diag(together) - d)
    return np.maximum(variances * (1 - shared.max(axis=1)), 1e-8)


def _check_not_collinear(x: Array, y: Array, seen: Array, names: list[Hashable]) -> None:
    d, complete = x.shape[1], seen.all(axis=1)
    matrix = np.hstack([x[complete], y[complete]])
    dependent = dependent_columns(matrix)
    for position in (j for j in dependent if j >= d):
        kept = [j for j in range(position + 1) if j == position or j not in dependent]
        others = [kept[j] for j in partners(matrix[:, kept], len(kept) - 1) if kept[j] > 0]
        # A coincidence among the complete rows is no fault: look wherever all are observed.
        involved = [j - d for j in (*others, position) if j >= d]
        rows = seen[:, involved].all(axis=1)
        wider = np.hstack([x[rows], y[rows][:, involved]])
        if wider.shape[1] - 1 in dependent_columns(wider):
            raise PmiError(
                f"{names[position]!r} is an exact linear function of "
                f"{listing(names[j] for j in others) or 'a constant'} wherever they are "
                "observed. Declare that with derived=, or give detect=True."
            )
