"""One Gibbs sweep of the normal model: the completed cross-products, then Σ, then B.

The prior is flat on B, and |Σ|^−(ridge+q+1)/2 exp(−tr ΨΣ⁻¹ / 2) on Σ, with Ψ diagonal. In a basis
where X'X = nI, and with the least-squares fit B̂ and its residuals E,

    Σ ~ InverseWishart(n − d + ridge, E'E + Ψ),    B | Σ ~ N(B̂, Σ ⊗ I / n).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pmi._linalg import dependent_columns
from pmi._typing import Array
from pmi.imputers._factors._collapsed_normal._patterns import CompressedRows, PatternRows

# A parameter's normal noise has this correlation with that of its last value (Adler 1981). It
# offsets the autocorrelation that the missing cells cause, and leaves the posterior as it is.
_RELAXATION = -0.45


@dataclass
class State:
    coef: Array
    """On the design. The sweep works in the orthogonal basis."""

    root: Array
    """The lower root of Σ."""

    table: Array | None = None
    """The compressed rows, as the last sweep completed them."""


class NormalGibbs:
    def __init__(self, rows: PatternRows, ridge: float, prior_scale: Array) -> None:
        (n, d), q = rows.x.shape, rows.y.shape[1]
        # In a resample, a predictor may come to follow from the others. Its coefficient is then 0.
        triangle = np.linalg.qr(rows.x, mode="r")
        kept = np.delete(np.arange(d), dependent_columns(triangle))
        root = np.linalg.qr(triangle[:, kept], mode="r") / math.sqrt(n)
        root *= np.sign(np.diag(root))[:, None]
        self.to_basis, self._from_basis = np.zeros((2, d, d))
        self.to_basis[np.ix_(kept, kept)] = np.linalg.inv(root)
        self._from_basis[np.ix_(kept, kept)] = root
        self.compressed = CompressedRows(rows, self.to_basis)
        self._below = np.tril_indices(q, -1)
        self._prior_scale = np.diag(prior_scale)
        self._bartlett_df = n - len(kept) + ridge - q + 1 + np.arange(q)

    def sweep(self, state: State, rng: np.random.Generator) -> None:
        n, (d, q) = self.compressed.n, state.coef.shape
        coef = self._from_basis @ state.coef
        inverse_root = lapack.dtrtri(state.root, lower=True)[0]
        table = state.table = (
            self.compressed.rows.table.copy() if state.table is None else state.table
        )
        self.compressed.draw(coef, inverse_root.T @ inverse_root, table, rng)

        least_squares = table[:, :d].T @ table[:, d:] / n
        residuals = table @ np.vstack([-least_squares, np.eye(q)])
        scale_root, failed = lapack.dpotrf(residuals.T @ residuals + self._prior_scale, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The residuals' cross-product is singular.")
        # Bartlett's decomposition, ordered so that the inverse Wishart's root is lower triangular.
        bartlett = np.diag(np.sqrt(rng.chisquare(self._bartlett_df)))
        bartlett[self._below] = _relaxed((inverse_root @ scale_root)[self._below], rng)
        noise = _relaxed((coef - least_squares) @ inverse_root.T * math.sqrt(n), rng)
        state.root = scale_root @ lapack.dtrtri(bartlett, lower=True)[0]
        state.coef = self.to_basis @ (least_squares + noise @ state.root.T / math.sqrt(n))


def _relaxed(last: Array, rng: np.random.Generator) -> Array:
    return _RELAXATION * last + math.sqrt(1 - _RELAXATION**2) * rng.standard_normal(last.shape)
