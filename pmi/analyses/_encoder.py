"""One side of a formula as a numeric matrix, with levels, knots and centring fixed once."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pmi._errors import PmiError, counted, listing
from pmi._typing import Array
from pmi.analyses import _expressions, _formula
from pmi.analyses._expressions import CONTEXT, Reading
from pmi.analyses._variables import Variables, column_labels
from pmi.data._columns import describe_rows
from pmi.data._contents import Contents

# More levels than this come from a measurement or an id, and would exhaust the memory.
_MAX_LEVELS = 2000


class Encoder:
    def __init__(self, contents: Contents, text: str) -> None:
        self._contents, self._text = contents, text
        formula = self._parse()
        known = column_labels(contents)
        self._readings = {
            factor: _read(factor, known) for term in formula for factor in term.factors
        }
        readings = self._readings.values()
        self.columns = tuple(dict.fromkeys(name for r in readings for name in r.columns))
        as_levels = set(self.columns).difference(*(r.computed for r in readings))
        self.variables = Variables(contents, self.columns, as_levels)
        self.rowwise = all(reading.rowwise for reading in readings)
        self._spec = self._learn(formula)
        self.names: tuple[str, ...] = tuple(self._spec.column_names)
        self.terms: dict[Term, slice] = dict(self._spec.term_slices)

    @classmethod
    def of_expression(cls, contents: Contents, text: str) -> Self:
        """One column or expression, with no intercept: a categorical has a column a level."""
        if not isinstance(text, str):
            raise PmiError(f"Expected the name of a column, not a {type(text).__name__}.")
        return cls(contents, f"0 + {_formula.expression(text, column_labels(contents))}")

    def levels(self) -> list[Any] | None:
        """The levels of a formula's one categorical factor, such as a response."""
        found = [state.get("categories") for _, state in self._spec.encoder_state.values()]
        return next((levels for levels in found if levels is not None), None)

    def encode(self, rows: Array, imputations: Sequence[int]) -> Array:
        """The given rows in each imputation in turn. Unless `rowwise`, all rows of just one."""
        frame = self.variables.frame(rows, imputations)
        if frame.shape[0] == 0:
            return np.empty((0, len(self.names)))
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

    def _matrix(self, frame: pd.DataFrame) -> Array:
        with self._evaluating():
            return np.asarray(self._spec.get_model_matrix(frame, context=CONTEXT), dtype=float)

    def _parse(self) -> SimpleFormula:
        try:
            formula = Formula(self._text)
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).partition("\n")[0]
            raise PmiError(
                f"Cannot read {self._text!r} in the formula: {reason} "
                "Put a name that holds spaces or symbols between backticks."
            ) from error
        if not isinstance(formula, SimpleFormula):
            raise PmiError(f"{self._text!r} has several parts. Join the terms with '+'.")
        return formula

    def _learn(self, formula: SimpleFormula) -> ModelSpec:
        """Take each state from all the imputations, so that no one of them is special."""
        rows, everything = np.arange(len(self._contents.table)), range(self._contents.m)
        transforms: dict[str, Any] = {}
        encoders: dict[str, Any] = {}
        for factor, reading in self._readings.items():
            imputed = self.variables.imputed_rows(reading.columns).any()
            if reading.learns:
                stack = self.variables.frame(rows, everything if imputed else [0], reading.columns)
                if not reading.computed:
                    stack = stack.drop_duplicates()
                    _check_levels(factor, len(stack))
                spec = self._materialise(SimpleFormula([Term([factor])]), stack, {}, {})
                self._refuse_missing_levels(factor, spec, stack)
                transforms |= spec.transform_state
                encoders |= spec.encoder_state
        sample = self.variables.frame(rows[:2] if self.rowwise else rows, [0])
        for name, column in sample.items():
            if isinstance(column.dtype, pd.CategoricalDtype) and name in self._readings:
                _check_levels(name, len(column.cat.categories))
        return self._materialise(formula, sample, transforms, encoders)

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
        with self._evaluating():
            return spec.get_model_matrix(frame, context=CONTEXT).model_spec

    def _refuse_missing_levels(self, factor: Factor, spec: ModelSpec, stack: pd.DataFrame) -> None:
        """A missing category would be encoded as a row of zeros, which no later check sees."""
        if spec.encoder_state[factor.expr][0] is Factor.Kind.CATEGORICAL:
            with self._evaluating():
                spec.update(na_action="raise").get_model_matrix(stack, context=CONTEXT)

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            reason = str(error).partition("\n")[0]
            raise PmiError(
                f"Cannot evaluate {self._text.removeprefix('0 + ')!r}: {reason} "
                "Check the columns' types, or compute the term with imp.assign."
            ) from error

    def _undefined(
        self, matrix: Array, frame: pd.DataFrame, rows: Array, imputations: Sequence[int]
    ) -> PmiError:
        bad = ~np.isfinite(matrix)
        term, span = next((t, s) for t, s in self.terms.items() if bad[:, s].any())
        names = list(dict.fromkeys(n for f in term.factors for n in self._readings[f].columns))
        positions = np.flatnonzero(bad[:, span].any(axis=1))
        imputed = self.variables.imputed_rows(names)[rows[positions % len(rows)]]
        cells = []
        for position, is_imputed in zip(positions[:3], imputed, strict=False):
            which, row = divmod(position, len(rows))
            values = ", ".join(f"{name} = {_short(frame[name].iloc[position])}" for name in names)
            where = f" of imputation {imputations[which] + 1}" if is_imputed else ""
            cells.append(
                f"{values} at index {listing([self._contents.table.index[rows[row]]])}{where}"
            )
        remedy = (
            "The imputer does not know this range: impute the transformed column instead."
            if imputed.all()
            else "Correct those values, or use a transform that is defined for them."
        )
        return PmiError(
            f"{term} is undefined or infinite in at least {counted(len(positions), 'cell')}, such "
            f"as {'; '.join(cells)}. No row is dropped. {remedy}"
        )


def _read(factor: Factor, columns: dict[str, Any]) -> Reading:
    if factor.eval_method is Factor.EvalMethod.PYTHON:
        return _expressions.read(factor.expr, columns)
    names = (factor.expr,) if factor.eval_method is Factor.EvalMethod.LOOKUP else ()
    if names and factor.expr not in columns:
        raise _expressions.unknown_column(factor.expr, columns)
    return Reading(names, frozenset(names), rowwise=True, learns=False)


def _check_levels(name: object, count: int) -> None:
    if count > _MAX_LEVELS:
        raise PmiError(
            f"{name} has {count:,} levels, above the limit of {_MAX_LEVELS:,}. "
            "If it is a measurement use it as a number; if it is an id, leave it out."
        )


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
