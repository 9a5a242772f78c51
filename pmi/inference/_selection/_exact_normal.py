"""`pmi.exact_normal`: the normal model's missing information with no imputation at all."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing
from pmi._linalg import is_positive_definite
from pmi._results import Result, frozen
from pmi._typing import Array
from pmi.analyses._multivariate._multivariate_normal import MultivariateNormal
from pmi.data._columns import as_floats, check_columns, check_table, is_numeric
from pmi.data._imputations import Imputations
from pmi.inference._selection._exact_candidate import ExactCandidate, Saturated
from pmi.rules import _information, _normal_em
from pmi.rules._rubin import Moments, odds

_MAX_COLUMNS = 60


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExactNormal(Result):
    """The observed-data maximum of the saturated normal model, and its missing information.

    It can stand for imputations in `pmi.compare` and `pmi.corrected_likelihood_ratio`, which then
    give the limit for infinitely many imputations. `trace`, `odds` and `fmi` are those of
    RIV = I_obs⁻¹ I_mis. `design_imbalance` is the further bias of Q̄∞ under MAR, on the scale of the
    log-likelihood; it is None unless the pattern is monotone.
    """

    n: int
    log_likelihood: float
    trace: float
    odds: Array
    fmi: Array
    design_imbalance: float | None
    notes: tuple[str, ...]
    _saturated: Saturated

    @property
    def mean(self) -> pd.Series:
        return pd.Series(self._saturated.mean, index=self._saturated.structure.columns, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        columns = list(self._saturated.structure.columns)
        return pd.DataFrame(self._saturated.covariance, columns, columns, copy=True)

    @property
    def observed_information(self) -> pd.DataFrame:
        moments = self._saturated.moments
        return self._information(moments.within + moments.between)

    @property
    def complete_information(self) -> pd.DataFrame:
        return self._information(self._saturated.moments.within)

    def _information(self, covariance: Array) -> pd.DataFrame:
        names, sizes = list(self._saturated.structure.names), self._saturated.sizes
        return pd.DataFrame(np.linalg.inv(covariance) / np.outer(sizes, sizes), names, names)

    def q_bar(self, model: MultivariateNormal | None = None) -> float:
        """The maximum over `model` of Q̄∞, the expected complete-data log-likelihood."""
        return -self._candidate(model or MultivariateNormal()).deviance(None) / 2

    def projected_trace(self, null: MultivariateNormal) -> float:
        """tr(RIV⊥): the missing information in the directions that `null` restricts."""
        return float(self._candidate(null).rivs(self._candidate(MultivariateNormal()), None).sum())

    def naive_difference(self, null: MultivariateNormal) -> float:
        """tr(RIV) less the null's own trace, which overstates `projected_trace`."""
        tangent = self._candidate(null).tangent
        return _information.naive_difference(self._saturated.moments, tangent)

    def _candidate(self, model: object) -> ExactCandidate:
        return ExactCandidate(self._saturated, model)

    def summary(self) -> pd.DataFrame:
        saturated = self._saturated
        between = np.diag(saturated.moments.between)
        total = np.diag(saturated.moments.within) + between
        columns = {
            "estimate": saturated.moments.mean * saturated.sizes,
            "std_error": np.sqrt(total) * saturated.sizes,
            "fmi": between / total,
        }
        return pd.DataFrame(columns, index=pd.Index(saturated.structure.names, name="term"))

    def _title(self) -> str:
        return f"Normal model by EM, on {self.n:,} rows: tr(RIV) = {self.trace:.4g}"

    def _fields(self) -> dict[str, Any]:
        names = ("n", "log_likelihood", "trace", "odds", "fmi", "design_imbalance")
        return {**{name: getattr(self, name) for name in names}, "terms": self.summary()}


def exact_normal(
    table: pd.DataFrame | Imputations, columns: Sequence[Hashable] | None = None
) -> ExactNormal:
    """Fit the saturated normal model to an incomplete table by EM.

    Of `Imputations`, only the original table is used. `columns` defaults to all.

    Examples
    --------
    >>> import pmi
    >>> table = pmi.datasets.load("airquality")
    >>> exact = pmi.exact_normal(table, ["ozone", "solar", "wind", "temp"])
    >>> round(float(exact.mean["ozone"]), 2)
    41.87
    """
    table = check_table(table.original if isinstance(table, Imputations) else table)
    model = MultivariateNormal(list(table.columns) if columns is None else columns)
    assert model.columns is not None
    values = _values(table, model.columns)
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    rows = _normal_em.IncompleteNormal((values - centre) / scale)
    found = rows.maximise()
    if found is None or not is_positive_definite(observed := rows.observed_information(*found)):
        raise PmiError(
            f"The normal likelihood of {listing(model.columns)} has no proper maximum: columns are "
            "collinear, or too rarely observed together. Use fewer columns, or impute."
        )
    mean, covariance = centre + scale * found[0], found[1] * np.outer(scale, scale)
    structure = model._structure()
    sizes = structure.sizes(scale)
    estimates = structure.fit(mean, covariance, rows.n).estimates
    order = structure.jacobian(estimates)  # It permutes the named parameters into (μ, vech Σ).
    within = order.T @ np.linalg.inv(_normal_em.complete_information(found[1], rows.n)) @ order
    total = order.T @ np.linalg.inv(observed) @ order if np.isnan(values).any() else within
    moments = Moments(0, estimates / sizes, within, total - within)
    ratios, jacobian = odds(moments), (~np.isnan(values)).sum(axis=0) @ np.log(scale)
    return ExactNormal(
        n=rows.n,
        log_likelihood=rows.log_likelihood(*found) - float(jacobian),
        trace=float(ratios.sum()),
        odds=frozen(ratios),
        fmi=frozen(ratios / (1 + ratios)),
        design_imbalance=_normal_em.design_imbalance(rows.patterns, rows.counts, ratios.sum()),
        notes=("Observed information. Assumes normal data that are missing at random.",),
        _saturated=Saturated(structure, mean, covariance, rows.n, sizes, moments),
    )


def _values(table: pd.DataFrame, columns: Sequence[Hashable]) -> Array:
    check_columns(columns, table.columns, "columns")
    if len(columns) > _MAX_COLUMNS:
        raise PmiError(f"The exact route takes up to {_MAX_COLUMNS} columns. Use fewer, or impute.")
    for name in columns:
        column = table[name]
        if not is_numeric(column) or np.isinf(as_floats(column)).any() or column.nunique() < 2:
            raise PmiError(
                f"{name!r} must hold finite numbers that vary. Leave it out of columns=."
            )
    return np.column_stack([as_floats(table[name]) for name in columns])
