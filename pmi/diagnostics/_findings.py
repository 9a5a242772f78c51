"""What a check reports."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

type Status = Literal["pass", "note", "warn", "fail", "not checked"]

ORDER = ("pass", "note", "not checked", "warn", "fail")
FAULTS = ("warn", "fail")

# P-values are compared with these after adjustment for the number of targets within a check.
SUSPECT, CLEAR = 0.01, 0.001


@dataclass(frozen=True)
class Finding:
    """`harm` is "biased", "conservative" or "overconfident". A pass has none, nor advice.

    A note is a fault that does no harm to the analysis at hand.
    """

    check: str
    target: str
    value: float
    status: Status
    advice: str
    harm: str
    evidence: str


def found(
    check: str, target: object, value: float, status: Status, evidence: str, harm: str, advice: str
) -> Finding:
    advice, harm = ("", "") if status == "pass" else (advice, harm)
    return Finding(check, str(target), float(value), status, advice, harm, evidence)


def passed(check: str, target: object, value: float, evidence: str) -> Finding:
    return found(check, target, value, "pass", evidence, "", "")


def not_checked(check: str, reason: object, target: object = "") -> Finding:
    return Finding(check, str(target), math.nan, "not checked", "", "", str(reason))


def graded(*, fail: object, warn: object) -> Status:
    return "fail" if fail else "warn" if warn else "pass"


def worst(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=ORDER.index, default="pass")


def adjusted(pvalue: float, count: int) -> float:
    """Bonferroni's."""
    return min(1.0, float(pvalue) * count)


def p_text(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
