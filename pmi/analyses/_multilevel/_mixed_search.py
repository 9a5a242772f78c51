"""Newton's method for variance components, in the symmetric square root of G and in σ.

Every root gives a valid G, so a singular fit is an ordinary maximum and is reached as quickly.
"""

from collections.abc import Callable

import numpy as np

from pmi._typing import Array
from pmi.analyses._multilevel._mixed_clusters import Point
from pmi.analyses._multilevel._mixed_effects import Effects
from pmi.analyses._newton import NoMaximum

_ITERATIONS = 300
# Twice the log-likelihood still to gain, before one last step that about squares it.
_DECREMENT = 1e-9
_FLAT = 1e-12


def climb(evaluate: Callable[[Array], Point], effects: Effects, start: Array) -> Point:
    """The local maximum uphill of the components `start`."""

    def at(root: Array) -> Point:
        matrix = effects.matrix(root[:-1])
        with np.errstate(all="ignore"):
            return evaluate(np.append(effects.entries(matrix @ matrix), root[-1] ** 2))

    # Entry e of G has the Hessian second[e] in the root, and so has σ².
    products = effects.entries(effects.patterns[:, None] @ effects.patterns)
    second = np.zeros((len(start),) * 3)
    second[:-1, :-1, :-1] = (products + products.transpose(1, 0, 2)).T
    second[-1, -1, -1] = 2

    here, step = evaluate(start), np.zeros(len(start))
    for _ in range(_ITERATIONS):
        root = _root(effects, here.components)
        jacobian, score = second @ root, here.score()
        information = jacobian.T @ here.profile_information() @ jacobian
        information -= np.tensordot(score, second, 1)
        typical = np.diag(jacobian.T @ here.known_mean_information @ jacobian)
        scales = np.sqrt(np.abs(np.diag(information)) + typical)
        if not (np.isfinite(information).all() and (scales > 0).all()):
            break
        curvatures, axes = np.linalg.eigh(information / np.outer(scales, scales))
        axes /= scales[:, None]
        slopes = score @ jacobian @ axes
        lengths = slopes / np.maximum(np.abs(curvatures), _FLAT)
        if slopes @ lengths < _DECREMENT and curvatures[0] > -_FLAT:
            return at(_without_dust(effects, root + axes @ lengths))
        # A variance at zero has no slope in the root even when it should grow, so push it off.
        pushed = np.copysign(np.clip(np.abs(lengths), 0.1, None), lengths)
        lengths = np.where(curvatures < -_FLAT, pushed, lengths)
        limit = 3 * max(1.0, float(np.linalg.norm(root * scales)))
        step = axes @ np.clip(lengths, -limit, limit)
        for _ in range(50):
            there = at(root + step)
            if there.value >= here.value - 1e-12 * (1 + abs(here.value)):
                break
            step = step / 2
        else:
            break
        here = there
    raise NoMaximum(step)


def _root(effects: Effects, components: Array) -> Array:
    root = effects.map_eigenvalues(components[:-1], lambda values: np.sqrt(values.clip(0)))
    return np.append(root, np.sqrt(components[-1]))


def _without_dust(effects: Effects, root: Array) -> Array:
    """Report a variance that has converged to zero as exactly zero."""
    floor = 1e-8 * abs(root[-1])
    clean = effects.map_eigenvalues(root[:-1], lambda values: values * (np.abs(values) > floor))
    return np.append(clean, root[-1])
