"""A regression's rows in every imputation, handed out for any stack without building it.

Rows with no imputed cell are encoded once and enter once. The others are encoded a chunk of
imputations at a time, and kept while they fit a memory budget.
"""

import collections
import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from pmi._errors import PmiError, counted, listing, warn
from pmi._linalg import dependent_columns, partners
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._encoder import Encoder
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._protocol import FitFailure, Part, Stack, each_imputation
from pmi.analyses._tall import pieces, rotated, triangle
from pmi.data._contents import Contents

_CHUNK_ROWS = 100_000
_CACHE_BYTES = 400_000_000
# A cache that holds less than this share of the chunks saves too little time for its memory.
_USEFUL_SHARE = 0.25
_SAME = 1e-7


@dataclass(frozen=True)
class Rows:
    """`x` is in the design's orthogonal coordinates. `y` has a column for each response level."""

    x: Array
    y: Array
    offset: Array
    weight: Array
    extra: Mapping[str, Array]

    def __getitem__(self, rows: slice | Array) -> "Rows":
        extra = {name: values[rows] for name, values in self.extra.items()}
        return Rows(self.x[rows], self.y[rows], self.offset[rows], self.weight[rows], extra)

    def pieces(self) -> Iterator["Rows"]:
        """The same rows, in parts small enough to stay in the processor's cache."""
        spans = pieces(*self.x.shape)
        return iter([self]) if len(spans) == 1 else (self[span] for span in spans)


@dataclass(frozen=True)
class ImputedColumn:
    """A unit more in one of its cells adds `x` and `y` to that row's.

    `rows` are sorted positions among the rows that vary, and `values` is (m, rows).
    """

    rows: Array
    values: Array
    x: Array
    y: float


type _Readers = dict[Encoder, Callable[[Sequence[int]], Array]]


