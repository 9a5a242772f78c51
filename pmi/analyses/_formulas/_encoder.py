"""One side of a formula as a numeric matrix, with levels, knots and centring fixed once."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pmi._errors import PmiError, counted, listing
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._coding import check_coding
from pmi.analyses._formulas._expressions import CONTEXT
from pmi.analyses._formulas._products import Products
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._formulas._variables import Variables, column_labels, logical_columns
from pmi.analyses._protocol import Part
from pmi.data._columns import describe_rows
from pmi.data._contents import Contents

# More levels than this come from a measurement or an id, and would exhaust the memory.
_MAX_LEVELS = 2000


class Encoder:
    """With `as_numbers`, a condition is one column of 0 and 1 and not a factor."""

    def __init__(self, contents: Contents, text: str, *, as_numbers: bool = False) -> None:
        self._contents, self._text = contents, text.removeprefix("0 + ")
        logical = None if as_numbers else logical_columns(contents)
        self._terms = Terms(text, column_labels(contents), logical)
        self._readings = self._terms.readings
        readings = self._readings.values()
        self.columns = tuple(dict.fromkeys(name for r in readings for name in r.columns))
        as_levels = set(self.columns).difference(*(r.computed for r in readings))
        self.variables = Variables(contents, self.columns, as_levels)
        self.rowwise = all(reading.rowwise for reading in readings)
        self._compared = [self.of_expression(contents, e) for r in readings for e in r.compared]
        self._full_text, self._as_numbers = text, as_numbers
        self.single_levels: list[str] = []
        """The categorical factors that have just one level."""

        self.products = self._plain_products()
        if self.products is None:
            self.names = tuple(self._terms.restore(name) for name in self._spec.column_names)
            self.terms: dict[Term, slice] = dict(self._spec.term_slices)
        else:
            self.terms = {term: slice(j, j + 1) for j, term in enumerate(self._terms.formula)}
            self.names = tuple(
                "Intercept" if t == "1" else self._terms.restore(t) for t in self.terms
            )

    @functools.cached_property
    def _spec(self) -> ModelSpec:
        if (reference := self._contents.reference) is None:
            return self._learn(self._terms.formula)
        return Encoder(reference, self._full_text, as_numbers=self._as_numbers)._spec

    @classmethod
    def of_expression(cls, contents: Contents, text: str) -> Self:
        """One column or expression, with no intercept: a categorical has a column a level."""
        if not isinstance(text, str):
            raise PmiError(f"Expected the name of a column, not a {type(text).__name__}.")
        term = _formula.expression(text, column_labels(contents))
        return cls(contents, f"0 + {term}", as_numbers=True)

    def levels(self) -> list[Any] | None:
        """The levels of a formula's one categorical factor, such as a response."""
        if self.products is not None:
            return None
        found = [state.get("categories") for _, state in self._spec.encoder_state.values()]
        return next((levels for levels in found if levels is not None), None)

    def columns_of(self, term: Term) -> tuple[str, ...]:
        readings = [self._readings[factor] for factor in term.factors if factor in self._readings]
        return tuple(name for reading in readings for name in reading.columns)

    def bare_cells(self) -> dict[int, tuple[Array, Array]] | None:
        """`Variables.cells` by position, if every term that varies is a numeric column as it is."""
        found = {}
        for term, span in self.terms.items():
            names = self.columns_of(term)
            if not any(map(self.variables.is_imputed, names)):
                continue
            bare = [factor.expr for factor in term.factors] == [self._terms.aliases[names[0]]]
            if not bare or (cells := self.variables.cells(names[0])) is None:
                return None
            found[span.start] = cells
        return found

    def parts(self, role: Any) -> list[Part]:
        """One for each term that reads a column."""
        parts, plain = [], set(self._terms.aliases.values())
        for term, span in self.terms.items():
            columns, is_plain = self.columns_of(term), all(f.expr in plain for f in term.factors)
            values = None if is_plain else functools.partial(self._first, span)
            if columns:
                text = self._terms.restore(term)
                parts.append(Part(role, text, columns, values, self.names[span]))
        return parts

    def _first(self, span: slice, rows: Array) -> Array:
        if self.rowwise:
            return self.encode(rows, [0])[:, span]
        return self.encode(np.arange(len(self._contents.table)), [0])[rows, span]

    def encode(self, rows: Array, imputations: Sequence[int]) -> Array:
        """The given rows in each imputation in turn. Unless `rowwise`, all rows of just one."""
        return self.reader(rows)(imputations)

    def reader(self, rows: Array) -> Callable[[Sequence[int]], Array]:
        """`encode` for rows that are wanted in many imputations. No row may be repeated."""
        plain = None if self.products is None else self.variables.products(self.products, rows)
        return functools.partial(self._read, rows, plain)

    def _read(self, rows: Array, plain: Products | None, imputations: Sequence[int]) -> Array:
        if len(rows) == 0:
            return np.empty((0, len(self.names)))
        if plain is not None:
            matrix = plain.matrix(imputations)
            if np.isfinite(matrix).all():
                return matrix
        frame = self.variables.frame(rows, imputations)
        for operand in self._compared:
            operand.encode(rows, imputations)
        matrix = self._matrix(frame)
        if not np.isfinite(matrix).all():
            raise self._undefined(matrix, frame, rows, imputations)
        return matrix

    def encode_new(self, new: pd.DataFrame) -> Array:
        """Rows that are not among the imputations."""
        if not self.rowwise:
            raise PmiError(
                f"A term of {self._text!r} depends on the whole table, so it has no meaning for "
                "new rows. Use center() or scale(), or write in the constant."
            )
        matrix = self._matrix(self.variables.conform(new))
        if len(bad := np.flatnonzero(~np.isfinite(matrix).all(axis=1))):
            raise PmiError(
                f"{self._text!r} is undefined in {describe_rows(new.index, bad)} of the new "
                "table. Correct or remove them."
            )
        return matrix

    def _plain_products(self) -> list[tuple[str, ...]] | None:
        """Each term's columns, if all terms are products of numbers: those need no formulaic."""
        plain = {
            self._terms.aliases[name] for name in self.columns if self.variables.is_float(name)
        }
        if not all(factor.expr in plain for factor in self._readings):
            return None
        return [
            tuple(self._readings[f].columns[0] for f in term.factors if f.expr != "1")
            for term in self._terms.formula
        ]

    def _matrix(self, frame: pd.DataFrame) -> Array:
        """A copy, since formulaic may hand back the table's own memory."""
        return np.array(self._evaluate(self._spec, frame), dtype=float, order="F")

    def _learn(self, formula: SimpleFormula) -> ModelSpec:
        """Take each state from all the imputations, so that no one of them is special."""
        rows, everything = np.arange(len(self._contents.table)), range(self._contents.m)
        transforms: dict[str, Any] = {}
        encoders: dict[str, Any] = {}
        for factor, reading in self._readings.items():
            if reading.learns:
                imputed = self.variables.imputed_rows(reading.columns).any()
                stack = self.variables.frame(rows, everything if imputed else [0], reading.columns)
                if not reading.computed:
                    stack = stack.drop_duplicates()
                    _check_levels(self._terms.restore(factor), len(stack))
                spec = self._learn_factor(factor, stack, len(everything) if imputed else 1)
                transforms |= spec.transform_state
                encoders |= spec.encoder_state
        sample = self.variables.frame(rows[:2] if self.rowwise else rows, [0])
        levels = {factor.expr: 2 for factor, r in self._readings.items() if r.logical}
        for name, column in sample.items():
            alias = self._terms.aliases[name]
            if isinstance(column.dtype, pd.CategoricalDtype) and alias in self._readings:
                levels[alias] = len(column.cat.categories)
                _check_levels(name, levels[alias])
        levels |= {k: len(s["categories"]) for k, (_, s) in encoders.items() if "categories" in s}
        products = [tuple(f.expr for f in term.factors if f.expr != "1") for term in formula]
        check_coding(products, levels, self._terms.restore)
        self.single_levels = [self._terms.restore(k) for k, count in levels.items() if count == 1]
        return self._materialise(formula, sample, transforms, encoders)

    def _learn_factor(self, factor: Factor, stack: pd.DataFrame, tables: int) -> ModelSpec:
        """scale() and poly() get the spread and the length of one of the stacked `tables`."""
        alone = SimpleFormula([Term([factor])])
        spec = self._materialise(alone, stack, {}, {})
        states = spec.transform_state.items()
        lost_df = {
            key: {"ddof": tables * state["ddof"]} for key, state in states if "ddof" in state
        }
        if lost_df and tables > 1:
            spec = self._materialise(alone, stack, lost_df, {})
        self._refuse_missing_levels(factor, spec, stack)
        for state in spec.transform_state.values():
            if "norms2" in state:
                state["norms2"] = {k: square / tables for k, square in state["norms2"].items()}
        return spec

    def _materialise(
        self, formula: Any, frame: pd.DataFrame, transforms: Any, encoders: Any
    ) -> ModelSpec:
        spec = ModelSpec(
            formula=formula,
            output="numpy",
            na_action="ignore",
            transform_state=transforms,
            encoder_state=encoders,
        )
        return self._evaluate(spec, frame).model_spec

    def _refuse_missing_levels(self, factor: Factor, spec: ModelSpec, stack: pd.DataFrame) -> None:
        """A missing category would be encoded as a row of zeros, which no later check sees."""
        if spec.encoder_state[factor.expr][0] is Factor.Kind.CATEGORICAL:
            self._evaluate(spec.update(na_action="raise"), stack)

    def _evaluate(self, spec: ModelSpec, frame: pd.DataFrame) -> Any:
        frame = frame.set_axis([self._terms.aliases[name] for name in frame], axis=1)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                materializer = spec.get_materializer(frame, context=CONTEXT)
                matrix = materializer.get_model_matrix(spec)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            reason = self._terms.restore(str(error).partition("\n")[0])
            raise PmiError(
                f"Cannot evaluate {self._text!r}: {reason} "
                "Check the columns' types, or compute the term with imp.assign."
            ) from error
        # formulaic leaves its columns in reference cycles, which Python frees only now and then.
        vars(materializer.layered_context).clear()
        vars(materializer).clear()
        return matrix

    def _undefined(
        self, matrix: Array, frame: pd.DataFrame, rows: Array, imputations: Sequence[int]
    ) -> PmiError:
        bad = ~np.isfinite(matrix)
        term, span = next((t, s) for t, s in self.terms.items() if bad[:, s].any())
        names = list(dict.fromkeys(self.columns_of(term)))
        positions = np.flatnonzero(bad[:, span].any(axis=1))
        imputed = self.variables.imputed_rows(names)[rows[positions % len(rows)]]
        cells = []
        for position, is_imputed in zip(positions[:3], imputed, strict=False):
            which, row = divmod(position, len(rows))
            values = ", ".join(f"{name} = {_short(frame[name].iloc[position])}" for name in names)
            where = f" of imputation {imputations[which] + 1}" if is_imputed else ""
            label = listing([self._contents.table.index[rows[row]]])
            cells.append(f"{values} at index {label}{where}")
        remedy = (
            "The imputer does not know this range: impute the transformed column instead."
            if imputed.all()
            else "Correct those values, or use a transform that is defined for them."
        )
        return PmiError(
            f"{self._terms.restore(term)} is undefined or infinite in at least "
            f"{counted(len(positions), 'cell')}, such as {'; '.join(cells)}. "
            f"No row is dropped. {remedy}"
        )


def _check_levels(name: object, count: int) -> None:
    if count > _MAX_LEVELS:
        raise PmiError(
            f"{name} has {count:,} levels, above the limit of {_MAX_LEVELS:,}. "
            "If it is a measurement use it as a number; if it is an id, leave it out."
        )


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
