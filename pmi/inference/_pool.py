"""`pmi.pool` and `pmi.pool_estimates`: Rubin's rules."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmi._errors import PmiError, check_choice, listing
from pmi._parallel import Workers
from pmi._random import resolve_seed
from pmi._typing import Array, Seed
from pmi.analyses._protocol import Analysis
from pmi.data._imputations import Imputations, contents_of
from pmi.inference import _binding, _estimates, _term_check
from pmi.inference._foreign_fits import of_fits
from pmi.inference._pooled import Pooled, Replacement, pooled_from
from pmi.inference._refits import binder

_SYNONYMS = {"information-anchored": "rubin", "frequentist": "robust"}
_OF_REFERENCE_BASED = {
    "rubin": "After reference-based imputation, this variance is information-anchored. "
    "variance='frequentist' gives the one over repeated trials, which is usually smaller.",
    "robust": "After reference-based imputation, this is the frequentist variance.",
}


def pool(
    imputations: Imputations | Iterable[Any],
    analysis: str | Analysis | Callable[[pd.DataFrame], Any] | None = None,
    *,
    family: str | None = None,
    weights: str | None = None,
    cov: str | None = None,
    cluster: str | None = None,
    dfcom: float | None = None,
    level: float = 0.95,
    drop_failed: bool = False,
    variance: str = "rubin",
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
) -> Pooled:
    """Fit an analysis to each imputation, and combine the estimates by Rubin's rules.

    Parameters
    ----------
    imputations
        `Imputations`; or, with no `analysis`, a list of fits, one for each imputation.
    analysis
        A formula, an object from `pmi.analyses`, or a function from a DataFrame to a fit. A fit has
        `params` and `cov_params()`, or is a pair (estimates, covariance). Terms match by name.
        One estimate's covariance is its squared standard error. A test's result is refused.
    family
        For a formula: "gaussian" (the default), "binomial", "poisson", "negative_binomial",
        "multinomial", "ordinal" or "cox".
    weights
        For a formula: a column of positive weights. They make "robust" the default `cov`.
    cov, cluster
        "model", "HC0" or "HC1" (also called "robust"), and a column to cluster a robust one on.
    dfcom
        The complete-data degrees of freedom. The default is the model's residual df;
        `math.inf` gives large-sample df.
    level
        The coverage of the intervals.
    drop_failed
        For a function or a list: pool the fits that worked, with a warning, if some did not.
    variance
        For an imputer that disagrees with the analysis: "robust", from more of its posterior draws;
        "bootstrap", which imputes resamples; or "doubled", a bound that needs no imputer. None of
        them removes bias. For reference-based imputations, "information-anchored" is a name for
        Rubin's variance, and "frequentist" for the robust one.
    draws, rng
        The number of posterior draws (400) or of resamples (200), and their seed. The default seed
        is that of the imputations.
    n_jobs, executor
        For a function or the bootstrap: where to run the fits, as for `pmi.validate`.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> pooled = pmi.pool(imp, "ozone ~ wind + temp")
    >>> list(pooled.summary().index)
    ['Intercept', 'wind', 'temp']
    >>> pooled.contrast({"ratio": "wind / temp"}).terms
    ('ratio',)
    """
    check_choice("variance", variance, ("rubin", "robust", "doubled", "bootstrap", *_SYNONYMS))
    variance = _SYNONYMS.get(variance, variance)
    options = {"family": family, "weights": weights, "cov": cov, "cluster": cluster}
    workers = Workers(n_jobs, executor)
    if workers.parallel and not callable(analysis) and variance != "bootstrap":
        raise PmiError("n_jobs= and executor= apply to a function or the bootstrap. Remove them.")
    if variance in ("rubin", "doubled"):
        _binding.refuse_options("variance='robust' or 'bootstrap'", draws=draws, rng=rng)
    else:
        _binding.refuse_options("Rubin's variance, or the doubled one", dfcom=dfcom)
    if analysis is None or callable(analysis):
        _binding.refuse_options("pmi's own analyses, not to fits made elsewhere", **options)
        pooled = pooled_from(_of_foreign(imputations, analysis, drop_failed, workers), dfcom, level)
    else:
        _binding.refuse_options("a function or a list of fits", drop_failed=drop_failed or None)
        model = _binding.bind(imputations, analysis, **options)
        _term_check.note_gaps(contents_of(imputations), model)
        pooled = pooled_from(_estimates.of_model(model), dfcom, level)
    if isinstance(imputations, Imputations) and variance in _OF_REFERENCE_BASED:
        notes = [_OF_REFERENCE_BASED[variance]] * contents_of(
            imputations
        ).provenance.is_reference_based
        pooled = pooled._noting(notes)
    if variance == "rubin" or not pooled._estimates.varies:
        return pooled
    if variance == "doubled":
        note = "Twice Rubin's variance: a bound for an uncongenial imputer (Xie and Meng 2017)."
        doubled = 2 * pooled.covariance.to_numpy()
        return pooled._with(Replacement(doubled, pooled.summary()["df"].to_numpy(), note))
    if analysis is None:
        raise PmiError(f"variance={variance!r} refits the analysis. Give imputations and analysis.")

    from pmi.inference import _variances

    contents, bind = contents_of(imputations), binder(analysis, options)
    seed = resolve_seed(contents.provenance.seed if rng is None else rng)
    if variance == "robust":
        return pooled._with(_variances.robust(contents, bind, draws, seed))
    return pooled._with(_variances.bootstrap(contents, bind, pooled.terms, draws, seed, workers))


def _of_foreign(
    source: Any, function: Callable[[pd.DataFrame], Any] | None, drop_failed: bool, workers: Workers
) -> _estimates.Estimates:
    if function is not None:
        contents = contents_of(source)
        _binding.check_several(contents.m)
        name = getattr(function, "__name__", "<lambda>")
        return of_fits(
            contents.m,
            lambda i: function(source[i]),
            "the given function" if name == "<lambda>" else f"{name}()",
            drop_failed=drop_failed,
            rows=len(contents.table),
            varies=bool(contents.cells),
            workers=workers,
        )
    if isinstance(source, Imputations | pd.DataFrame | str) or not isinstance(source, Iterable):
        raise PmiError("Give an analysis, as in pool(imp, 'y ~ x'), or else a list of fits alone.")
    fits = list(source)
    _binding.check_several(len(fits))
    return of_fits(len(fits), fits.__getitem__, "the given fits", drop_failed=drop_failed)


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
    Estimates with labels, such as a list of Series, are matched by them.

    Examples
    --------
    >>> import pmi
    >>> pooled = pmi.pool_estimates([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    >>> round(float(pooled.summary()["df"].iloc[0]), 4)
    28.4444
    """
    rows: Any = (
        [row for _, row in estimates.iterrows()]
        if isinstance(estimates, pd.DataFrame)
        else estimates
    )
    if isinstance(rows, list | tuple) and any(isinstance(row, pd.Series | Mapping) for row in rows):
        _binding.refuse_options("estimates without labels", names=names)
        matrices: Any = variances
        if not isinstance(matrices, list | tuple | np.ndarray) or len(matrices) != len(rows):
            raise PmiError(f"variances must be a list of {len(rows)} covariance matrices.")
        labelled = of_fits(len(rows), lambda i: (rows[i], matrices[i]), "given estimates")
        return pooled_from(dataclasses.replace(labelled, notes=()), dfcom, level)

    values, covariances = number_array("estimates", rows), number_array("variances", variances)
    if values.ndim == 1 and covariances.shape == values.shape:
        values, covariances = values[:, None], covariances[:, None, None]
    if values.ndim != 2 or covariances.shape != (*values.shape, values.shape[1]):
        raise PmiError(
            f"estimates has shape {values.shape} and variances {covariances.shape}. "
            "Give (m,) and (m,) for one parameter, or (m, k) and (m, k, k) for k."
        )
    _binding.check_several(len(values))
    terms = (
        [f"q{j + 1}" for j in range(values.shape[1])] if names is None else list(map(str, names))
    )
    if len(set(terms)) != values.shape[1] or len(terms) != values.shape[1]:
        raise PmiError(f"names must be {values.shape[1]} different names, not {listing(terms)}.")
    given = _estimates.Estimates("given estimates", tuple(terms), values, covariances, math.inf)
    return pooled_from(given, dfcom, level)


def number_array(name: str, values: ArrayLike) -> Array:
    try:
        return np.array(values, dtype=float)
    except PmiError:
        raise
    except (TypeError, ValueError) as error:
        raise PmiError(f"{name} must be numbers, of one shape in all imputations.") from error
