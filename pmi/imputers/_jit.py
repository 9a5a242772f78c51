"""Numba, cached on disk wherever there is a folder to write to.

Compiled steps let go of Python's lock, so that chains can run in threads.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

from pmi.imputers._jit_cache import SealedCache


def jit[F: Callable[..., Any]](function: F, **options: Any) -> F:
    compiled = numba.njit(function, error_model="numpy", nogil=True, **options)
    # There is no cache if neither the package's folder nor the user's can be written.
    with contextlib.suppress(RuntimeError):
        compiled._cache = SealedCache(function)
    return compiled


def jit_sums[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """Sums may be taken in another order, as BLAS takes them. NaN and infinity are respected."""
    return jit(function, fastmath={"reassoc", "contract"}, **options)


def jit_inline[F: Callable[..., Any]](function: F) -> F:
    """For a step on one cell, where a call would cost more than its work."""
    return jit_sums(function, forceinline=True)
