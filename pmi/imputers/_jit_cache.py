"""A disk cache of compiled steps that never serves old or damaged code.

Numba notices a change to a function's own file, but not to the steps and constants that it takes
from others. Each entry here is therefore sealed with a digest of all those sources.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from pmi._version import __version__

_IMPUTERS = Path(__file__).parent


@functools.cache
def _sources_digest() -> bytes:
    """Hash the files that hold compiled steps, and the imputers' files that those import from."""
    sources: set[Path] = set()
    for path in _IMPUTERS.rglob("*.py"):
        imported = re.findall(r"^from pmi\.imputers\.([\w.]+)", path.read_text("utf-8"), re.M)
        if "_jit" in imported:
            sources |= {path, *(_IMPUTERS / f"{name.replace('.', '/')}.py" for name in imported)}
    contents = [path.read_bytes() for path in sorted(sources) if path.is_file()]
    return hashlib.sha256(b"\0".join([__version__.encode(), *contents])).digest()


def _seal(code: bytes) -> bytes:
    return hashlib.sha256(_sources_digest() + code).digest()


class _SealedResults(caching.CompileResultCacheImpl):
    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(result))
        return _seal(code), code

    def rebuild(self, context: Any, payload: tuple[bytes, bytes]) -> Any:
        """Return None for an entry that must be compiled again."""
        seal, code = payload
        return super().rebuild(context, pickle.loads(code)) if seal == _seal(code) else None


class SealedCache(caching.FunctionCache):
    """A fault in reading or writing costs a compilation, and nothing else."""

    _impl_class = _SealedResults

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)
