"""Small matrix computations that several layers share: rank, definiteness and a logistic fit."""

import numpy as np
from scipy import special

from pmi._typing import Array

# The share of a column's length that must be new for it to count; R's lm uses the same.
_TOLERANCE = 1e-7


def dependent_columns(matrix: Array) -> list[int]:
    """Positions of the columns that lie in the span of those before them."""
    if len(matrix) > matrix.shape[1]:
        matrix = np.linalg.qr(matrix, mode="r")
    basis = np.empty((len(matrix), 0))
    dependent = []
    for position, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= _TOLERANCE * np.linalg.norm(column):
            dependent.append(position)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return dependent


def partners(matrix: Array, position: int) -> list[int]:
    """The earlier columns of which the first dependent column is a combination."""
    lengths = np.linalg.norm(matrix[:, : position + 1], axis=0)
    if lengths[position] == 0:
        return []
    unit = matrix[:, : position + 1] / lengths
    weights = np.linalg.lstsq(unit[:, :position], unit[:, position])[0]
    return [int(j) for j in np.flatnonzero(np.abs(weights) > 1e-6)]


def complement(rows: Array) -> Array:
    """Orthonormal columns that span the vectors which `rows` maps to zero.

    A coordinate that the rows leave alone gets a unit column, so that parameters in different
    units, such as a slope and a variance, are not mixed.
    """
    touched = rows.any(axis=0)
    inner = np.linalg.svd(rows[:, touched])[2][len(rows) :].T
    identity = np.eye(rows.shape[1])
    basis = np.hstack([identity[:, touched] @ inner, identity[:, ~touched]])
    return np.where(np.abs(basis) < 1e-15, 0.0, basis)


def is_positive_definite(matrix: Array) -> bool:
    """Safely so, whatever the units of each coordinate."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    scales = np.sqrt(np.diag(matrix))
    return bool((np.linalg.eigvalsh(matrix / np.outer(scales, scales)) > 1e-13).all())


def logistic_coefficients(x: Array, y: Array) -> Array:
    """Fit a logistic regression, with a ridge that keeps it finite."""
    coef, ridge = np.zeros(x.shape[1]), np.eye(x.shape[1]) / 2.5**2
    for _ in range(8):
        chance = special.expit(x @ coef)
        information = (x.T * (chance * (1 - chance))) @ x + ridge
        coef += np.linalg.solve(information, x.T @ (y - chance) - ridge @ coef)
    return coef
