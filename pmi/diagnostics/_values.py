"""Checks that need only the imputed values: are they possible, varied, and like the observed?"""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from pmi._errors import listing
from pmi._linalg import logistic_coefficients
from pmi._typing import Array
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.diagnostics import _findings as f
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._regressions import Matrices, least_squares
from pmi.imputers._plan import _json
from pmi.imputers._plan._plan import leaves
from pmi.imputers._plan._scales import Grid
from pmi.imputers._planning import _support

_FEW_VALUES, _FEWEST_CELLS, _STRATA, _IMPUTATIONS = 10, 20, 5, 5
# Beyond this many times the observed range, outside it, a value is absurd.
_FAR = 3
_COARSE, _NEAR_TOP = 0.2, 0.98


def drawn_columns(contents: Contents) -> list[Hashable]:
    derived = contents.provenance.derived
    return [name for name in contents.cells if name not in derived]


def _is_tied(contents: Contents, name: Hashable) -> bool:
    """Whether the imputer's logic sets a column's cells, or confines them."""
    declared = contents.provenance.declared
    return declared is not None and str(name) in declared.tied


def _is_censored(contents: Contents, name: Hashable) -> bool:
    if not _is_tied(contents, name):
        return False
    parts = leaves(_json.decode(contents.provenance.plan))
    return any(one.column == name for part in parts for one in part.logic.censored)  # type: ignore[union-attr]


def possible_values(contents: Contents) -> Iterator[Finding]:
    for name in drawn_columns(contents):
        observed, values = contents.table[name].dropna(), contents.cells[name].values.dropna()
        if _is_censored(contents, name):
            yield f.passed("values", name, 0, "It is censored, and keeps to its intervals.")
            continue
        if observed.empty:
            yield f.not_checked("values", "No value of it is observed.", name)
            continue
        faults = [(mask, what) for mask, what in _faults(observed, values) if mask.any()]
        if not faults:
            yield f.passed("values", name, 0, _remark(observed, values))
        for mask, what in faults[:1]:
            evidence = " ".join(
                f"{own.mean():.1%} of the imputed values {fault}, such as "
                f"{listing(map(_short, values[own].unique()[:2]))}."
                for own, fault in faults
            )
            advice = (
                "If they cannot occur, impute with pmi.impute's default model, or give it "
                "bounds=. Do not round or clip them afterwards."
            )
            status = f.graded(fail=what == "are infinite", warn=True)
            yield f.found("values", name, mask.mean(), status, evidence, "biased", advice)


def _remark(observed: pd.Series, values: pd.Series) -> str:
    """Values between those of a fine grid harm no estimate, and so are only remarked on."""
    if is_numeric(observed) and is_numeric(values) and observed.nunique() > 1:
        grid = _support.find_grid(np.unique(as_floats(observed)))
        if grid and (is_off := _is_off_grid(as_floats(values), grid)).any():
            return (
                f"{is_off.mean():.1%} of the imputed values are off the observed grid, whose steps "
                f"of {grid.step:g} are too fine for that to matter."
            )
    return "No imputed value is of a kind that is never seen."


def _is_off_grid(drawn: Array, grid: Grid) -> Array:
    finite = np.nan_to_num(drawn, posinf=grid.origin, neginf=grid.origin)
    return np.abs(finite - grid.nearest(finite)) > 0.03 * grid.step


def _short(value: object) -> object:
    return float(f"{value:.3g}") if isinstance(value, float | np.floating) else value


def _faults(observed: pd.Series, values: pd.Series) -> Iterator[tuple[Array, str]]:
    if not is_numeric(observed) or not is_numeric(values):
        known = values.astype(object).isin(observed.astype(object).unique())
        yield ~known.to_numpy(), "are levels that are never observed"
        return
    seen, drawn = as_floats(observed), as_floats(values)
    low, high = seen.min(), seen.max()
    yield np.isinf(drawn), "are infinite"
    distinct, counts = np.unique(seen, return_counts=True)
    # Leaving a grid matters if it is coarse, and its values recur, as on a rating scale.
    grid = _support.find_grid(distinct) if 1 < len(distinct) <= len(seen) // 3 else None
    if grid and grid.step > _COARSE * seen.std():
        kind = "whole values" if grid.step == 1 else f"values in steps of {grid.step:g}"
        yield _is_off_grid(drawn, grid), f"lie between the few {kind} seen"
    yield (drawn < 0) & (low >= 0), "are negative, which no observed one is"
    if high > low:
        if _support.is_spike(counts, 0):
            yield drawn < low, f"lie below {low:g}, where the observed ones pile up"
        is_top = low >= 0 and high in _support.TOPS_OF_SCALES and counts[-1] > 1
        if is_top or _support.is_spike(counts, len(counts) - 1):
            yield drawn > high, f"lie above {high:g}, where the observed ones stop"
        for top in (1, 100):
            if low >= 0 and _NEAR_TOP * top < high <= top:
                yield drawn > top, f"lie above {top}, which the observed ones only approach"
        far = np.abs(drawn - (low + high) / 2) > (_FAR + 0.5) * (high - low)
        yield far, "lie far outside the observed range"


