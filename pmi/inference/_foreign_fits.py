"""Estimates and covariances out of fits that other libraries made."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._linalg import dependent_columns
from pmi._parallel import Workers
from pmi._typing import Array
from pmi.analyses._protocol import FitFailure, each_imputation
from pmi.inference._binding import check_several
from pmi.inference._estimates import Estimates
from pmi.inference._not_estimates import refuse_other_results

_ACCEPTED = (
    "Return a fit with .params and .cov_params(), as statsmodels' have, or a pair "
    "(estimates, covariance)."
)


@dataclass(frozen=True)
class _Read:
    number: int
    terms: tuple[str, ...]
    values: Array
    covariance: Array
    dfcom: float
    uses_t: bool
    rows: float | None
    is_pair: bool


def of_fits(
    m: int,
    get: Callable[[int], Any],
    label: str,
    *,
    drop_failed: bool = False,
    rows: int | None = None,
    varies: bool = True,
    workers: Workers | None = None,
) -> Estimates:
    """`get(i)` makes or fetches a fit. `rows` is how many each should have used, if known."""
    dropped: dict[int, str] = {}

    outcomes = dict((workers or Workers()).run(functools.partial(_outcome, get), range(m)))

    def attempt(i: int) -> _Read | None:
        if not isinstance(outcome := outcomes[i], str):
            return outcome
        if not drop_failed:
            raise FitFailure(f"{outcome} Mend that, or pass drop_failed=True to pool the rest.")
        dropped[i + 1] = outcome
        return None

    fits = [fit for fit in each_imputation(m, attempt, label) if fit is not None]
    notes = []
    if dropped:
        first = next(iter(dropped))
        if len(fits) < 2:
            raise PmiError(
                f"{label} failed in {len(dropped)} of {m} imputations, which leaves too few to "
                f"pool. Mend it. In imputation {first}: {dropped[first]}"
            )
        notes.append(
            f"Dropped imputation {listing(dropped, 20)} of {m}, where the fit failed (in {first}: "
            f"{dropped[first]}) Failures are rarely at random, so the rest may be biased."
        )
    used = {fit.rows for fit in fits} - {None}
    if len(used) > 1:
        notes.append(
            f"The fits used different numbers of rows ({listing(sorted(f'{n:g}' for n in used))}): "
            "rows were dropped or selected on imputed values, which Rubin's rules do not allow for."
        )
    elif used and rows is not None and used != {rows}:
        notes.append(f"Each fit used {used.pop():g} of the {rows} rows. Check that this is meant.")
    for note in notes:
        warn(note)
    check_several(len(fits))
    if fits[0].is_pair:
        notes.append(_assumption(fits[0]))
    terms = _common_terms(fits)
    orders = [[fit.terms.index(term) for term in terms] for fit in fits]
    values = np.array([fit.values[order] for fit, order in zip(fits, orders, strict=True)])
    covariances = [f.covariance[np.ix_(o, o)] for f, o in zip(fits, orders, strict=True)]
    varies = varies or bool((values != values[0]).any())
    dfcom = min(fit.dfcom for fit in fits) if varies or fits[0].uses_t else math.inf
    return Estimates(label, terms, values, np.array(covariances), dfcom, varies, tuple(notes))


def _assumption(fit: _Read) -> str:
    """A bare pair does not say what its second member is."""
    if len(fit.terms) > 1:
        return "The second of each pair is taken as the estimates' covariance matrix."
    return (
        "The second of each pair is taken as the estimate's variance, which is its squared "
        f"standard error: {fit.covariance.item():.4g} in imputation {fit.number}. If that is a "
        "standard deviation, a standard error or a p-value, these results are wrong."
    )


def read_fit(get: Callable[[int], Any], i: int) -> _Read:
    """Raises `FitFailure`."""
    return _read(i + 1, _made(get, i))


def _outcome(get: Callable[[int], Any], i: int) -> _Read | str:
    try:
        return read_fit(get, i)
    except FitFailure as failure:
        return str(failure)


def _made(get: Callable[[int], Any], i: int) -> Any:
    try:
        fit = get(i)
    except Exception as error:
        fit = error
    if isinstance(fit, Exception):
        raise FitFailure(f"{type(fit).__name__}: {str(fit).rstrip('.')}.")
    if fit is None:
        raise FitFailure("there is no fit, only None.")
    report = getattr(fit, "mle_retvals", None)
    unconverged = isinstance(report, Mapping) and not report.get("converged", True)
    if unconverged or not getattr(fit, "converged", True):
        raise FitFailure("the fit reports that it did not converge.")
    model = getattr(fit, "model", None)
    design = getattr(model, "exog", None)
    # statsmodels answers a singular design with a pseudo-inverse, and no complaint.
    if isinstance(design, np.ndarray) and design.ndim == 2 and design.size:
        names = getattr(model, "exog_names", None) or range(design.shape[1])
        for position in dependent_columns(design.astype(float))[:1]:
            raise FitFailure(f"{list(names)[position]!r} is zero, or collinear with earlier terms.")
    return fit


def _read(number: int, fit: Any) -> _Read:
    refuse_other_results(fit)
    if is_pair := isinstance(fit, tuple | list) and len(fit) == 2:
        estimates, covariance = fit
    elif hasattr(fit, "params") and hasattr(fit, "cov_params"):
        estimates, covariance = fit.params, fit.cov_params()
    elif hasattr(fit, "params_") and hasattr(fit, "variance_matrix_"):
        estimates, covariance = fit.params_, fit.variance_matrix_
    elif hasattr(fit, "params") and hasattr(fit, "cov"):
        estimates, covariance = fit.params, fit.cov
    else:
        raise PmiError(f"Cannot pool a {type(fit).__name__}. {_ACCEPTED}")
    estimates = _labelled(fit, estimates, covariance)
    matrix = _covariance(estimates, covariance)
    terms = tuple(_name(label) for label in estimates.index)
    if len(set(terms)) < len(terms):
        raise PmiError(f"The fit's terms {listing(terms, 20)} repeat a name. Name them apart.")
    values = estimates.to_numpy(dtype=float)
    if len(bad := np.flatnonzero(~np.isfinite(values + np.diag(matrix)) | (np.diag(matrix) < 0))):
        raise FitFailure(f"{listing(terms[j] for j in bad)} has no finite estimate and variance.")
    spreads = np.sqrt(np.diag(matrix))
    if is_pair and (np.abs(matrix - matrix.T) > 0.01 * np.outer(spreads, spreads)).any():
        raise PmiError(
            "The second of the pair is not symmetric, so it is no covariance matrix. It may hold "
            f"the ends of intervals. {_ACCEPTED}"
        )
    uses_t, rows = bool(getattr(fit, "use_t", False)), getattr(fit, "nobs", None)
    return _Read(number, terms, values, matrix, _dfcom(fit), uses_t, rows, is_pair)


def _labelled(fit: Any, estimates: Any, covariance: Any) -> pd.Series:
    if isinstance(estimates, pd.Series | Mapping):
        return pd.Series(estimates)
    try:
        values = np.asarray(estimates, dtype=float)
    except (TypeError, ValueError) as error:
        raise PmiError(f"The estimates are not numbers. {_ACCEPTED}") from error
    # A multinomial fit has a column for each level, and its covariance runs level by level.
    values = values.ravel(order="F")
    names: Iterable[Any] | None = getattr(getattr(fit, "model", None), "exog_names", None)
    if isinstance(covariance, pd.DataFrame) and not isinstance(covariance.index, pd.RangeIndex):
        names = covariance.index
    if names is None or len(names := list(names)) != len(values):
        names = [f"q{j + 1}" for j in range(len(values))]
    return pd.Series(values, index=pd.Index(names, tupleize_cols=False))


def _covariance(estimates: pd.Series, covariance: Any) -> Array:
    labels = list(estimates.index)
    if isinstance(covariance, pd.DataFrame) and set(labels) <= set(covariance.index):
        covariance = covariance.iloc[
            *[[list(axis).index(x) for x in labels] for axis in covariance.axes]
        ]
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    if matrix.shape != (len(labels), len(labels)):
        raise PmiError(
            f"There are {len(labels)} estimates, but their covariance has shape {matrix.shape}. "
            "Give the full matrix, or np.diag(variances) if you will pool the terms singly."
        )
    return matrix


def _name(label: Any) -> str:
    return ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _dfcom(fit: Any) -> float:
    for name in ("df_resid_inference", "df_resid"):
        try:
            if (df := float(getattr(fit, name))) > 0:
                return df
        except (AttributeError, TypeError, ValueError):
            continue
    return math.inf


def _common_terms(fits: Sequence[_Read]) -> tuple[str, ...]:
    terms = tuple(dict.fromkeys(term for fit in fits for term in fit.terms))
    for term in terms:
        if lacking := [fit.number for fit in fits if term not in fit.terms]:
            raise PmiError(
                f"{term!r} is not among the estimates of imputation {listing(lacking, 20)}, as "
                "when a level is absent there. Merge rare levels, so that all fits have the same "
                "terms."
            )
    return terms
