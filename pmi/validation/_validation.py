"""The result of `pmi.validate`: its verdict, and its file."""

import collections
import dataclasses
import json
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted
from pmi._files import readable, replacing
from pmi._results import Result, format_number
from pmi._typing import PathLike
from pmi._version import __version__
from pmi.validation._baseline import changes
from pmi.validation._journal import close
from pmi.validation._measures import Measure, Record, measures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_NAME, FORMAT_VERSION = "pmi-validation", 1
# Fewer replications than this would miss an imputer that draws no parameters too often.
FEWEST_REPLICATIONS = 100
_SIZE = 0.05
_SHOWN_FAULTS = 8
# The faults that say most about their cause come first.
_ORDER = ("output", "failures", "rank spread", "rank link", "rank level", "between", "bias")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Validation(Result):
    """`status` is "pass", "fail" or "inconclusive", and `faults` are the failed checks' messages.

    `summary()` has a row for each check and target: its `value` and Monte Carlo `error`, the range
    from `low` to `high` that is sound, the value with `complete` data, the adjusted `pvalue`, and
    a `status`, which is "reported" for a measure that is not judged. `failures` counts the
    replications that gave no result, by reason.
    """

    status: str
    faults: tuple[str, ...]
    imputer: str
    scenario: str
    replications: int
    failures: dict[str, int]
    m: int
    seed: int
    truth: dict[str, float]
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _records: tuple[Record, ...]

    @property
    def passed(self) -> bool:
        return self.status == "pass"

    def summary(self) -> pd.DataFrame:
        return self._table.copy()

    def assert_passed(self) -> None:
        """For a test: raise AssertionError, with the whole report, unless the status is "pass"."""
        __tracebackhide__ = True
        if not self.passed:
            raise AssertionError(repr(self))

    def compare(self, baseline: "Validation | PathLike") -> "Validation":
        """This result with more checks: that nothing is worse than in a run on the same seeds."""
        baseline = baseline if isinstance(baseline, Validation) else Validation.load(baseline)
        for name in ("seed", "m", "replications", "truth"):
            if not close(getattr(self, name), getattr(baseline, name)):
                raise PmiError(
                    f"The baseline has another {name}, so its replications are not these. Use "
                    "pmi.validate(..., baseline=...), with the baseline's scenario."
                )
        return concluded(self._settings(), self._records, baseline)

    def plot(self) -> "Figure":
        """ArviZ's plot of the held-out cells' ranks, which should be uniform."""
        from pmi.report import _arviz_plots, _figures

        ranks: dict[str, list[float]] = collections.defaultdict(list)
        for record in self._records:
            for name, cells in record.get("cells", {}).items():
                ranks[name] += cells["ranks"]
        if not ranks:
            raise PmiError("No replication gave imputations, so there are no ranks to plot.")
        return _figures.shown(_arviz_plots.calibration({n: np.array(v) for n, v in ranks.items()}))

    def save(self, path: PathLike) -> None:
        """Write JSON, with every replication's record, as a baseline for the next release."""
        head = {
            "format": FORMAT_NAME,
            "format_version": FORMAT_VERSION,
            "written_by": f"pmi {__version__}",
        }
        content = {**head, **self.to_dict(), "records": self._records}
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")

    @staticmethod
    def load(path: PathLike) -> "Validation":
        """Read what `save` wrote. The checks are worked out again, without those of a baseline."""
        source = readable(path)
        try:
            content = json.loads(source.read_bytes())
            if content["format"] != FORMAT_NAME:
                raise ValueError
            if content["format_version"] > FORMAT_VERSION:
                raise PmiError(f"{source} was written by a later pmi. Upgrade pmi to open it.")
            return concluded({key: content[key] for key in _SETTINGS}, content["records"])
        except PmiError:
            raise
        except (ValueError, KeyError, TypeError, IndexError):
            raise PmiError(
                f"{source} is no saved validation, or is damaged. Make one with Validation.save."
            ) from None

    def _settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _SETTINGS}

    def _title(self) -> str:
        failed = sum(self.failures.values())
        lines = [
            f"Validation of {self.imputer} on {self.scenario}: {self.status.upper()}",
            f"{counted(self.replications, 'replication')} ({failed:,} failed), m = {self.m}, "
            f"seed {self.seed}.",
        ]
        more = len(self.faults) - _SHOWN_FAULTS
        faults = [*self.faults[:_SHOWN_FAULTS], *[f"And {more} more."] * (more > 0)]
        return "\n".join(
            [
                *lines,
                *(textwrap.fill(f"- {fault}", 100, subsequent_indent="  ") for fault in faults),
            ]
        )

    def _shown(self) -> pd.DataFrame:
        def sound(row: Any) -> str:
            sides = [f"{side:.3g}" if math.isfinite(side) else "" for side in (row.low, row.high)]
            return (
                " to ".join(sides)
                if all(sides)
                else f"≥ {sides[0]}"
                if sides[0]
                else f"≤ {sides[1]}" * bool(sides[1])
            )

        def text(values: pd.Series) -> pd.Series:
            return values.map(
                lambda v: (
                    ""
                    if math.isnan(v)
                    else f"{v:.3f}"
                    if 0.01 <= abs(v) < 100 or v == 0
                    else format_number(float(f"{v:.2g}"))
                )
            )

        table = self._table.set_index(["check", "target"])
        shown = table[["value", "error", "complete"]].apply(text)
        return shown.assign(
            sound=list(map(sound, table.itertuples())), status=table.status.replace("reported", "")
        )

    def _fields(self) -> dict[str, Any]:
        names = ("status", "passed", "faults", "replications", "failures", *_SETTINGS)
        return {
            **{name: getattr(self, name) for name in names},
            "checks": self._table.to_dict("records"),
        }


