"""Structures for a mean vector: each column's mean is fixed, or shared with a group of columns."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pmi._typing import Array
from pmi.analyses._multivariate._normal_covariances import scaled_inverse


class Mean:
    """mu = offset + design @ parameters. Columns are positions; those not mentioned are free."""

    def __init__(
        self,
        p: int,
        label: str,
        *,
        fixed: Mapping[int, float] | None = None,
        groups: Sequence[Sequence[int]] = (),
    ) -> None:
        self.label, self.offset, leaders = label, np.zeros(p), np.arange(p)
        for group in groups:
            leaders[list(group)] = min(group)
        for column, value in (fixed or {}).items():
            leaders[column], self.offset[column] = -1, value
        self.fixed = leaders < 0
        self.leaders = np.flatnonzero(leaders == np.arange(p))
        self.design = (leaders[:, None] == self.leaders).astype(float)
        self.size = len(self.leaders)

    def names(self, columns: Sequence[str]) -> tuple[str, ...]:
        groups = (itertools.compress(columns, members) for members in self.design.T)
        return tuple(f"mean[{', '.join(group)}]" for group in groups)

    def vector(self, parameters: Array) -> Array:
        return self.offset + self.design @ parameters

    def sizes(self, spreads: Array) -> Array:
        return spreads @ self.design / self.design.sum(axis=0)

    def nearest(self, target: Array, precision: Array) -> Array:
        """Generalised least squares."""
        first, weighted = target[self.leaders], self.design.T @ precision
        rest = target - self.vector(first)
        return first + scaled_inverse(weighted @ self.design) @ (weighted @ rest)

    def express(self, null: "Mean", order: Array) -> Array | None:
        """[A, b] with these parameters = A @ the null's + b, if the null lies inside."""
        wanted = np.column_stack([null.design, null.offset])[order]
        found = wanted[self.leaders]
        reached = self.design @ found
        reached[:, -1] += self.offset
        return found if np.allclose(reached, wanted, rtol=1e-14, atol=0) else None
