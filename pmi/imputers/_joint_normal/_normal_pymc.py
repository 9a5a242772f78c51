"""The normal imputer as a PyMC model, with the prior and variables of `_normal_gibbs`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmi._typing import Array
from pmi.imputers._joint_normal._normal_gibbs import packing
from pmi.imputers._joint_normal._patterns import CompressedRows


def build_model(compressed: CompressedRows, ridge: float, prior_scale: Array) -> pm.Model:
    rows = compressed.rows
    d, q = rows.x.shape[1], rows.y.shape[1]
    with pm.Model(model=None) as model:
        coef = pm.Flat("coef", shape=(d, q))
        packed = pm.Flat("cholesky", shape=q * (q + 1) // 2)
        log_diagonal = packed[:q]
        root = pt.zeros((q, q))[packing(q)].set(pt.concatenate([pt.exp(log_diagonal), packed[q:]]))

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
    return model
