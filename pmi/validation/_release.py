"""`pmi.check_release`: is this file of imputations fit to publish?"""

import dataclasses
import math
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, counted, listing
from pmi._random import resolve_seed
from pmi._typing import PathLike, Seed
from pmi.analyses._protocol import Analysis
from pmi.data._columns import as_floats, check_columns, is_numeric
from pmi.data._contents import Contents
from pmi.data._frames import ChangedCells, contents_from_frames
from pmi.data._imputations import Imputations, contents_of
from pmi.diagnostics import _findings as f
from pmi.diagnostics import _properness, _values
from pmi.diagnostics._checklist import Checklist, judge
from pmi.diagnostics._enlargement import NotWanted
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._harm import Harm
from pmi.diagnostics._regressions import Matrices, declared_clusters
from pmi.diagnostics._relations import relations
from pmi.imputers._planning._request import read_bounds
from pmi.imputers._protocol import Unavailable
from pmi.inference._binding import refuse_options
from pmi.inference._refits import Binder, binder
from pmi.io._layouts import read_imputations
from pmi.io._store import is_store
from pmi.io._tables import read_table

_CHECKS = (
    "bias",
    "standard errors",
    "observed cells",
    "holes",
    "variation",
    "values",
    "relations",
    "bounds",
    "convergence",
    "imputations",
)
_FEWEST, _PRECISION = 5, 0.1


def check_release(
    imputations: Imputations | PathLike | pd.DataFrame,
    analysis: str | Analysis | Callable[[pd.DataFrame], Any] | None = None,
    *,
    family: str | None = None,
    weights: str | None = None,
    cov: str | None = None,
    cluster: str | None = None,
    original: pd.DataFrame | PathLike | None = None,
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    second_opinion: bool = True,
    rng: Seed = None,
    **options: Any,
) -> Checklist:
    """Check imputations before they are handed to others.

    Imputations made elsewhere also get a second opinion: pmi imputes the incomplete table, and
    compares the means and the closest correlations of the imputed columns.

    Parameters
    ----------
    imputations
        `Imputations`, or anything that `pmi.read_imputations` reads.
    analysis, family, weights, cov, cluster
        As for `pmi.pool`. Given an analysis, the second opinion compares its estimates instead,
        whoever made the imputations.
    original
        The incomplete table or its file, to compare the observed cells with.
    bounds
        By column, the (low, high) that no imputed value may pass.
    second_opinion
        Whether to get one. It takes about as long as imputing does.
    rng
        Its seed. The default is that of the imputations, or 0, so that a check repeats.
    options
        Those of `pmi.read_imputations`.

    Returns
    -------
    Checklist
        The verdict and every finding. Its `bias` is the second opinion's table.

    Examples
    --------
    >>> import pmi
    >>> table = pmi.datasets.load("airquality")
    >>> pmi.check_release(pmi.impute(table, rng=1), original=table).status
    'pass'
    """
    limits = {name: read_bounds(name, pair) for name, pair in dict(bounds or {}).items()}
    of_analysis = {"family": family, "weights": weights, "cov": cov, "cluster": cluster}
    if analysis is None:
        refuse_options("an analysis", **of_analysis)
    elif not second_opinion:
        raise PmiError("The analysis serves the second opinion. Remove it, or second_opinion=.")
    try:
        contents = _read(imputations, original, options)
    except ChangedCells as error:
        advice = "Export the imputations again."
        changed = f.found("observed cells", "", math.nan, "fail", str(error), "biased", advice)
        rest = [
            f.not_checked(name, "The observed cells are not intact.")
            for name in _CHECKS
            if name not in ("bias", "standard errors", "observed cells", "bounds")
        ]
        return Checklist(title="Release check", notes=(), **judge([changed, *rest], _CHECKS))
    check_columns(limits, contents.table.columns, "bounds")
    title = f"Release check of {counted(contents.m, 'imputation')}"
    findings, harm = list(_findings(contents, limits)), None
    excused: list[str] = []
    bind = None if analysis is None else binder(analysis, of_analysis)
    is_foreign = contents.provenance.imputer is None and bool(contents.cells)
    if bind or (second_opinion and is_foreign):
        try:
            _check_comparable(contents, bind, findings, limits)
            harm = _second_opinion(contents, bind, rng)
            findings += harm.findings()
        except Unavailable as reason:
            findings.append(f.not_checked("bias", reason))
            excused = ["bias"] if isinstance(reason, NotWanted) else []
    notes = ["Whether they suit an analysis is a question for pmi.diagnose."]
    if harm is None:
        return Checklist(title=title, notes=tuple(notes), **judge(findings, _CHECKS, excused))
    if bind:
        notes = ["pmi.diagnose has more checks of whether they suit this analysis."]
    fields = judge(findings, _CHECKS, lead=harm.in_words())
    return Checklist(title=title, notes=(*harm.notes(), *notes), _bias=harm.bias.table, **fields)


