"""Variances to use in place of Rubin's when the imputer and the analyst disagree."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, check_count, counted, listing, warn
from pmi._linalg import is_positive_definite
from pmi._parallel import Workers, isolated
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._columns import is_numeric
from pmi.data._contents import Contents
from pmi.imputers._fitted import Fitted
from pmi.imputers._protocol import Unavailable
from pmi.imputers._refitting import refitter
from pmi.inference._estimates import of_model
from pmi.inference._pooled import Replacement
from pmi.inference._redraws import Redraws, check_draws, check_not_derived, common_units, redraw
from pmi.inference._refits import Binder
from pmi.rules._influence import bootstrap_covariance, robust_covariance

RESAMPLES = 200
_MOST_FAILED = 0.1
_FALLBACK = "variance='doubled' needs only the imputations."


@dataclass(frozen=True)
class Robust:
    """Of the estimate from m imputations. `error` is the standard error of each variance."""

    covariance: Array
    error: Array
    units: int
    sandwich: Array
    """The variances that the analyst's sandwich gives in a completed table, on average."""

    excess_error: Array
    """The standard error of each variance's excess over that."""


def robust_of(found: Redraws, m: int) -> Robust:
    if isinstance(found.influences, str):
        raise Unavailable(found.influences)
    covariance, error, excess_error = robust_covariance(influences := found.influences)
    k = len(covariance)
    covariance += found.between[:k, :k] / m
    sandwich = influences.sandwich.sum(axis=0)
    return Robust(covariance, error, influences.units, sandwich, excess_error)


def robust(contents: Contents, bind: Binder, draws: int | None, seed: int) -> Replacement:
    draws = check_draws(draws)
    try:
        with threadpool_limits(1, user_api="blas"):
            rng = np.random.default_rng(seed)
            fitted = Fitted(contents)
            found = redraw(contents, fitted, bind, draws, rng, replicates=False)
        result = robust_of(found, contents.m)
    except Unavailable as reason:
        raise PmiError(f"There is no robust variance here. {reason} {_FALLBACK}") from None
    _check_definite(result.covariance, "robust")
    df = np.minimum(2 * (np.diag(result.covariance) / result.error) ** 2, result.units - 1)
    note = (
        f"Robust variance, by the infinitesimal jackknife over {len(found.completed)} posterior "
        f"draws (seed {seed}), with Satterthwaite's df. It does not remove bias."
    )
    if fitted.shortfall:
        warn(f"The robust variance may be wrong. {fitted.shortfall}")
        note += f" {fitted.shortfall}"
    if failed := int(np.isnan(found.completed[:, 0]).sum()):
        warn(f"The analysis cannot be fitted to {counted(failed, 'draw')}; the rest are used.")
    return Replacement(result.covariance, df, note)


def bootstrap(
    contents: Contents,
    bind: Binder,
    terms: tuple[str, ...],
    resamples: int | None,
    seed: int,
    workers: Workers,
) -> Replacement:
    """Impute each resample twice. Clusters are resampled whole."""
    model = bind(contents)
    resamples = RESAMPLES if resamples is None else check_count("draws", resamples, 20)
    try:
        fitted = Fitted(contents, lengthen=False)
        check_not_derived(contents, model)
        impute, units = refitter(contents), common_units(model, fitted)
    except Unavailable as reason:
        raise PmiError(f"These imputations cannot be made again. {reason} {_FALLBACK}") from None
    groupings = {c for part in model.parts() or () if part.role == "cluster" for c in part.columns}
    labels = [
        c for c in contents.table if str(c) in groupings or c == fitted.model.declared.cluster
    ]
    _check_labels_unread(model, labels)

    def one(number: int) -> Array | str:
        stream = np.random.SeedSequence(seed, spawn_key=(number,))
        try:
            with isolated(stream):
                rng = np.random.default_rng(stream)
                drawn = impute(*_resample(contents.table, units, labels, rng), rng)
                estimates = of_model(bind(dataclasses.replace(drawn, reference=contents)))
        except PmiError as error:
            return str(error)
        return estimates.values if estimates.terms == terms else "It lacks a coefficient."

    outcomes: dict[int, Array | str] = {}
    for number, outcome in workers.run(one, range(resamples)):
        outcomes[number] = outcome
        if sum(isinstance(other, str) for other in outcomes.values()) > _MOST_FAILED * resamples:
            raise PmiError(
                f"Over a tenth of the resamples cannot be imputed and fitted: {outcome} {_FALLBACK}"
            )
    found = [outcome for _, outcome in sorted(outcomes.items()) if not isinstance(outcome, str)]
    failures = [outcome for _, outcome in sorted(outcomes.items()) if isinstance(outcome, str)]
    note = (
        f"Bootstrap, then impute: {len(found)} resamples, each imputed twice (seed {seed}). The "
        "estimates are their mean. It does not remove bias."
    )
    if failures:
        warn(f"{len(failures)} of {resamples} resamples failed and are left out: {failures[0]}")
        note += f" {counted(len(failures), 'more resample')} failed."
    covariance, df = bootstrap_covariance(np.array(found))
    _check_definite(covariance, "bootstrap")
    return Replacement(covariance, df, note, np.mean(found, axis=(0, 1)))


def _check_labels_unread(model: BoundAnalysis, labels: list[Hashable]) -> None:
    parts = model.parts()
    read = {name for part in parts or () if part.role != "cluster" for name in part.columns}
    if both := [name for name in labels if parts is None or str(name) in read]:
        raise PmiError(
            f"Resampled clusters get new labels, but the analysis may read the values of "
            f"{listing(both)}. Use a formula, with a copy of that column for the term. {_FALLBACK}"
        )


def _resample(
    table: pd.DataFrame, units: Array | None, labels: list[Hashable], rng: np.random.Generator
) -> tuple[pd.DataFrame, Array]:
    """A table and its rows' old positions. Each copy of a cluster gets new `labels`."""
    if units is None:
        rows = rng.integers(len(table), size=len(table))
        return table.iloc[rows].reset_index(drop=True), rows
    members = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    chosen = [members[g] for g in rng.integers(len(members), size=len(members))]
    rows, copies = np.concatenate(chosen), np.repeat(range(len(chosen)), list(map(len, chosen)))
    resample = table.iloc[rows].reset_index(drop=True)
    for name in labels:
        codes = pd.factorize(copies * len(rows) + pd.factorize(resample[name])[0])[0]
        resample[name] = codes if is_numeric(table[name]) else pd.Categorical(codes)
    return resample, rows


def _check_definite(covariance: Array, kind: str) -> None:
    if not is_positive_definite(covariance):
        raise PmiError(
            f"The {kind} covariance is not positive definite, from noise or from too few rows or "
            f"clusters. Raise draws=. {_FALLBACK}"
        )
