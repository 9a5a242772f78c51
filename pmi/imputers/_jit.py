"""Numba, cached on disk wherever there is a folder to write to.

Compiled steps let go of Python's lock, so that chains can run in threads.
"""

from collections.abc import Callable
from typing import Any

import numba


def jit[F: Callable[..., Any]](function: F, **options: Any) -> F:
    options |= {"error_model": "numpy", "nogil": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, **options)


def jit_sums[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """Sums may be taken in another order, as BLAS takes them. NaN and infinity are respected."""
    return jit(function, fastmath={"reassoc", "contract"}, **options)


def jit_inline[F: Callable[..., Any]](function: F) -> F:
    """For a step on one cell, where a call would cost more than its work."""
    return jit_sums(function, forceinline=True)
