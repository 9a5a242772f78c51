"""`pmi.diagnose`: run every check that these imputations allow."""

import contextlib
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
from pmi.diagnostics import _congeniality, _predictive, _properness, _values, _variance_gaps
from pmi.diagnostics import _findings as f
from pmi.diagnostics._diagnosis import CHECKS, NO_ANALYSIS, Diagnosis, conclude
from pmi.diagnostics._enlargement import NotWanted
from pmi.diagnostics._exhibits import Exhibits
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._harm import Harm, untouched
from pmi.diagnostics._imputed_rows import imputed_against_complete
from pmi.diagnostics._regressions import Matrices, declared_clusters
from pmi.diagnostics._relations import relations
from pmi.diagnostics._variance_gaps import Ratios
from pmi.imputers._fitted import Fitted
from pmi.imputers._protocol import Unavailable
from pmi.inference import _binding, _estimates
from pmi.inference._redraws import DRAWS, Redraws, check_draws, redraw
from pmi.inference._refits import Binder, binder

_OF_ANALYSIS = ("terms", "replicated", "variance")
# The default draws of a small table with latents, and of a large one. A small table has few cells,
# and little work in a sweep.
_DRAWS_WITH_LATENTS, _FEWEST_DRAWS = 160, 80
_FEW_CELLS, _LITTLE_WORK = 10_000, 10_000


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
    """Check the imputations and, given an analysis, how much harm the imputer does to it.

    The table is imputed again under a richer model, which has the analysis's terms and curves. The
    verdict rests on how far the estimates move, and on whether their variances are right. A fault
    that does no harm to this analysis is only noted.

    Parameters
    ----------
    imputations
        From pmi or, with their incomplete table, from any other program.
    analysis, family, weights, cov, cluster
        As for `pmi.pool`.
    skip
        Checks to leave out, by their names in the result. Without "bias", no fault is weighed.
    draws
        How many posterior draws to refit the analysis to. The default is 400 if they are cheap,
        and otherwise 160 or 80. If you give a number, chains that are too short are run again.
    rng
        A seed. The default is that of the imputations, so that a diagnosis repeats.

    Returns
    -------
    Diagnosis
        The verdict, the bias and the variances by term, every finding, plots and a report.

    Notes
    -----
    Imputations made elsewhere hold no posterior, so fewer checks can run on them. The result lists
    those that did not. No check of observed data can show that they are missing at random.

    References
    ----------
    Meng, X.-L. (1994). Multiple-imputation inferences with uncongenial sources of input.
    Statistical Science 9, 538-558.

    Examples
    --------
    >>> import pmi
    >>> imp = pmi.impute(pmi.datasets.load("airquality"), curves=False, rng=1)
    >>> found = pmi.diagnose(imp, "ozone ~ wind * temp")
    >>> bool(found.bias.bias_in_se["wind:temp"] > 0.3)
    True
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
        run = _Run(contents, bind, None if draws is None else check_draws(draws), seed, skipped)
        findings = run.findings()
    return conclude(findings, run.left_out, run.excused, run.exhibits, seed)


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
        self,
        contents: Contents,
        bind: Binder | None,
        draws: int | None,
        seed: int,
        skipped: list[str],
    ) -> None:
        self._contents, self._bind, self._skipped = contents, bind, skipped
        self._given_draws, self._seed = draws, seed
        # Separate streams, so that skipping one check leaves the others as they were.
        self._refit_rng = np.random.default_rng(seed)
        self._loo_rng = np.random.default_rng([1, seed])
        self._memory: dict[object, Any] = {}
        self._model: BoundAnalysis | None = bind(contents).for_wald() if bind else None
        self.exhibits = Exhibits(contents, self._model)
        self.left_out = dict.fromkeys(skipped, "It was skipped.")
        self.excused: set[str] = set()
        """The checks that are no loss if they do not run."""

        if self._model is None:
            self.left_out = dict.fromkeys(_OF_ANALYSIS, NO_ANALYSIS) | self.left_out
            self.excused.update(name for name in _OF_ANALYSIS if name not in skipped)
        else:
            self._model.fit_each()  # An analysis that cannot be fitted is an error, not a finding.

    def findings(self) -> list[Finding]:
        if not self._contents.cells:
            self.left_out = {}
            return [
                f.passed("values", "", math.nan, "No cell was imputed, so nothing can be wrong.")
            ]
        findings: list[Finding] = []
        for name, check in self._checks().items():
            if name not in self.left_out:
                try:
                    findings += list(check())
                except Unavailable as reason:
                    findings.append(f.not_checked(name, reason))
                    if isinstance(reason, NotWanted):
                        self.excused.add(name)
        findings = [one for one in findings if one.check not in self._skipped]
        is_untouched = self._model is not None and not self._model.varies
        harm = self.exhibits.harm
        if is_untouched or (harm and harm.replaces_other_checks):
            self.excused.update(name for name in CHECKS if name not in self._skipped)
        if is_untouched:
            return untouched(findings)
        return harm.weighed(findings) if harm else findings

    def _checks(self) -> dict[str, Callable[[], Iterable[Finding]]]:
        contents, model = self._contents, self._model
        checks: dict[str, Callable[[], Iterable[Finding]]] = {}
        if model is None and contents.provenance.imputer is None:
            checks["bias"] = self._bias
        elif model is not None and not model.varies:
            evidence = "No cell of the analysis was imputed, so the imputer cannot affect it."
            checks["terms"] = lambda: [f.passed("terms", "", math.nan, evidence)]
        elif model is not None:
            checks["bias"] = self._bias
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
        return Fitted(self._contents, lengthen=self._given_draws is not None)

    @property
    def _draws(self) -> int:
        """A mixed model and a user's function are slow to fit."""
        fitted, model = self._fitted(), self._model
        if self._given_draws is not None:
            return self._given_draws
        is_slow = model is not None and (model.row_groups is not None or model.parts() is None)
        work = getattr(fitted.model, "whole_work", 0)
        if is_slow or fitted.table.size > _FEW_CELLS or work > _LITTLE_WORK:
            return _FEWEST_DRAWS
        return _DRAWS_WITH_LATENTS if fitted.has_latents else DRAWS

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
        fitted, redraws = self._fitted(), self.exhibits.redraws
        known = redraws.log_likelihoods if redraws else None
        self.exhibits.loo = _predictive.LeaveOneOut(fitted, self._draws, self._loo_rng, known)
        return self.exhibits.loo

    def _has_replicates(self) -> bool:
        try:
            return "replicated" in self._skipped or not isinstance(self._redraws().replicated, str)
        except Unavailable:
            return False

    def _bias(self) -> Iterable[Finding]:
        """It uses the posterior's draws and the robust variance, if they can be had."""
        known: dict[str, Any] = {}
        with contextlib.suppress(Unavailable):
            if self._model is not None and not self._contents.provenance.departs:
                known["draws"] = self._redraws().fitted
                if not self._fitted().shortfall:
                    known["imputer"], known["analysis"] = self._variance_ratios()
        self.exhibits.harm = Harm(self._contents, self._bind, self._seed, **known)
        return self.exhibits.harm.findings()

    @_once
    def _variance_table(self) -> pd.DataFrame:
        assert self._model is not None
        return _variance_gaps.variance_table(self._model, self._redraws())

    @_once
    def _variance_ratios(self) -> tuple[Ratios, Ratios]:
        """Return the imputer's part, and the analysis's."""
        table, influences = self._variance_table(), self._redraws().influences
        assert not isinstance(influences, str)
        imputer = _variance_gaps.part_of(table, "imputer", influences.units)
        return imputer, _variance_gaps.part_of(table, "analysis", influences.units)

    def _variances(self) -> Iterator[Finding]:
        assert self._model is not None
        table = self.exhibits.variance = self._variance_table()
        if self._contents.provenance.is_reference_based:
            yield from self._with_shortfall(_variance_gaps.meant_variances(table))
            return
        imputer, analysis = self._variance_ratios()
        yield from self._with_shortfall(_variance_gaps.of_imputer(table, imputer))
        ignored = self._fitted().model.declared.cluster if self._model.units() is None else None
        yield from _variance_gaps.of_analysis(table, analysis, ignored)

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
