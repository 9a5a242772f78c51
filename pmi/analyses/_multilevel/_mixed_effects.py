"""The random effects' design, and the layout of their covariance G."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from pmi._errors import PmiError, listing
from pmi._linalg import dependent_columns, partners
from pmi._typing import Array
from pmi.analyses._formulas._design import Design, Rows
from pmi.analyses._multilevel._mixed_formula import RandomTerm
from pmi.analyses._protocol import FitFailure, each_imputation

_SAME = 1e-7


class Effects:
    """G is block diagonal. Within a block, z is orthogonal in the first imputation.

    G is the sum of its free entries times their `patterns`, and `basis` maps those to `names`.
    """

    def __init__(self, design: Design, terms: list[RandomTerm]) -> None:
        self._design = design
        self._columns = [name for encoder in design.extra.values() for name in encoder.names]
        sizes = [size for i, term in enumerate(terms) for size in self._block_sizes(str(i), term)]
        edges = itertools.pairwise([0, *itertools.accumulate(sizes)])
        self.blocks = [range(*pair) for pair in edges]
        pairs = [(a, a) for a in range(sum(sizes))]
        pairs += [(a, b) for block in self.blocks for b in block for a in range(block.start, b)]
        self._rows, self._cols = np.transpose(pairs)
        self.patterns = np.zeros((len(pairs), sum(sizes), sum(sizes)))
        for pattern, (a, b) in zip(self.patterns, pairs, strict=True):
            pattern[a, b] = pattern[b, a] = 1
        self.names = tuple(self._name(a, b, terms[0].group) for a, b in pairs)

        first = self._raw(design.table(0))
        if dependent_columns(first):
            each_imputation(design.m, self.check_rank, " + ".join(map(str, terms)))
        roots = [np.linalg.qr(first[:, block], mode="r") for block in self.blocks]
        self._rotation = np.linalg.inv(linalg.block_diag(*roots)) * np.sqrt(design.n)
        self.basis = self.entries(self._rotation @ self.patterns @ self._rotation.T).T

    def _block_sizes(self, key: str, term: RandomTerm) -> list[int]:
        encoder = self._design.extra[key]
        if not encoder.names or any(name.startswith("offset(") for name in encoder.names):
            raise PmiError(f"{term} must hold effects, and no offset. Write it as (1 + x | g).")
        if term.correlated:
            return [len(encoder.names)]
        if encoder.levels() is not None:
            raise PmiError(
                f"{term} has a categorical effect, for which '||' is ambiguous. Use '|', or give "
                "each level a column of zeros and ones."
            )
        return [span.stop - span.start for span in encoder.terms.values()]

    def _name(self, a: int, b: int, group: str) -> str:
        if a == b:
            return f"var({self._columns[a]} | {group})"
        return f"cov({self._columns[a]}, {self._columns[b]} | {group})"

    def _raw(self, rows: Rows) -> Array:
        return np.hstack(list(rows.extra.values()))

    def z(self, rows: Rows) -> Array:
        return self._raw(rows) @ self._rotation

    def check_rank(self, imputation: int) -> None:
        raw = self._raw(self._design.table(imputation))
        for position in dependent_columns(raw)[:1]:
            others = [self._columns[j] for j in partners(raw, position)]
            found = f"collinear with {listing(others)}" if others else "zero in every row"
            raise FitFailure(
                f"the random effect {self._columns[position]!r} is {found}. Drop it. A term has "
                "an intercept unless it is written as (0 + x | g)."
            )

    def matrix(self, entries: Array) -> Array:
        return np.tensordot(entries, self.patterns, 1)

    def entries(self, matrices: Array) -> Array:
        return matrices[..., self._rows, self._cols]

    def is_covariance(self, entries: Array) -> bool:
        matrix = self.matrix(entries)
        return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-12 * np.abs(matrix).max())

    def map_eigenvalues(self, entries: Array, change: Callable[[Array], Array]) -> Array:
        matrix = self.matrix(entries)
        parts = [np.linalg.eigh(matrix[np.ix_(block, block)]) for block in self.blocks]
        blocks = [axes * change(values) @ axes.T for values, axes in parts]
        return self.entries(linalg.block_diag(*blocks))

    def express(self, null: "Effects") -> Array | None:
        """The matrix that maps the null's entries of G to these, if it is a special case."""
        mine, theirs = self._design, null._design
        solution = np.linalg.lstsq(self.z(mine.table(0)), null.z(theirs.table(0)))[0]
        by_name = set(null._columns) <= set(self._columns)
        for i in range(1 if by_name else mine.m):
            error = null.z(theirs.table(i)) - self.z(mine.table(i)) @ solution
            if np.sqrt(np.mean(error**2)) > _SAME:
                return None
        images = solution @ null.patterns @ solution.T
        entries = self.entries(images)
        if np.abs(self.matrix(entries) - images).max() > _SAME * np.abs(images).max():
            return None
        return entries.T
