"""`pmi.diagnose`: run every check that these imputations allow."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import check_choice
from pmi._random import resolve_seed
from pmi._typing import Array, Seed
from pmi.analyses._protocol import Analysis, BoundAnalysis
from pmi.data._contents import Contents
from pmi.data._imputations import Imputations, contents_of
from pmi.diagnostics import _congeniality, _predictive, _properness, _values
from pmi.diagnostics import _findings as f
from pmi.diagnostics._diagnosis import CHECKS, NO_ANALYSIS, Diagnosis, conclude
from pmi.diagnostics._exhibits import Exhibits
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._imputed_rows import imputed_against_complete
from pmi.diagnostics._regressions import Matrices, declared_clusters
from pmi.diagnostics._relations import relations
from pmi.imputers._fitted import Fitted
from pmi.imputers._protocol import Unavailable
from pmi.inference import _binding, _estimates
from pmi.inference._redraws import Redraws, check_draws, redraw
from pmi.inference._refits import Binder, binder

_OF_ANALYSIS = ("terms", "replicated", "variance", "imputed rows")


def diagnose(
    imputations: Imputations,
    analysis: str | Analysis | Callable[[pd.DataFrame], Any] | None = None,
    *,
    family: str | None = None,
    weights: str | None = None,
    cov: str | None = None,
    cluster: str | None = None,
    skip: str | Iterable[str] = (),
    draws: int | None = None,
    rng: Seed = None,
) -> Diagnosis:
    """Check the imputations and, given an analysis, whether the imputer suits it.

    Imputations made elsewhere hold no posterior, so fewer checks can run on them. The result lists
    those that did not. No check of observed data can show that they are missing at random.

    Parameters
    ----------
    analysis, family, weights, cov, cluster
        As for `pmi.pool`.
    skip
        Checks to leave out, by their names in the result.
    draws
        How many posterior draws to refit the analysis to. The default is 400.
    rng
        A seed. The default is that of the imputations, so that a diagnosis repeats.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
    >>> pmi.diagnose(imp, "ozone ~ wind * temp").status
    'fail'
    """
    contents, options = (
        contents_of(imputations),
        {"family": family, "weights": weights, "cov": cov, "cluster": cluster},
    )
    skipped = [skip] if isinstance(skip, str) else list(skip)
    for name in skipped:
        check_choice("skip", name, CHECKS)
    if analysis is None:
        _binding.refuse_options("an analysis", **options)
    seed = resolve_seed((contents.provenance.seed or 0) if rng is None else rng)
    bind = None if analysis is None else binder(analysis, options)
    with threadpool_limits(1, user_api="blas"):
        run = _Run(contents, bind, check_draws(draws), seed, skipped)
        findings = list(run.findings())
    return conclude(findings, run.left_out, run.exhibits, seed)


def _once[T](method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember a method's result, or that it was `Unavailable`."""

    @functools.wraps(method)
    def remembered(self: Any) -> T:
        if method not in self._memory:
            try:
                self._memory[method] = method(self)
            except Unavailable as reason:
                self._memory[method] = reason
        if isinstance(self._memory[method], Unavailable):
            raise self._memory[method]
        return self._memory[method]

    return remembered


