"""Newton's method for a log-likelihood whose parameters are all of order one."""

from collections.abc import Callable

import numpy as np

from pmi._typing import Array
from pmi.analyses._protocol import Derivatives, Fit

_ITERATIONS = 200
# Twice the log-likelihood still to gain: the estimates are within 1e-7 standard errors.
_DECREMENT = 1e-14
_ROUGH_DECREMENT = 1e-9
_FLAT = 1e-13


class NoMaximum(Exception):
    """The log-likelihood is flat, or still rising, along `direction`."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


def maximise(evaluate: Callable[[Array], Derivatives], start: Array, error: float = 0.0) -> Fit:
    """`evaluate` may return a value of -inf or NaN outside the parameter space.

    A step may lower the value by its `error`, if that is only approximate.
    """
    position, here = start, _quietly(evaluate, start)
    step = np.zeros(len(start))
    for _ in range(_ITERATIONS):
        if not np.isfinite(here.value + here.information.sum()):
            break
        scales = np.sqrt(np.abs(np.diag(here.information)))
        scales[scales == 0] = 1
        curvatures, axes = np.linalg.eigh(here.information / np.outer(scales, scales))
        axes /= scales[:, None]
        if len(start) and np.abs(curvatures).min() < _FLAT:
            raise NoMaximum(axes[:, np.abs(curvatures).argmin()])
        # Absolute values keep the step uphill where the likelihood is not concave.
        covariance = axes / np.abs(curvatures) @ axes.T
        step = covariance @ here.score
        decrement = float(step @ here.score)
        if decrement < (_ROUGH_DECREMENT if error else _DECREMENT):
            # Under separation the gain vanishes but the steps do not.
            if (np.abs(step) > 1e-3 * (1 + np.abs(position))).any() or (curvatures < 0).any():
                break
            return Fit(position + step, covariance, here.value + decrement / 2)
        floor = here.value - error - 1e-11 * (1 + abs(here.value))
        for _ in range(60):
            there = _quietly(evaluate, position + step)
            if there.value >= floor:
                break
            step = step / 2
        else:
            break
        position, here = position + step, there
    raise NoMaximum(step)


def _quietly(evaluate: Callable[[Array], Derivatives], position: Array) -> Derivatives:
    with np.errstate(all="ignore"):
        return evaluate(position)