def _check_comparable(
    contents: Contents,
    bind: Binder | None,
    findings: list[Finding],
    limits: Mapping[Hashable, tuple[float, float]],
) -> None:
    if any(one.status == "fail" and one.check in ("observed cells", "values") for one in findings):
        raise Unavailable("Mend the values first.")
    if bind and not bind(contents).varies:
        raise NotWanted("The analysis uses no imputed cell.")
    for name, ends in limits.items():
        if name in contents.cells and not contents.table[name].dropna().between(*ends).all():
            raise NotWanted(
                f"The bounds of {name!r} leave out observed values, so its cells are not meant to "
                "be missing at random."
            )


def _second_opinion(contents: Contents, bind: Binder | None, rng: Seed) -> Harm:
    seed = resolve_seed((contents.provenance.seed or 0) if rng is None else rng)
    with threadpool_limits(1, user_api="blas"):
        return Harm(contents, bind, seed)


def _read(
    source: Any, original: pd.DataFrame | PathLike | None, options: dict[str, Any]
) -> Contents:
    is_saved = (
        isinstance(source, str | os.PathLike) and os.path.isfile(source) and is_store(Path(source))
    )
    if not is_saved and not isinstance(source, Imputations) and options.get("id") is not None:
        return contents_of(read_imputations(source, original=original, **options))
    if not isinstance(source, Imputations):
        source = read_imputations(source, **({} if is_saved else options))
    contents = contents_of(source)
    if original is None:
        return contents
    options.pop("imputation", None)
    table = original if isinstance(original, pd.DataFrame) else read_table(original, **options)
    against = contents_from_frames(source, table, derived=False)
    provenance = dataclasses.replace(contents.provenance, mask_inferred=False, draws={}, live=None)
    return dataclasses.replace(against, provenance=provenance)


def _findings(
    contents: Contents, limits: Mapping[Hashable, tuple[float, float]]
) -> Iterator[Finding]:
    if contents.provenance.mask_inferred:
        yield f.not_checked("observed cells", "There is no incomplete table. Give it as original.")
    elif changed := contents.provenance.changed:
        evidence = f"Every observed value of {listing(changed)} differs in some imputation."
        advice = "Export them again. If the column is derived, blank it in the incomplete table."
        yield f.found("observed cells", "", math.nan, "fail", evidence, "biased", advice)
    else:
        yield f.passed("observed cells", "", math.nan, "Every imputation keeps the observed cells.")
    holes = {name: len(rows) for name in contents.table if len(rows := contents.holes(name))}
    for name, count in holes.items():
        # pmi leaves a cell missing only when it is told to, or warns that it does.
        meant = contents.provenance.imputer is not None
        evidence = (
            f"It has {counted(count, 'cell')} left missing, whose rows an analysis must drop."
        )
        advice = "Impute them, unless they are missing by design."
        yield f.found(
            "holes", name, count, f.graded(fail=not meant, warn=True), evidence, "biased", advice
        )
    if not holes:
        yield f.passed("holes", "", 0, "No cell is left missing.")
    yield from _values.variation(contents, Matrices(contents, declared_clusters(contents)))
    yield from _values.possible_values(contents)
    yield from relations(contents)
    yield from _within_bounds(contents, limits)
    try:
        yield from _properness.convergence(contents)
    except Unavailable as reason:
        yield f.not_checked("convergence", reason)
    yield _enough(contents)


def _within_bounds(
    contents: Contents, limits: Mapping[Hashable, tuple[float, float]]
) -> Iterator[Finding]:
    for name, (low, high) in limits.items():
        values = (
            contents.cells[name].values if name in contents.cells else contents.table[name].iloc[:0]
        )
        if not is_numeric(values if len(values) else contents.table[name]):
            raise PmiError(f"{name!r} is not numeric, so it has no bounds. Remove them.")
        outside = (drawn := as_floats(values))[(drawn < low) | (drawn > high)]
        evidence = (
            f"{len(outside):,} of {len(drawn):,} imputed values lie outside {low:g} to {high:g}."
        )
        advice = f"Impute with pmi.imputers.Latent(bounds={{{name!r}: ({low:g}, {high:g})}})."
        status = f.graded(fail=len(outside), warn=False)
        yield f.found(
            "bounds",
            name,
            len(outside),
            status,
            evidence,
            "biased",
            advice.replace("-inf", "None").replace(" inf)", " None)"),
        )


def _enough(contents: Contents) -> Finding:
    """Users' analyses are unknown, so the share of incomplete cells stands in for their FMI."""
    shares = {
        name: len(contents.cells[name].rows) / len(contents.table)
        for name in _values.drawn_columns(contents)
    }
    worst = max(shares, key=shares.__getitem__, default=None)
    share = 0.0 if worst is None else shares[worst]
    needed = max(_FEWEST, math.ceil(1 + (share / _PRECISION) ** 2 / 2))
    evidence = (
        f"With {share:.0%} of {listing([worst])} imputed, about {needed} imputations make a "
        f"standard error repeat to {_PRECISION:.0%}. There are {contents.m}."
    )
    status = f.graded(fail=contents.m < min(_FEWEST, needed), warn=contents.m < needed)
    return f.found(
        "imputations", "", contents.m, status, evidence, "imprecise", f"Make at least {needed}."
    )