class _Run:
    def __init__(
        self, contents: Contents, bind: Binder | None, draws: int, seed: int, skipped: list[str]
    ) -> None:
        self._contents, self._bind, self._draws, self._skipped = contents, bind, draws, skipped
        # Separate streams, so that skipping one check leaves the others as they were.
        self._refit_rng, self._loo_rng = (
            np.random.default_rng(seed),
            np.random.default_rng([1, seed]),
        )
        self._memory: dict[object, Any] = {}
        self._model: BoundAnalysis | None = bind(contents).for_wald() if bind else None
        self.exhibits = Exhibits(contents, self._model)
        self.left_out = dict.fromkeys(skipped, "It was skipped.")
        if self._model is None:
            self.left_out = dict.fromkeys(_OF_ANALYSIS[:3], NO_ANALYSIS) | self.left_out
        else:
            self._model.fit_each()  # An analysis that cannot be fitted is an error, not a finding.

    def findings(self) -> Iterator[Finding]:
        contents = self._contents
        if not contents.cells:
            yield f.passed("values", "", math.nan, "No cell was imputed, so nothing can be wrong.")
            self.left_out = {}
            return
        for name, check in self._checks().items():
            if name not in self.left_out:
                try:
                    yield from list(check())
                except Unavailable as reason:
                    yield f.not_checked(name, reason)

    def _checks(self) -> dict[str, Callable[[], Iterable[Finding]]]:
        contents, model = self._contents, self._model
        checks: dict[str, Callable[[], Iterable[Finding]]] = {}
        if model is not None and not model.varies:
            evidence = "No cell of the analysis was imputed, so the imputer cannot affect it."
            checks["terms"] = lambda: [f.passed("terms", "", math.nan, evidence)]
        elif model is not None:
            checks["terms"] = lambda: _congeniality.terms(contents, model)
            checks["replicated"] = lambda: _congeniality.replicated(
                contents, model, self._redraws()
            )
            checks["variance"] = self._variances
            declared = contents.provenance.declared
            if not self._has_replicates() and not (declared and declared.departing):
                checks["imputed rows"] = lambda: imputed_against_complete(contents, model)
        checks |= {
            "convergence": lambda: _properness.convergence(contents),
            "autocorrelation": lambda: _properness.autocorrelation(contents, self._estimates()),
            "variation": lambda: _values.variation(contents, self._matrices()),
            "loo": lambda: self._with_shortfall([self._loo().finding()]),
            "loo-pit": self._calibration,
            "propensity": lambda: _values.given_propensity(contents, self._matrices()),
            "values": lambda: _values.possible_values(contents),
            "relations": lambda: relations(contents),
        }
        # A built-in model draws its parameters by construction.
        if not contents.provenance.is_built_in:
            checks["parameter draws"] = self._parameter_draws
        return checks

    @_once
    def _fitted(self) -> Fitted:
        return Fitted(self._contents)

    @_once
    def _matrices(self) -> Matrices:
        clusters = self._model.units() if self._model else None
        return Matrices(
            self._contents, declared_clusters(self._contents) if clusters is None else clusters
        )

    @_once
    def _redraws(self) -> Redraws:
        assert self._bind is not None
        wanted = "replicated" not in self._skipped
        self.exhibits.redraws = redraw(
            self._contents,
            self._fitted(),
            self._bind,
            self._draws,
            self._refit_rng,
            replicates=wanted,
        )
        return self.exhibits.redraws

    @_once
    def _loo(self) -> _predictive.LeaveOneOut:
        self.exhibits.loo = _predictive.LeaveOneOut(self._fitted(), self._draws, self._loo_rng)
        return self.exhibits.loo

    def _has_replicates(self) -> bool:
        try:
            return "replicated" in self._skipped or not isinstance(self._redraws().replicated, str)
        except Unavailable:
            return False

    def _variances(self) -> Iterable[Finding]:
        assert self._model is not None
        redraws = self._redraws()
        self.exhibits.variance = _congeniality.variance_table(self._model, redraws)
        if self._contents.provenance.is_reference_based:
            return self._with_shortfall(_congeniality.meant_variances(self.exhibits.variance))
        found = _congeniality.variances(self.exhibits.variance, np.shape(redraws.influences)[1])
        return self._with_shortfall(found)

    def _with_shortfall(self, findings: Iterable[Finding]) -> Iterator[Finding]:
        """A check that rests on too short a posterior says so, and cannot pass."""
        for one in findings:
            if not (shortfall := self._fitted().shortfall):
                yield one
            elif one.status == "pass":
                yield f.not_checked(one.check, shortfall, one.target)
            else:
                yield dataclasses.replace(one, evidence=f"{one.evidence} {shortfall}")

    def _calibration(self) -> Iterable[Finding]:
        self.exhibits.pit = self._loo().pit()
        return _predictive.calibration(self.exhibits.pit)

    def _estimates(self) -> dict[str, Array]:
        if self._model is None or not self._model.varies:
            return {}
        found = _estimates.of_model(self._model)
        return dict(zip(found.terms, found.values.T, strict=True))

    def _parameter_draws(self) -> Iterable[Finding]:
        """Along the analysis's own columns, since an imputer may have had reason to omit others."""
        parts = self._model.parts() if self._model else None
        used = {name for part in parts or () if part.role != "cluster" for name in part.columns}
        columns = [name for name in self._contents.table if str(name) in used or parts is None]
        return _properness.parameter_draws(self._contents, self._matrices(), columns)
