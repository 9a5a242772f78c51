"""The package's one error and one warning, and the wording that their messages share."""

import difflib
import numbers
import os
import warnings
from collections.abc import Collection, Iterable


class PmiError(ValueError):
    """A refusal. The message names the cause and the remedy."""


class PmiWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `PmiWarning` that points at the user's line."""
    warnings.warn(message, PmiWarning, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Join items for a message, quoting text and cutting a long list short."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if len(shown) > limit:
        return f"{', '.join(shown[:limit])} and {len(shown) - limit} more"
    return ", ".join(shown)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object], kind: str = "columns") -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    by_lower = {str(other).lower(): other for other in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The {kind} are {listing(names, 20)}."


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise PmiError(f"{option}={value!r} is not known. Use one of {listing(choices, 30)}.")


def check_count(option: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise PmiError(f"{option} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise PmiError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
