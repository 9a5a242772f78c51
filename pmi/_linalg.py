"""Finding the columns of a matrix that the earlier ones determine."""

import numpy as np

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
