"""Hierarchical log-linear models for a contingency table, with a multinomial likelihood."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np

from pmi._errors import PmiError, listing
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._multivariate import _multinomial_fit
from pmi.analyses._multivariate._contingency import MAX_CELLS, ContingencyTable, too_many_cells
from pmi.analyses._protocol import (
    Analysis,
    BoundAnalysis,
    Derivatives,
    Embedding,
    Fit,
    FitFailure,
    IrregularEmbedding,
    LinearEmbedding,
    Part,
    Stack,
)
from pmi.data._columns import check_columns
from pmi.data._contents import Contents

_MAX_PARAMETERS = 1000
_MAX_DESIGN = 10_000_000

type _Axes = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class LogLinear(Analysis):
    """A log-linear model for the contingency table of some columns.

    Parameters
    ----------
    formula
        One-sided, as "a * b + c". An interaction brings its lower-order terms with it. Every
        value of a column, numeric or not, is a level.
    counts
        A column with the number of units in each row. Without it a row is one unit.
    columns
        Further columns of the table. One that is in no term has equally likely levels.

    Examples
    --------
    >>> import pandas as pd, pmi
    >>> cells = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv")})
    >>> tables = [cells.assign(n=n) for n in ([30, 10, 12, 28], [28, 12, 13, 27], [31, 9, 14, 26])]
    >>> imp = pmi.Imputations.from_frames(tables)
    >>> pmi.pool(imp, pmi.analyses.LogLinear("a * b", counts="n")).terms
    ('a[T.y]', 'b[T.v]', 'a[T.y]:b[T.v]')
    """

    formula: str
    _: dataclasses.KW_ONLY
    counts: Hashable | None = None
    columns: Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str) or not self._terms_text():
            raise PmiError(f"A log-linear formula is text like 'a * b + c', not {self.formula!r}.")
        if isinstance(self.columns, str) or not isinstance(self.columns, Iterable):
            raise PmiError(f"columns must be a list of names, such as ['a'], not {self.columns!r}.")
        object.__setattr__(self, "columns", tuple(self.columns))

    def _terms_text(self) -> str:
        return self.formula.strip().removeprefix("~").strip()

    def _sides(self, contents: Contents) -> _formula.Sides:
        known = [name for name in column_labels(contents) if name != str(self.counts)]
        terms = _read_terms(self._terms_text(), known)
        margins = _with_lower_terms({tuple(sorted(map(known.index, term))) for term in terms})
        text = " + ".join(":".join(f"`{known[j]}`" for j in margin) for margin in margins)
        return _formula.Sides("", text or "1")

    def _with_predictors(self, contents: Contents, predictors: str) -> "LogLinear":
        """Other terms, for the same table."""
        known = [name for name in column_labels(contents) if name != str(self.counts)]
        used = set(map(str, self.columns)).union(*_read_terms(self._terms_text(), known))
        return dataclasses.replace(self, formula=predictors, columns=sorted(used))

    def _bind(self, contents: Contents) -> BoundAnalysis:
        known, counts = column_labels(contents), None if self.counts is None else str(self.counts)
        check_columns([] if counts is None else [counts], known, "counts")
        check_columns(map(str, self.columns), known, "columns")
        terms = _read_terms(self._terms_text(), [name for name in known if name != counts], counts)
        used = set(map(str, self.columns)).union(*terms)
        if counts in used:
            raise PmiError(f"{counts!r} holds the counts, so it cannot also classify. Remove it.")
        check_columns(sorted(used), known, "The formula")
        if not used:
            raise PmiError(f"{self.formula!r} names no column. Give the table's in columns=.")
        # In the order of the data, so that every model of a table has its cells in one order.
        table = ContingencyTable(contents, [name for name in known if name in used], counts)
        margins = {tuple(sorted(map(table.columns.index, term))) for term in terms}
        return _BoundLogLinear(table, margins, f"~ {self._terms_text()} (log-linear)")


def _read_terms(text: str, columns: Sequence[str], counts: str | None = None) -> list[set[str]]:
    if any(token == "~" for token, _ in _formula.tokenise(text, columns)):
        raise PmiError(
            f"A log-linear formula has no response, but {text!r} has. Write it as 'a * b + c', "
            "and name a column of counts in counts=."
        )
    expanded = _formula.split(f"`` ~ {text}", columns).predictors
    tokens = {token.strip("`") for token, _ in _formula.tokenise(expanded, columns)}
    named = [name for name in columns if name in tokens]
    # Before parsing, which takes time in proportion to the cells of a saturated model.
    if 2 ** len(named) > MAX_CELLS and "-" not in tokens:
        raise too_many_cells(named, f"at least {2 ** len(named):,}")
    parsed = Terms(expanded, [*columns, *filter(None, [counts])])
    if not any(term == "1" for term in parsed.parsed):
        raise PmiError(f"{text!r} must be terms joined by '+', with the intercept left in.")
    by_alias = {alias: name for name, alias in parsed.aliases.items()}
    terms = [term.factors for term in parsed.parsed if term != "1"]
    for factor in itertools.chain(*terms):
        if factor.expr not in by_alias:
            raise PmiError(
                f"{parsed.restore(factor)} is not a column. A log-linear formula takes plain "
                "columns, each as levels: derive others with imp.assign."
            )
    return [{by_alias[factor.expr] for factor in factors} for factors in terms]


def _with_lower_terms(margins: Collection[_Axes]) -> list[_Axes]:
    terms, fresh = set(margins), set(margins)
    while fresh:
        fresh = {t[:j] + t[j + 1 :] for t in fresh for j in range(len(t))} - terms - {()}
        terms |= fresh
    return sorted(terms, key=lambda term: (len(term), term))


class _BoundLogLinear(BoundAnalysis):
    """A fit on the boundary has its log-likelihood, but NaN for estimates and covariance."""

    def __init__(self, table: ContingencyTable, margins: Collection[_Axes], label: str) -> None:
        super().__init__()
        self.table, self.label, self._terms = table, label, _with_lower_terms(margins)
        h = sum(math.prod(table.shape[a] - 1 for a in term) for term in self._terms)
        if h > (limit := min(_MAX_PARAMETERS, _MAX_DESIGN // table.size)):
            raise PmiError(
                f"{label} has {h:,} parameters, above the limit of {limit:,} for {table.size:,} "
                "cells. Drop high-order terms or merge levels; each numeric value is a level."
            )
        self._effects = [
            tuple(zip(term, codes, strict=True))
            for term in self._terms
            for codes in itertools.product(*(range(1, table.shape[a]) for a in term))
        ]
        grid = np.indices(table.shape).reshape(len(table.shape), -1)
        self._x = np.empty((table.size, h), order="F")
        for j, effect in enumerate(self._effects):
            self._x[:, j] = np.all([grid[a] == code for a, code in effect], axis=0)
        self.names = tuple(
            ":".join(f"{table.columns[a]}[T.{table.levels[a][code]}]" for a, code in effect)
            for effect in self._effects
        )
        self.reported, self.basis = h, np.eye(h)
        self.n, self.m, self.varies = table.n, len(table.counts), table.varies
        self.dfcom, self.exact_df = max(self.n - h, 1), math.inf
        references = table.describe(range(len(table.shape)), [0] * len(table.shape))
        self.notes = (f"Multinomial over {table.size:,} cells. The reference is {references}.",)
        self._faces: dict[bytes, Array] = {}
        self._strict = False

    def parts(self) -> list[Part]:
        """A margin of two columns is an association, which any imputer of both has."""
        margins = [tuple(self.table.columns[a] for a in term) for term in self._terms]
        alone = [Part("response", name, (name,)) for name in self.table.columns]
        return alone + [Part("term", ":".join(term), term) for term in margins if len(term) > 2]

    def _counts(self, stack: Stack) -> Array:
        return self.table.counts[list(stack)].mean(axis=0)

    def _margin(self, occupied: Array, term: _Axes) -> Array:
        others = tuple(set(range(len(self.table.shape))) - set(term))
        return np.asarray(occupied.reshape(self.table.shape).any(axis=others, keepdims=True))

    def _face(self, occupied: Array) -> Array:
        if (key := occupied.tobytes()) not in self._faces:
            candidates = np.ones(self.table.shape, dtype=bool)
            for term in self._terms:
                candidates &= self._margin(occupied, term)
            self._faces[key] = _multinomial_fit.facial_set(self._x, occupied, candidates.ravel())
        return self._faces[key]

    def _boundary(self, stack: Stack) -> str | None:
        """Why there is no finite estimate, if there is none."""
        occupied = self._counts(stack) > 0
        if (face := self._face(occupied)).all():
            return None
        for term in self._terms:
            for codes in np.argwhere(~self._margin(occupied, term))[:1]:
                return f"no unit has {self.table.describe(term, codes[list(term)])}"
        cell = np.unravel_index(face.argmin(), self.table.shape)
        where = self.table.describe(range(len(cell)), cell)
        return f"the empty cells force a fitted count of zero at {where}"

    def _maximise(self, stack: Stack) -> Fit:
        counts, h = self._counts(stack), len(self.names)
        if (face := self._face(counts > 0)).all():
            return _multinomial_fit.fit(self._x, counts)
        if self._strict:
            raise FitFailure(
                f"{self._boundary(stack)}, so some parameters have no finite estimate. Merge rare "
                "levels or drop the term; to test, use method='smi' or 'd4'."
            )
        value = _multinomial_fit.supremum(self._x, counts, face)
        return Fit(np.full(h, np.nan), np.broadcast_to(np.nan, (h, h)), value)

    def for_wald(self) -> BoundAnalysis:
        if not self.names:
            raise PmiError(f"{self.label} has nothing to estimate. Add a term.")
        if self._strict or self._first_boundary() is None:
            return self
        strict = copy.copy(self)
        strict._fits, strict._strict = {}, True
        return strict

    def _first_boundary(self) -> str | None:
        """If every imputation has a finite estimate, so has every stack of them."""
        for i in range(self.m):
            try:
                if cause := self._boundary((i,)):
                    return f"in imputation {i + 1} {cause}"
            except FitFailure as failure:
                raise PmiError(f"{self.label} cannot be fitted: {failure}") from None
        return None

    def _check_finite(self, parameters: Array) -> None:
        if np.isnan(parameters).any() and (cause := self._first_boundary()):
            raise PmiError(
                f"This method needs finite estimates of {self.label}, but {cause}. "
                "Merge rare levels, or test with method='smi' or 'd4'."
            )

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        self._check_finite(parameters)
        return _multinomial_fit.derivatives(self._x, self._counts(stack), parameters)

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        """A row for each unit: with `counts`, a row of the data is repeated that many times."""
        self._check_finite(parameters)
        expected = np.exp(_multinomial_fit.log_probabilities(self._x, parameters)) @ self._x
        return self._x[self.table.cells_of_units(imputation)] - expected

    def check_comparable(self, other: BoundAnalysis) -> None:
        if not isinstance(other, _BoundLogLinear):
            raise PmiError(
                f"{self.label} and {other.label} are different kinds of model, so their "
                "likelihoods cannot be compared. Make both LogLinear."
            )
        if unshared := sorted(set(self.table.columns) ^ set(other.table.columns)):
            raise PmiError(
                f"The models are of different tables: only one has {listing(unshared)}. Add each "
                "to the other's formula, where as a main effect it is independent of the rest, or "
                "to its columns=, which makes its levels equally likely."
            )
        if self.table.counts_column != other.table.counts_column:
            raise PmiError("The models have different counts. Give both the same counts=.")

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, _BoundLogLinear)
        if not set(null._terms) <= set(self._terms):
            return None
        if cause := self._first_boundary():
            return IrregularEmbedding(
                f"{self.label} has its maximum on the boundary: {cause}. Likelihood ratios are "
                "still defined, but their df are not reduced for empty cells and the p-value is "
                "rough; merging rare levels avoids this."
            )
        positions = [self._effects.index(effect) for effect in null._effects]
        return LinearEmbedding(self.basis[:, positions], np.zeros(len(self.names)))
