"""Maximum likelihood for cell probabilities proportional to exp(x @ parameters).

With sampling zeros the supremum may be reached only as some probabilities go to zero. The other
cells are the facial set, and the model restricted to them has an ordinary maximum.
"""

import numpy as np

from pmi._typing import Array
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import Derivatives, Fit, FitFailure


def log_probabilities(x: Array, parameters: Array) -> Array:
    logs = x @ parameters
    logs -= logs.max()
    return logs - np.log(np.exp(logs).sum())


def derivatives(x: Array, counts: Array, parameters: Array) -> Derivatives:
    logs = log_probabilities(x, parameters)
    probabilities = np.exp(logs)
    centred = x - probabilities @ x
    weighted = centred * np.sqrt(counts.sum() * probabilities)[:, None]
    return Derivatives(float(counts @ logs), counts @ centred, weighted.T @ weighted)


def fit(x: Array, counts: Array) -> Fit:
    """The maximum must exist."""
    smoothed = counts + 0.5
    centred = x - smoothed @ x / smoothed.sum()
    weighted = centred.T * smoothed
    start = np.linalg.solve(weighted @ centred, weighted @ np.log(smoothed))
    # Extrapolated to nearly empty cells, least squares can be far worse than equal probabilities.
    while counts @ log_probabilities(x, start) < -counts.sum() * np.log(len(x)) - 1:
        start = start / 2
    try:
        return maximise(lambda parameters: derivatives(x, counts, parameters), start)
    except NoMaximum:
        raise FitFailure(
            "the search for the maximum did not converge. Merge rare levels, or drop a term."
        ) from None


def supremum(x: Array, counts: Array, face: Array) -> float:
    """The log-likelihood's least upper bound, given the facial set."""
    centred = x[face] - x[face].mean(axis=0)
    return fit(centred @ _row_space(centred), counts[face]).log_likelihood


def facial_set(x: Array, occupied: Array, candidates: Array) -> Array:
    """The cells with a positive fitted count. `candidates` is a mask known to hold them all.

    A cell is outside if some direction lowers its log-probability, lowers none that is occupied,
    and raises none. One linear programme finds all such cells.
    """
    doubtful = candidates & ~occupied
    if not doubtful.any():
        return candidates
    differences = x - x[occupied.argmax()]
    if _row_space(differences[occupied]).shape == _row_space(differences[candidates]).shape:
        return candidates

    from scipy import optimize, sparse

    h, k = x.shape[1], int(doubtful.sum())
    level = sparse.csr_array(differences[occupied])
    result = optimize.linprog(
        np.append(np.zeros(h), -np.ones(k)),
        A_ub=sparse.hstack([sparse.csr_array(differences[doubtful]), sparse.eye_array(k)]),
        b_ub=np.zeros(k),
        A_eq=sparse.hstack([level, sparse.csr_array((level.shape[0], k))]),
        b_eq=np.zeros(level.shape[0]),
        bounds=[(None, None)] * h + [(0, 1)] * k,
    )
    if not result.success:
        raise FitFailure("the table is too sparse to tell if a maximum exists. Merge rare levels.")
    face = candidates.copy()
    face[doubtful] = result.x[h:] < 0.5
    return face


def _row_space(matrix: Array) -> Array:
    _, values, axes = np.linalg.svd(matrix, full_matrices=False)
    return axes[values > 1e-9].T
