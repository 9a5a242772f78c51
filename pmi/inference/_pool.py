"""`pmi.pool` and `pmi.pool_estimates`: Rubin's rules."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pmi._errors import PmiError, check_level, listing
from pmi._results import frozen
from pmi._typing import Array
from pmi.analyses._protocol import Analysis
from pmi.data._imputations import Imputations
from pmi.inference import _binding
from pmi.inference._pooled import Pooled
from pmi.rules._rubin import moments


def pool(
    imputations: Imputations,
    analysis: str | Analysis,
    *,
    family: str | None = None,
    dfcom: float | None = None,
    level: float = 0.95,
) -> Pooled:
    """Fit an analysis to each imputation, and combine the estimates by Rubin's rules.

    Parameters
    ----------
    analysis
        A formula, or an object from `pmi.analyses`.
    family
        For a formula: "gaussian" (the default), "binomial" or "poisson".
    dfcom
        The complete-data degrees of freedom. The default is the model's residual df;
        `math.inf` gives large-sample df.
    level
        The coverage of the intervals.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> list(pmi.pool(imp, "ozone ~ wind + temp").summary().index)
    ['Intercept', 'wind', 'temp']
    """
    model = _binding.bind(imputations, analysis, family).for_wald()
    shown = model.basis[: model.reported]
    fits = model.fit_each()
    return _combine(
        model.label,
        model.names[: model.reported],
        np.array([shown @ fit.estimates for fit in fits]),
        np.array([shown @ fit.covariance @ shown.T for fit in fits]),
        _binding.choose_dfcom(dfcom, model),
        level,
        nothing_imputed=not model.varies,
    )


def pool_estimates(
    estimates: ArrayLike,
    variances: ArrayLike,
    dfcom: float | None = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
) -> Pooled:
    """Rubin's rules on bare arrays: (m,) and (m,), or (m, k) and (m, k, k).

    `variances` are squared standard errors. Without `dfcom` the df are large-sample ones.

    Examples
    --------
    >>> import pmi
    >>> pooled = pmi.pool_estimates([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    >>> round(float(pooled.summary()["df"].iloc[0]), 4)
    28.4444
    """
    values, covariances = _as_floats("estimates", estimates), _as_floats("variances", variances)
    if values.ndim == 1 and covariances.shape == values.shape:
        values, covariances = values[:, None], covariances[:, None, None]
    if values.ndim != 2 or covariances.shape != (*values.shape, values.shape[1]):
        raise PmiError(
            f"estimates has shape {values.shape} and variances {covariances.shape}. "
            "Give (m,) and (m,) for one parameter, or (m, k) and (m, k, k) for k."
        )
    _binding.check_several(len(values))
    terms = [f"q{j + 1}" for j in range(values.shape[1])] if names is None else list(names)
    if len(set(terms)) != values.shape[1] or len(terms) != values.shape[1]:
        raise PmiError(f"names must be {values.shape[1]} different names, not {listing(terms)}.")
    dfcom = math.inf if dfcom is None else _binding.check_dfcom(dfcom)
    return _combine("given estimates", terms, values, covariances, dfcom, level)


def _as_floats(name: str, values: ArrayLike) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise PmiError(f"{name} must be numbers, of one shape in all imputations.") from error


def _combine(
    analysis: str,
    terms: Sequence[str],
    estimates: Array,
    covariances: Array,
    dfcom: float,
    level: float,
    *,
    nothing_imputed: bool = False,
) -> Pooled:
    level = check_level(level)
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    usable = np.isfinite(estimates) & np.isfinite(covariances).all(axis=2) & (variances >= 0)
    for j in np.flatnonzero(~usable.all(axis=0)).tolist():
        raise PmiError(
            f"{terms[j]!r} has a missing or infinite estimate or variance, or a negative variance, "
            f"in imputation {listing(np.flatnonzero(~usable[:, j]) + 1)}. Mend those fits."
        )
    pooled = moments(estimates, covariances)
    fixed = np.diag(pooled.within) == 0
    for j in np.flatnonzero(fixed & (np.diag(pooled.between) > 0)).tolist():
        raise PmiError(
            f"{terms[j]!r} differs between imputations but has zero variance in each, so its "
            "uncertainty is unknown. Give its sampling variance, or leave it out."
        )
    method = _binding.dfcom_note("Barnard-Rubin", dfcom)
    if nothing_imputed:
        method = "No cell of this analysis was imputed: these are the complete-data results."
    notes = [f"Rubin's rules, {100 * level:g}% intervals. {method}", _binding.ASSUMPTION]
    if fixed.any():
        notes.append(f"Fixed, with no variance to test: {listing(np.array(terms)[fixed], 20)}.")
    return Pooled(
        analysis=analysis,
        terms=tuple(terms),
        estimate=frozen(pooled.mean),
        within=frozen(pooled.within),
        between=frozen(pooled.between),
        m=pooled.m,
        dfcom=dfcom,
        level=level,
        notes=tuple(notes),
        _nothing_imputed=nothing_imputed,
    )
