"""A list of findings, with their verdict."""

import dataclasses
import html
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from pmi._errors import counted, listing
from pmi._results import Result
from pmi.diagnostics import _findings as f
from pmi.diagnostics._bias import empty_table, printed
from pmi.diagnostics._findings import Finding
from pmi.diagnostics._variance_gaps import OF_ANALYSIS

_MOST_PRINTED = 6


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Checklist(Result):
    """`status` is "fail", "warn" or "pass", and `verdict` says why in a sentence.

    `summary()` has a row for each check and target: its `value`, `status` and `evidence`, and for
    a fault the likely `harm` and the `advice`. A row's status may also be "note", for a fault that
    does no harm to the analysis, or "not checked". `not_checked` gives the reason for each check
    that did not run. Such a check leaves `status` at "warn" at best, unless a second opinion has
    measured the harm in its place.
    """

    title: str
    status: str
    verdict: str
    not_checked: dict[str, str]
    notes: tuple[str, ...]
    _findings: tuple[Finding, ...]
    _bias: pd.DataFrame = dataclasses.field(default_factory=empty_table)

    @property
    def bias(self) -> pd.DataFrame:
        """The bias of each estimate, found by imputing again under a richer model.

        Returns
        -------
        DataFrame
            A row for each term, or none if the "bias" check did not run.

            - `estimate`, `richer` and `complete_rows` are the estimates from these imputations,
              from the richer imputer, and from the rows with no imputed cell. Each has a standard
              error beside it.
            - `bias` is the first imputer's mean estimate less the richer one's, and `bias_error`
              is its standard error. `bias_in_se` is the bias over the estimate's standard error.
            - `variance_ratio` is the stated variance over the true one, or 1 where noise could
              explain the gap. `coverage` is what it and the bias leave of a 95% interval's.
            - `conclusion_changes` says whether the test of zero at 5% would end otherwise.

        Notes
        -----
        Where the imputations hold a posterior, the bias is found from more draws than their m. It
        then differs from `estimate - richer` by the Monte Carlo error of those m.

        Both imputers assume that the data are missing at random. A fault that they share does not
        show here.

        Examples
        --------
        >>> import pmi
        >>> imp = pmi.impute(pmi.datasets.load("airquality"), rng=1)
        >>> list(pmi.diagnose(imp, "log(ozone) ~ wind + temp").bias.index)
        ['Intercept', 'wind', 'temp']
        """
        return self._bias.copy()

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(map(dataclasses.asdict, self._findings))

    def _with_status(self, *statuses: str) -> list[Finding]:
        return [one for status in statuses for one in self._findings if one.status == status]

    def _problems(self) -> list[list[Finding]]:
        """Group the faults that differ only in their targets, with the failures first."""
        groups: dict[tuple[str, ...], list[Finding]] = {}
        for one in self._with_status("fail", "warn"):
            groups.setdefault((one.status, one.check, one.harm, one.advice), []).append(one)
        return list(groups.values())

    def _title(self) -> str:
        return self.title

    def _fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("status", "verdict", "not_checked")}
        checks = [dataclasses.asdict(one) for one in self._findings]
        return {**fields, "checks": checks, "bias": self._bias}

    def __repr__(self) -> str:
        def wrapped(text: str, first: str = "") -> str:
            return textwrap.fill(text, 100, initial_indent=first, subsequent_indent="  ")

        lines, advised = [self.title, wrapped(f"{self.status.upper()}: {self.verdict}")], set()
        if len(self._bias):
            lines += ["", printed(self._bias)]
        for group in self._problems():
            first = group[0]
            lines += ["", f"{first.status.upper()}  {first.check}: likely {first.harm}"]
            for one in group[:_MOST_PRINTED]:
                lines.append(wrapped(f"{one.target}: {one.evidence}".removeprefix(": "), "  "))
            if rest := [one.target for one in group[_MOST_PRINTED:]]:
                lines.append(wrapped(f"Also {listing(rest)}.", "  "))
            if first.advice not in advised:
                lines.append(wrapped(first.advice, "  "))
            advised.add(first.advice)
        if noted := by_check(self._with_status("note")):
            names = [_with_targets(name, rows) for name, (_, rows) in noted.items()]
            closing = "summary() has the details."
            lines += ["", wrapped(f"Noted, and harmless here: {'; '.join(names)}. {closing}")]
        lines.append("")
        if passed := [n for n, (status, _) in by_check(self._findings).items() if status == "pass"]:
            lines.append(wrapped(f"Passed: {', '.join(passed)}."))
        reasons: dict[str, list[str]] = {}
        for one in (one for one in self._findings if one.status == "not checked"):
            reasons.setdefault(one.evidence, []).append(
                one.check + f" of {one.target}" * bool(one.target)
            )
        lines += [
            wrapped(f"Not checked: {', '.join(names)}. {why}") for why, names in reasons.items()
        ]
        return "\n".join([*lines, *map(wrapped, self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _with_targets(check: str, findings: Sequence[Finding]) -> str:
    targets = [one.target for one in findings if one.target]
    return f"{check} ({listing(targets, 4)})" if targets else check


def by_check(findings: Sequence[Finding]) -> dict[str, tuple[f.Status, list[Finding]]]:
    """A check has run if it ran for any of its targets."""
    groups = {}
    for name in dict.fromkeys(one.check for one in findings):
        rows = [one for one in findings if one.check == name]
        ran = [one.status for one in rows if one.status != "not checked"]
        groups[name] = f.worst(ran) if ran else "not checked", rows
    return groups


def judge(
    findings: Sequence[Finding], order: Iterable[str], excused: Collection[str] = (), lead: str = ""
) -> dict[str, Any]:
    """The fields of a `Checklist`, whose verdict opens with `lead`.

    The `excused` checks are no loss if they did not run.
    """
    rows = [one for name in order for one in findings if one.check == name]
    groups = by_check(rows)
    missed = {n: own[0].evidence for n, (status, own) in groups.items() if status == "not checked"}
    status = f.worst(one.status for one in rows if one.status in f.FAULTS)
    is_noted = any(one.status == "note" for one in rows)
    verdict = "No fault that matters was found" if is_noted else "No fault was found"
    if status != "pass":
        faults = [one for one in rows if one.status == status]
        harms = " or ".join(dict.fromkeys(one.harm for one in faults))
        checks = ", ".join(dict.fromkeys(one.check for one in faults))
        verdict = (
            f"Results {'are likely to' if status == 'fail' else 'may'} be {harms}. See: {checks}"
        )
        if all(one.target == OF_ANALYSIS for one in faults):
            verdict = (
                "The imputer is not at fault, but the analysis's own standard errors are too "
                f"small, as they would be with complete data. {faults[0].advice.removesuffix('.')}"
            )
    elif wanting := [name for name in missed if name not in excused]:
        status = "warn"
        verdict += f", but {counted(len(wanting), 'check')} did not run"
    verdict = f"{lead} {verdict}.".lstrip()
    return {"status": status, "verdict": verdict, "not_checked": missed, "_findings": tuple(rows)}