class Design:
    """`extra` names further one-sided formulas, such as strata, to encode row by row.

    `x @ coefficients` is the linear predictor, and `basis @ coefficients` are the named ones.
    `basis` is upper triangular, and in the first imputation x'x is n times the identity.
    """

    def __init__(
        self,
        contents: Contents,
        sides: _formula.Sides,
        *,
        weights: str | None = None,
        extra: Mapping[str, str] | None = None,
    ) -> None:
        self.n, self.m, self.index = len(contents.table), contents.m, contents.table.index
        self.sides, self.weights, self.columns = sides, weights, column_labels(contents)
        self.response = Encoder.of_expression(contents, sides.response)
        self.predictors = Encoder(contents, sides.predictors)
        if single := self.predictors.single_levels:
            warn(
                f"{listing(single)} has only one level in these rows, so its effect cannot be "
                "estimated, and the model does not adjust for it. Remove it from the formula."
            )
        self.extra = {name: Encoder(contents, text) for name, text in (extra or {}).items()}
        self._weights = None if weights is None else Encoder.of_expression(contents, weights)
        self._split_off_offsets()

        encoders = [self.response, self.predictors, *self.extra.values()]
        encoders += [self._weights] if self._weights else []
        self._encoders = encoders
        imputed = np.any([encoder.variables.imputed_rows() for encoder in encoders], axis=0)
        self.varies = bool(imputed.any())
        rowwise = all(encoder.rowwise for encoder in encoders)
        imputed |= self.varies and not rowwise
        self._shared_rows, self._own_rows = np.flatnonzero(~imputed), np.flatnonzero(imputed)
        self._chunk_size = max(1, _CHUNK_ROWS // max(1, len(self._own_rows))) if rowwise else 1
        self._chunks: dict[int, Rows] = {}
        self._subspace: tuple[Array, Array] | None = None
        self.basis = self._rotation = self._orthogonalise()
        self.shared = self._encode(self._readers(self._shared_rows), range(1))
        self._own_readers = self._readers(self._own_rows)

    def parts(self) -> list[Part]:
        weights = self._weights.parts("weights") if self._weights else []
        return [*self.response.parts("response"), *self.predictors.parts("term"), *weights]

    def _split_off_offsets(self) -> None:
        is_offset = np.zeros(len(self.predictors.names), dtype=bool)
        for term, span in self.predictors.terms.items():
            if any(factor.expr.startswith("offset(") for factor in term.factors):
                if len(term.factors) > 1 or span.stop - span.start != 1:
                    raise PmiError(f"{term} is no offset. Add one number a row, as + offset(t).")
                is_offset[span] = True
        self._is_offset = is_offset
        self.names = tuple(itertools.compress(self.predictors.names, ~is_offset))

    def _raw_predictors(self, imputation: int) -> Array:
        matrix = self.predictors.encode(np.arange(self.n), [imputation])
        return matrix[:, ~self._is_offset] if self._is_offset.any() else matrix

    def _orthogonalise(self) -> Array:
        if self.n <= len(self.names):
            raise PmiError(
                f"{self.sides.predictors!r} has {counted(len(self.names), 'coefficient')} but "
                f"there are only {counted(self.n, 'row')}. Use fewer terms or levels."
            )
        root = triangle(self._raw_predictors(0)) / np.sqrt(self.n)
        if dependent_columns(root):
            each_imputation(self.m, self.check_rank, repr(self.sides.predictors))
        root *= np.sign(np.diag(root))[:, None]
        return linalg.solve_triangular(root, np.eye(len(root)))

    def check_rank(self, imputation: int) -> None:
        """Raise a `FitFailure` that names the term, if one is redundant in this imputation."""
        matrix = self._raw_predictors(imputation)
        for position in dependent_columns(matrix)[:1]:
            name, others = self.names[position], [self.names[j] for j in partners(matrix, position)]
            if not others:
                raise FitFailure(
                    f"{name!r} is zero in every row, as when a level or a pair of levels is "
                    "absent. Merge rare levels, or drop the term."
                )
            raise FitFailure(
                f"{name!r} is collinear with {listing(others)}. Drop one of these terms or, if a "
                "level is absent, merge rare levels. Bins need the same breaks in all imputations."
            )

    def _split(self, matrix: Array) -> tuple[Array, Array]:
        """x and the offset. It may overwrite `matrix`."""
        offset = np.broadcast_to(0.0, len(matrix))
        if self._is_offset.any():
            matrix, offset = matrix[:, ~self._is_offset], matrix[:, self._is_offset].sum(axis=1)
        x = rotated(matrix, self._rotation)
        if self._subspace is None:
            return x, offset
        return x @ self._subspace[0], offset + x @ self._subspace[1]

    def along(self, matrix: Array, shift: Array) -> "Design":
        """The design whose coefficients γ stand for `shift + matrix @ γ` of this one."""
        other = copy.copy(self)
        other._subspace, other._chunks = (matrix, shift), {}
        other.shared = other._encode(self._readers(self._shared_rows), range(1))
        other.names = tuple(f"free{j}" for j in range(matrix.shape[1]))
        other.basis = np.eye(matrix.shape[1])
        return other

    def encode_new(self, new: pd.DataFrame) -> tuple[Array, Array]:
        """x and the offset of rows that are not among the imputations."""
        return self._split(self.predictors.encode_new(new))

    def _readers(self, rows: Array) -> _Readers:
        return {encoder: encoder.reader(rows) for encoder in self._encoders}

    def _encode(self, readers: _Readers, imputations: range) -> Rows:
        x, offset = self._split(readers[self.predictors](imputations))
        weight = np.broadcast_to(1.0, len(x))
        if self._weights:
            given = readers[self._weights](imputations)
            if given.shape[1] != 1 or (given <= 0).any():
                raise PmiError(
                    f"The weights {self.weights!r} must be one positive number for each row. "
                    "To leave rows out, remove them from the table."
                )
            weight = given[:, 0]
        extra = {name: readers[encoder](imputations) for name, encoder in self.extra.items()}
        return Rows(x, readers[self.response](imputations), offset, weight, extra)

    def own(self, first: int, count: int = 1, *, keep: bool = True) -> Rows:
        """The rows that vary, for consecutive imputations within one chunk.

        A caller that sweeps the imputations only once does not `keep` them.
        """
        number, position = divmod(first, self._chunk_size)
        if number not in self._chunks:
            if self._chunks and not (keep and self._has_room()):
                self._chunks.popitem()  # The newest: a sweep over all then still hits the rest.
            start = number * self._chunk_size
            members = range(start, min(start + self._chunk_size, self.m))
            self._chunks[number] = self._encode(self._own_readers, members)
        size = len(self._own_rows)
        return self._chunks[number][position * size : (position + count) * size]

    def release(self) -> None:
        """Forget the rows that vary, if they are many. They are encoded again when asked for."""
        if len(self._own_rows) > _CHUNK_ROWS:
            self._chunks.clear()

    def _has_room(self) -> bool:
        each = 8 * len(self._own_rows) * (len(self.names) + 2 * len(self.response.names))
        held = len(self._chunks) * self._chunk_size * each
        return max(held, _USEFUL_SHARE * self.m * each) <= _CACHE_BYTES

    def imputed_columns(self) -> list[ImputedColumn] | None:
        """All that differs between imputations, if x and a one-column y are linear in it."""
        predictors, response = self.predictors.bare_cells(), self.response.bare_cells()
        others = self._weights or self.extra or self._subspace
        if predictors is None or response is None or others:
            return None
        places = np.full(self.n, -1)
        places[self._own_rows] = np.arange(len(self._own_rows))
        effects = np.eye(len(self._is_offset))[:, ~self._is_offset] @ self._rotation
        found = [(cells, effects[j], 0.0) for j, cells in predictors.items()]
        found += [(cells, np.zeros(len(self.names)), 1.0) for cells in response.values()]
        return [ImputedColumn(places[rows], values, x, y) for (rows, values), x, y in found]

    def blocks(self, stack: Stack) -> Iterator[tuple[float, Rows]]:
        """Rows with their shares: a sum over these is the average over the stack's tables."""
        shares = {i: count / len(stack) for i, count in collections.Counter(stack).items()}
        yield from ((1.0, rows) for rows in self.shared.pieces())
        yield from self.own_blocks(shares)

    def own_blocks(self, shares: Mapping[int, float]) -> Iterator[tuple[float, Rows]]:
        """The rows that vary in some imputations, with the share that each of those is given."""
        if not self.varies:
            return
        runs = itertools.groupby(
            enumerate(sorted(shares)),
            lambda e: (e[1] - e[0], e[1] // self._chunk_size, shares[e[1]]),
        )
        for (_, _, share), run in runs:
            members = [member for _, member in run]
            yield from ((share, rows) for rows in self.own(members[0], len(members)).pieces())

    def table(self, imputation: int) -> Rows:
        """One completed table, in its own row order."""
        if not self.varies:
            return self.shared
        shared, own = self.shared, self.own(imputation)

        def merged(of_shared: Array, of_own: Array) -> Array:
            whole = np.empty((self.n, *of_own.shape[1:]), order="F")
            whole[self._shared_rows], whole[self._own_rows] = of_shared, of_own
            return whole

        return Rows(
            merged(shared.x, own.x),
            merged(shared.y, own.y),
            merged(shared.offset, own.offset),
            merged(shared.weight, own.weight),
            {name: merged(shared.extra[name], own.extra[name]) for name in self.extra},
        )

    def project(self, target: Callable[[Rows], Array], imputation: int) -> Array:
        """x'target / n in one table: in the first, the coefficients of least squares."""
        parts = [target(rows) @ rows.x for _, rows in self.blocks((imputation,))]
        return np.sum(parts, axis=0) / self.n

    def check_same_response(self, other: "Design") -> None:
        same_text = self.sides.response == other.sides.response
        if not same_text and not all(
            np.array_equal(self.table(i).y, other.table(i).y) for i in range(self.m)
        ):
            raise PmiError(
                f"The models have different responses, {self.sides.response} and "
                f"{other.sides.response}, so they cannot be compared. Give both the same one."
            )

    def express(self, null: "Design") -> tuple[Array, Array] | None:
        """(A, b) with null.x = x A and null.offset = offset + x b in every imputation, if any."""
        mine, theirs = self.predictors.products, null.predictors.products
        whole = self._subspace is None and null._subspace is None
        if not (whole and mine and theirs and set(theirs) <= set(mine)):
            return self._regress(null)
        picked = np.eye(len(mine))[:, [mine.index(term) for term in theirs]]
        return linalg.solve_triangular(self.basis, picked @ null.basis), np.zeros(len(mine))

    def _regress(self, null: "Design") -> tuple[Array, Array] | None:
        """`express` by least squares, for terms that are not the same products of columns."""

        def pairs(imputation: int) -> Iterator[tuple[Array, Array]]:
            mine, theirs = self.table(imputation), null.table(imputation)
            for span in pieces(*mine.x.shape):
                shift = theirs.offset[span] - mine.offset[span]
                yield mine.x[span], np.column_stack([theirs.x[span], shift])

        # The first imputation's x is orthogonal, so the normal equations lose nothing.
        squares, cross = zip(*((x.T @ x, x.T @ wanted) for x, wanted in pairs(0)), strict=True)
        solution = np.linalg.solve(sum(squares), sum(cross))
        # The same columns by name are the same in every imputation; others must be looked at.
        by_name = set(null.predictors.names) <= set(self.predictors.names)
        by_name = by_name and self._is_offset.sum() == null._is_offset.sum()
        for i in range(1 if by_name or not (self.varies or null.varies) else self.m):
            norms = [
                np.linalg.norm([wanted - x @ solution, wanted], axis=1) for x, wanted in pairs(i)
            ]
            error, size = np.linalg.norm(norms, axis=0)
            if (error > _SAME * np.maximum(size, 1e-3)).any():
                return None
        return solution[:, :-1], solution[:, -1]

    def terms_along(self, direction: Array) -> list[str]:
        """The coefficients that a direction in the orthogonal coordinates mostly moves."""
        spreads = np.linalg.norm(np.linalg.inv(self.basis)[1:], axis=0)
        sizes = np.abs(self.basis @ direction) * spreads
        if not sizes.any():
            return list(self.names[:1])
        return [self.names[j] for j in np.flatnonzero(sizes > 0.2 * sizes.max())]
