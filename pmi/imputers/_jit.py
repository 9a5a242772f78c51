"""Numba, cached on disk wherever there is a folder to write to."""

from collections.abc import Callable
from typing import Any

import numba


def jit[F: Callable[..., Any]](function: F) -> F:
    try:
        return numba.njit(function, cache=True, error_model="numpy")
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, error_model="numpy")
