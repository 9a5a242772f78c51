"""One Gibbs sweep of the normal model: the completed cross-products, then Σ, then B.

The prior is flat on B, and |Σ|^−(ridge+q+1)/2 exp(−tr ΨΣ⁻¹ / 2) on Σ, with Ψ diagonal. A point
holds `coef`, which is B, and `cholesky`: the log diagonal of Σ's lower root, then the rest by rows.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from pmi._typing import Array
from pmi.imputers._normal_data import NormalData
from pmi.imputers._patterns import CompressedRows
from pmi.imputers._protocol import Point


@functools.cache
def packing(q: int) -> tuple[Array, Array]:
    """The row and column of each element of `cholesky`."""
    rows, columns = np.tril_indices(q, -1)
    return np.append(np.arange(q), rows), np.append(np.arange(q), columns)


def pack(root: Array) -> Array:
    packed = root[packing(len(root))]
    packed[: len(root)] = np.log(packed[: len(root)])
    return packed


def unpack(packed: Array, q: int) -> Array:
    root = np.zeros((*packed.shape[:-1], q, q))
    root[..., *packing(q)] = np.concatenate([np.exp(packed[..., :q]), packed[..., q:]], axis=-1)
    return root


class NormalGibbs:
    def __init__(self, data: NormalData) -> None:
        self.compressed = CompressedRows(data.rows)
        self._d, self._q = d, q = data.shape
        self._prior_scale = np.diag(data.prior_scale)
        self._bartlett_df = self.compressed.n - d + data.ridge - q + 1 + np.arange(q)

    def start(self, rng: np.random.Generator) -> Point:
        coef = rng.standard_normal((self._d, self._q)) / (2 * np.sqrt(self._d))
        return {"coef": coef, "cholesky": pack(np.diag(rng.uniform(0.5, 1.5, self._q)))}

    def sweep(self, point: Point, rng: np.random.Generator) -> Point:
        n, x = self.compressed.n, self.compressed.rows.x
        inverse_root = lapack.dtrtri(unpack(point["cholesky"], self._q), lower=True)[0]
        y = self.compressed.draw(point["coef"], inverse_root.T @ inverse_root, rng)

        least_squares = x.T @ y / n  # The predictors are orthogonal: x'x = nI.
        residuals = y - x @ least_squares
        scale_root = np.linalg.cholesky(residuals.T @ residuals + self._prior_scale)
        # Bartlett's decomposition, ordered so that the inverse Wishart's root is lower triangular.
        bartlett = unpack(rng.standard_normal(point["cholesky"].shape), self._q)
        np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(self._bartlett_df)))
        root = scale_root @ lapack.dtrtri(bartlett, lower=True)[0]
        coef = least_squares + rng.standard_normal(least_squares.shape) @ root.T / np.sqrt(n)
        return {"coef": coef, "cholesky": pack(root)}
