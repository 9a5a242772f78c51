"""The normal model in PyMC, with the prior of `_gibbs` and the missing cells integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmi._typing import Array
from pmi.imputers._factors._collapsed_normal._patterns import CompressedRows


def add_normal(
    compressed: CompressedRows, ridge: float, prior_scale: Array, responses: list[str]
) -> tuple[Any, Any]:
    """Add the model of the standardised columns, and return B and the lower root of Σ.

    `coef` is B in the orthogonal basis. `cholesky` is the root's log diagonal, and then its
    other elements by rows.
    """
    rows, q = compressed.rows, len(responses)
    below = np.tril_indices(q, -1)
    cells = np.append(np.arange(q), below[0]), np.append(np.arange(q), below[1])
    elements = [f"{responses[i]}, {responses[j]}" for i, j in zip(*cells, strict=True)]
    pm.modelcontext(None).add_coords({"basis": range(rows.x.shape[1]), "element": elements})
    coef = pm.Flat("coef", dims=("basis", "response"))
    packed = pm.Flat("cholesky", dims="element")
    log_diagonal = packed[:q]
    root = pt.zeros((q, q))[cells].set(pt.concatenate([pt.exp(log_diagonal), packed[q:]]))

    inverse_root = pt.linalg.solve_triangular(root, pt.eye(q), lower=True)
    prior = -(ridge + q + 1) * log_diagonal.sum() - (inverse_root**2 * prior_scale).sum() / 2
    jacobian = ((q + 1 - np.arange(q)) * log_diagonal).sum()
    pm.Potential("prior", prior + jacobian)

    # Each pattern's covariance, with the identity in place of its missing rows and columns.
    seen = pt.constant(rows.patterns.astype(float))
    covariances = seen[:, :, None] * pt.dot(root, root.T) * seen[:, None, :]
    roots = pt.linalg.cholesky(covariances + (1 - seen)[:, :, None] * np.eye(q))
    residuals = (rows.y - pt.dot(rows.x, coef)) * rows.observed
    inverses = pt.linalg.solve_triangular(roots, pt.eye(q), lower=True, b_ndim=2)
    whitened = (inverses[rows.pattern] * residuals[:, None, :]).sum(axis=2)
    log_roots = pt.log(pt.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    constant = compressed.counts @ rows.patterns.sum(axis=1) * np.log(2 * np.pi) / 2
    likelihood = -(compressed.counts * log_roots).sum() - (whitened**2).sum() / 2 - constant
    pm.Potential("observed", likelihood)
    return coef, root
