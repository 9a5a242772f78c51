"""A file that takes each replication as it finishes, so that an interrupted run can go on."""

import json
import os
from collections.abc import Mapping
from typing import Any

from pmi._errors import PmiError
from pmi._files import writable
from pmi._typing import PathLike
from pmi._version import __version__

_FORMAT = {"format": "pmi-validation-checkpoint", "format_version": 1}


class Journal:
    """One JSON object a line: the settings, and then the records. `version` is pmi's, if known."""

    def __init__(self, path: PathLike) -> None:
        self.path = writable(path)
        self.settings: dict[str, Any] | None = None
        self.records: dict[int, dict[str, Any]] = {}
        self.version: str | None = __version__
        content = self.path.read_bytes() if self.path.exists() else b""
        self._length = content.rfind(b"\n") + 1  # A last line with no end was cut off.
        if not content:
            return
        try:
            first, *rest = map(json.loads, content[: self._length].splitlines())
            if not _FORMAT.items() <= first.items():
                raise ValueError
            self.settings, self.records = first["settings"], {r["number"]: r for r in rest}
            self.version = first.get("pmi")
        except (ValueError, KeyError, TypeError, AttributeError):
            raise PmiError(
                f"{path} is no checkpoint of pmi.validate, or is damaged. It is left as it is: "
                "name another file."
            ) from None

    def begin(self, settings: Mapping[str, Any]) -> None:
        if self.settings is None:
            self.add({**_FORMAT, "pmi": __version__, "settings": settings})
        elif differing := [
            key for key in settings if not close(settings[key], self.settings.get(key))
        ]:
            raise self.mismatch(f"another {differing[0]}")
        else:
            os.truncate(self.path, self._length)

    def mismatch(self, what: str) -> PmiError:
        return PmiError(f"{self.path} is from a run with {what}. Delete it, or name another file.")

    def add(self, record: Mapping[str, Any]) -> None:
        try:
            with self.path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(json.dumps(record, allow_nan=False) + "\n")
        except OSError as error:
            raise PmiError(
                f"Cannot write {self.path}: {error.strerror}. Check the folder."
            ) from error


def close(one: Any, other: Any) -> bool:
    """Equal JSON, but for the last digits of numbers, which another machine may change."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(close(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(close, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) <= 1e-6 * max(abs(one), abs(other)) + 1e-12
    return bool(one == other)