_SETTINGS = ("imputer", "scenario", "m", "seed", "truth")


def concluded(
    settings: Mapping[str, Any], records: Sequence[Record], baseline: Validation | None = None
) -> Validation:
    found = list(measures(records, settings["truth"], settings["m"]))
    if baseline is not None:
        found += changes(records, baseline._records, settings["truth"])
    table = _table_of(found)
    failed = table[table.status == "fail"]
    rank = failed.check.map(lambda check: _ORDER.index(check) if check in _ORDER else len(_ORDER))
    failures = collections.Counter(_gist(r["failure"]) for r in records if "failure" in r)
    done = len(records) - sum(failures.values())
    enough = done >= max(FEWEST_REPLICATIONS, 0.9 * len(records))
    status = "fail" if len(failed) else "pass" if enough else "inconclusive"
    notes = [
        f"A check fails if it lies outside its sound range by more than Monte Carlo error allows, "
        f"at a level of {_SIZE:.0%} for all {table.pvalue.notna().sum()} together. Bias is in "
        "standard errors, and from the complete-data estimate."
    ]
    if status == "inconclusive":
        notes.insert(
            0,
            f"No fault showed, but a pass needs results from {FEWEST_REPLICATIONS} "
            "replications, and from nine in ten.",
        )
    if baseline is not None:
        notes.append(f"Compared with the baseline {baseline.imputer}, on the same seeds.")
    warned = collections.Counter(w for r in records for w in set(map(_gist, r["warnings"])))
    for kind, counts in (("Failed", failures), ("Warned", warned)):
        notes += [f"{kind} in {n} of {len(records)}: {text}" for text, n in counts.most_common(3)]
    return Validation(
        **settings,
        status=status,
        faults=tuple(failed.message.loc[rank.sort_values(kind="stable").index]),
        replications=len(records),
        failures=dict(failures),
        notes=tuple(notes),
        _table=table,
        _records=tuple(records),
    )


def _table_of(found: Sequence[Measure]) -> pd.DataFrame:
    """With Bonferroni's adjustment, which holds however the checks depend on each other."""
    table = pd.DataFrame(map(dataclasses.asdict, found))
    first = {check: position for position, check in enumerate(dict.fromkeys(table.check))}
    table = table.sort_values(
        "check", key=lambda checks: checks.map(first), kind="stable", ignore_index=True
    )
    table["pvalue"] = (table.pvalue * table.pvalue.notna().sum()).clip(upper=1)
    status = np.where(
        table.pvalue.isna(), "reported", np.where(table.pvalue < _SIZE, "fail", "pass")
    )
    table.insert(len(table.columns) - 1, "status", status)
    return table.assign(message=table.message.where(status == "fail", ""))


def _gist(message: str) -> str:
    """Without the figures, and the slow chains' names, that differ between replications."""
    message = re.sub(r"^(The chains did not converge).*", r"\1.", message)
    return re.sub(r"(?<![\w'])\d[\d,]*(\.\d+)?", "#", message)[:200]