def variation(contents: Contents, matrices: Matrices) -> Iterator[Finding]:
    """Imputations that repeat each other carry less uncertainty than their number claims."""
    names, m = drawn_columns(contents), contents.m
    if m < 2:
        advice = "Make 20 or more."
        yield f.found(
            "variation", "", 1, "fail", "There is one imputation.", "overconfident", advice
        )
        return
    codes = {name: pd.factorize(contents.cells[name].values)[0].reshape(m, -1) for name in names}
    codes = {n: own[:, matrices.unknown(n)[contents.cells[n].rows]] for n, own in codes.items()}
    for name in (name for name in names if _is_tied(contents, name)):  # Some cells are deduced.
        codes[name] = codes[name][:, (codes[name] != codes[name][0]).any(axis=0)]
    # Few categorical cells can repeat by chance; measurements, or many cells, cannot.
    telling = [
        name
        for name, own in codes.items()
        if own.size
        if own.shape[1] >= 5 * _FEWEST_CELLS or contents.table[name].nunique() > _FEW_VALUES
        if own.shape[1] >= 5 or not contents.cells[name].values.isin(contents.table[name]).all()
    ]
    advice = "Draw each imputation at random from a model, with its own seed, as pmi.impute does."
    many = [name for name, own in codes.items() if name in telling or own.size >= 5 * _FEWEST_CELLS]
    for name in (fixed := [name for name in many if (codes[name] == codes[name][0]).all()]):
        evidence = "Every imputation has the same values, as with a mean or a prediction."
        certain = contents.table[name].nunique() > _FEW_VALUES
        status = f.graded(fail=certain, warn=True)
        yield f.found("variation", name, 1, status, evidence, "overconfident", advice)
    if fixed:
        return
    distinct = len({b"".join(own[i].tobytes() for own in codes.values()) for i in range(m)})
    if distinct < m and not telling:
        yield f.not_checked("variation", "So few cells are imputed that they may repeat by chance.")
        return
    evidence = f"{distinct} of the {m} imputations are distinct."
    status = f.graded(fail=distinct < m, warn=False)
    yield f.found("variation", "", distinct, status, evidence, "overconfident", advice)


def given_propensity(contents: Contents, matrices: Matrices) -> Iterator[Finding]:
    """Under MAR, imputed and observed values have one law at any chance of being missing.

    The comparison is that of Bondarenko and Raghunathan (2016), as regressions on its strata.
    It does not apply to a column of the table's logic.
    """
    names = [name for name in drawn_columns(contents) if not _is_tied(contents, name)]
    declared = contents.provenance.declared
    for name in names:
        if declared is not None and str(name) in declared.departing:
            yield f.passed("propensity", name, math.nan, "It is meant to depart from MAR.")
            continue
        rows = matrices.independent(name)
        imputed, others = matrices.imputed(name)[rows], [c for c in matrices.names if c != name]
        if name not in matrices.names:
            yield f.not_checked("propensity", "It has cells left missing, or many levels.", name)
        elif min(imputed.sum(), (~imputed).sum() - matrices.of(others, 0).shape[1]) < _FEWEST_CELLS:
            yield f.not_checked(
                "propensity", "Too few of its cells are imputed, or observed.", name
            )
        else:
            clusters = None if matrices.clusters is None else matrices.clusters[matrices.rows[rows]]
            runs = [
                _contrasts(
                    matrices.of(others, i)[rows], matrices.block(name, i)[rows], imputed, clusters
                )
                for i in range(min(contents.m, _IMPUTATIONS))
            ]
            measured = contents.table[name].nunique() > _FEW_VALUES and is_numeric(
                contents.table[name]
            )
            yield _judge(name, np.mean(runs, axis=0), measured, len(names))


def _contrasts(x: Array, values: Array, imputed: Array, clusters: Array | None) -> Array:
    """Rows of (imputed less observed, its error): each level's mean, then the log spread."""
    odds = x @ logistic_coefficients(x, 1.0 * imputed)
    stratum = np.searchsorted(np.quantile(odds, np.arange(1, _STRATA) / _STRATA), odds)
    strata = stratum[:, None] == np.arange(_STRATA)
    given, rows = np.column_stack([imputed, strata, x[:, 1:]]), []
    for column in values.T:
        estimates, errors = least_squares(given, column, clusters)
        residuals = column - given @ estimates
        spread = max(residuals[~imputed].std(), 1e-12)
        rows.append([estimates[0] / spread, errors[0] / spread])
    squares = (residuals / spread) ** 2
    estimates, errors = least_squares(1.0 * np.column_stack([imputed, strata]), squares, clusters)
    # What the squares of the imputed rows would be, had they been observed rows of their strata.
    expected = max(squares[imputed].mean() - estimates[0], 1e-12)
    return np.array([*rows, [estimates[0] / expected, errors[0] / expected]])


def _judge(name: Hashable, contrasts: Array, measured: bool, columns: int) -> Finding:
    tests = columns * (len(contrasts) - 1 + measured)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.nan_to_num(np.abs(contrasts[:, 0]) / contrasts[:, 1])
    worst = int(scores[:-1].argmax())
    shift, ratio = contrasts[worst, 0], math.sqrt(max(1 + contrasts[-1, 0], 0))
    shifted, scaled = (f.adjusted(2 * special.ndtr(-z), tests) for z in scores[[worst, -1]])
    evidence = (
        f"At the same chance of being missing, imputed values differ from observed ones by "
        f"{shift:+.2f} residual standard deviations ({f.p_text(shifted)})"
    )
    evidence += (
        f", and have {ratio:.2f} times their spread ({f.p_text(scaled)})." if measured else "."
    )
    if measured and scaled < f.SUSPECT and not 0.8 < ratio < 1.25:
        status = f.graded(fail=ratio < 0.5 and scaled < f.CLEAR, warn=True)
        harm = "overconfident" if ratio < 1 else "biased"
        advice = "Draw with the residual noise, from a model with the predictors that matter."
        return f.found("propensity", name, ratio, status, evidence, harm, advice)
    status = f.graded(fail=False, warn=shifted < f.SUSPECT and abs(shift) > 0.2)
    advice = "Give the imputer the columns that predict missingness, unless you meant this as MNAR."
    return f.found("propensity", name, shift, status, evidence, "biased", advice)
