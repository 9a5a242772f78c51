"""Read the options `derived`, `applies` and `censored` against a table."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._linalg import logistic_coefficients
from pmi._typing import Array
from pmi.data._columns import check_columns, describe_rows, is_logical, is_numeric
from pmi.imputers._detection._evidence import Observed, roundings
from pmi.imputers._detection._linear import roundest
from pmi.imputers._logic._deduction import Deduction, holds
from pmi.imputers._logic._logic import Blanks, Censoring, Logic, Skip, Step, in_order
from pmi.imputers._logic._relations import Linear, Relation, is_missing
from pmi.imputers._logic._rules import Rule, read_expression
from pmi.imputers._plan._formula_terms import as_array
from pmi.imputers._plan._predictors import design
from pmi.imputers._planning._choices import linear_predictors
from pmi.imputers._planning._roles import is_modelled

_TRIAL_ROWS = 200
_FEWEST_TELLING_ROWS = 5


def read_logic(
    table: pd.DataFrame,
    derived: Mapping[Hashable, Any] | None,
    applies: Mapping[Hashable, Any] | None,
    censored: Mapping[Hashable, Any] | None,
) -> tuple[pd.DataFrame, Logic]:
    """Return the table, with any derived column or stated level that it lacks, and its logic."""
    for option, given, example in (
        ("derived", derived, "{'bmi': 'kg / m**2'}"),
        ("applies", applies, "{'cigs': \"smoker == 'yes'\"}"),
        ("censored", censored, "{'crp': (0, 'limit')}"),
    ):
        if not isinstance(given, Mapping | None):
            raise PmiError(f"{option} must be a dict by column, as in {option}={example}.")
    derived, applies, censored = derived or {}, applies or {}, censored or {}
    if both := [name for name in derived if name in applies or name in censored]:
        raise PmiError(
            f"{listing(both)} is derived, and so follows its sources. Give applies= or censored= "
            "for those."
        )
    if not (derived or applies or censored):
        return table, Logic()
    table, relations = _with_derived(table, derived)
    steps = in_order([*relations, *conditions(table, applies)])
    logic = Logic(steps=steps, censored=tuple(_censorings(table, censored)))
    for skip in logic.skips:
        column = table[skip.column]
        if skip.otherwise not in (None, *getattr(column.dtype, "categories", [skip.otherwise])):
            table[skip.column] = column.cat.add_categories([skip.otherwise])
    return table, logic


def _with_derived(
    table: pd.DataFrame, derived: Mapping[Hashable, Any]
) -> tuple[pd.DataFrame, list[Relation]]:
    """Return the table with any derived column that it lacks, and the declared relations."""
    table, relations = table.copy(deep=False), []
    for name, given in derived.items():
        rule = read_rule(name, given, table, "derived")
        if name in table and table[name].notna().any():
            rule = dataclasses.replace(rule, is_number=is_numeric(table[name]))
            relations.append(_as_observed(_simplified(rule, table), table))
        else:
            relations.append(relation := _simplified(rule, table))
            values = relation.value({source: as_array(table[source]) for source in rule.sources})
            tried = pd.Series(relation.value(_trial_values(relation, table))).dropna()
            dtype = "boolean" if is_logical(tried) else tried.infer_objects().dtype
            table[name] = pd.Series(values, table.index).astype(dtype)
    return table, relations


def _trial(table: pd.DataFrame) -> pd.DataFrame:
    """Return rows of observed values, in combinations that the table need not have."""
    rng, columns = np.random.default_rng(0), {}
    for name, column in table.items():
        observed = column.dropna() if column.notna().any() else column
        columns[name] = observed.iloc[rng.integers(len(observed), size=_TRIAL_ROWS)].reset_index(
            drop=True
        )
    return pd.DataFrame(columns)


def read_rule(name: Hashable, given: object, table: pd.DataFrame, option: str) -> Rule:
    if isinstance(given, pd.Series) and given.name in table and given.equals(table[given.name]):
        given = str(given.name)
    if isinstance(given, str):
        labels = {str(label): label for label in table}
        (reading,) = read_expression(given, list(labels)).readings.values()
        rule = Rule(column=name, sources=tuple(labels[n] for n in reading.columns), text=given)
    elif callable(given):
        sources = _columns_read(given, _trial(table.drop(columns=name, errors="ignore")), name)
        text = f"a function of {listing(sources)}"
        rule = Rule(column=name, sources=sources, text=text, is_function=True, function=given)
    else:
        raise PmiError(
            f"{option} gives {name!r} a {type(given).__name__}. Give an expression in the "
            "table's columns, as text, or a function of the table."
        )
    logical = tuple(source for source in rule.sources if is_logical(table[source]))
    rule = dataclasses.replace(rule, logical=logical, is_number=False)
    tried = pd.Series(rule.value(_trial_values(rule, table)))
    return dataclasses.replace(rule, is_number=is_numeric(tried))


def _trial_values(rule: Relation, table: pd.DataFrame) -> dict[Hashable, Any]:
    return {name: as_array(column) for name, column in _trial(table[list(rule.sources)]).items()}


def _columns_read(
    function: Callable[[pd.DataFrame], Any], trial: pd.DataFrame, name: Hashable
) -> tuple[Hashable, ...]:
    """Return the columns without which a function fails, or gives something else."""

    def result(table: pd.DataFrame) -> pd.Series | Exception:
        try:
            with np.errstate(all="ignore"):
                return pd.Series(np.asarray(function(table.copy()), dtype=object), table.index)
        except Exception as error:
            return error

    if isinstance(whole := result(trial), Exception):
        raise PmiError(
            f"The function for {name!r} failed with {type(whole).__name__}: {whole}. It gets the "
            "table without that column, and must return a value for each row."
        ) from whole
    if not whole[::3].equals(result(trial[::3])):
        raise PmiError(
            f"The function for {name!r} must give each row a value from that row alone. Compute "
            "it after imputing instead, with imp.assign."
        )
    kept = trial
    for column in trial:
        kept = fewer if whole.equals(result(fewer := kept.drop(columns=[column]))) else kept
    if not len(kept.columns):
        raise PmiError(f"The function for {name!r} reads no column of the table that it is given.")
    return tuple(kept)


def _simplified(rule: Rule, table: pd.DataFrame) -> Relation:
    """Return a rule as a linear identity if it is one, and otherwise say whether it is smooth."""
    values = _trial_values(rule, table)
    numbers = [name for name in rule.sources if values[name].dtype.kind == "f"]
    if not rule.is_number or not numbers:
        return rule
    y = rule.value(values)
    shifted = [rule.value(values | {name: values[name] * (1 + 1e-7) + 1e-9}) for name in numbers]
    is_smooth = any(
        np.mean(np.abs(moved - y) > 0) > 0.2
        and np.nanmedian(np.abs(moved - y)) < 1e-3 * np.nanstd(y)
        for moved in shifted
    )
    if is_smooth and len(numbers) == len(rule.sources) and np.isfinite(y).all():
        x = np.column_stack([np.ones(len(y)), *values.values()])
        fitted, _, rank, _ = np.linalg.lstsq(x, y)
        if rank == x.shape[1] and np.abs(y - x @ fitted).max() < 1e-9 * np.abs(y).max():
            intercept, *coef = (_tidy(value, np.abs(y).max()) for value in fitted)
            if all(coef):
                return Linear(
                    column=rule.column,
                    sources=rule.sources,
                    coef=tuple(coef),
                    intercept=intercept,
                    text="" if rule.is_function else rule.text,
                )
    return dataclasses.replace(rule, smooth=is_smooth)


def _tidy(value: float, size: float) -> float:
    """Remove the noise of floating point from a fitted coefficient."""
    if abs(value) < 1e-13 * size:
        return 0.0
    return roundest(value) if math.isclose(roundest(value), value, rel_tol=1e-9) else float(value)


def _as_observed(relation: Relation, table: pd.DataFrame) -> Relation:
    """Return a declared relation with the rounding that its observed rows show."""
    observed = Observed(
        table[[relation.column, *(n for n in relation.sources if n != relation.column)]]
    )
    choices = list(roundings(relation, observed)) if relation.is_number else [relation]
    breaches = [np.flatnonzero(one.gap(observed.values)) for one in choices]
    best = int(np.argmin([len(rows) for rows in breaches]))
    known = len(observed.together(relation.column, *relation.sources))
    if len(rows := breaches[best]):
        message = f"{relation} does not hold in {describe_rows(table.index, rows)}"
        if 2 * len(rows) > known:
            raise PmiError(f"{message}, of {known:,} that have its columns. Correct derived=.")
        warn(f"{message}. Their observed cells are kept, so check them.")
    # With no row to show it, the column may have been rounded.
    return choices[best] if known else choices[-1]


def conditions(table: pd.DataFrame, applies: Mapping[Hashable, Any]) -> list[Step]:
    """Return, for each column of `applies`, its condition and the skip that follows it."""
    check_columns(applies, table.columns, "applies")
    steps: list[Step] = []
    for name, given in applies.items():
        condition, otherwise = (
            given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        )
        rule = read_rule(f"{name} applies", condition, table, "applies")
        tried = rule.value(_trial_values(rule, table))
        if not set(tried[~is_missing(tried)].tolist()) <= {0, 1}:
            raise PmiError(
                f'The condition of {name!r} must be true or false in each row, as "smoker == '
                f"'yes'\" is. {rule.text!r} gives {listing(pd.unique(tried)[:3])}."
            )
        if otherwise is not None and is_numeric(table[name]) != _is_number(otherwise):
            levels = getattr(table[name].dtype, "categories", ())
            if is_numeric(table[name]) or otherwise not in levels:
                raise PmiError(
                    f"{name!r} cannot hold {otherwise!r} where it does not apply. Give a value of "
                    "the column's own type."
                )
        condition = dataclasses.replace(rule, is_number=False)
        steps += [condition, Skip(column=name, condition=rule.column, otherwise=otherwise)]
    return steps


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.bool_)


def with_evidence(logic: Logic, table: pd.DataFrame) -> Logic:
    """Add what an answer, or a blank, says of each condition where that is not observed."""
    if not logic.skips:
        return logic
    deduction = Deduction(logic, table)
    steps = [
        _read_evidence(step, deduction, table[step.column]) if isinstance(step, Skip) else step
        for step in logic.steps
    ]
    return dataclasses.replace(logic, steps=in_order(steps))


def _read_evidence(skip: Skip, deduction: Deduction, column: pd.Series) -> Skip:
    values, condition = as_array(column), deduction.known[skip.condition]
    is_open = is_missing(condition) & ~deduction.absent[skip.condition]
    asked, is_seen = holds(condition), ~is_missing(values)
    if not asked.any() and not is_open.any():
        raise PmiError(f"{skip.column!r} applies in no row. Check its condition in applies=.")
    seen_elsewhere = pd.unique(values[is_seen & ~asked & ~is_open]).tolist()
    usual = list(dict.fromkeys([*seen_elsewhere, *[skip.otherwise] * (skip.otherwise is not None)]))
    if len(usual) > 1:
        if skip.otherwise is not None:
            warn(
                f"{skip.column!r} holds {listing(v for v in usual if v != skip.otherwise)} in "
                "rows where it does not apply. Those cells are kept, and are not modelled."
            )
        return skip
    elsewhere = usual[0] if usual else None
    answered = int((is_open & is_seen & (values != elsewhere)).sum())
    is_rare = (asked & is_seen).sum() >= _FEWEST_TELLING_ROWS and not (
        values[asked] == elsewhere
    ).any()
    blanks = None
    if answered and not seen_elsewhere:
        expected = is_open.sum() * asked.sum() / max((~is_open).sum(), 1)
        counts = max(float(expected) - answered, 0.0), float(answered)
        blanks = _blanks(deduction.table, asked, ~is_seen, counts)
    return dataclasses.replace(
        skip,
        elsewhere=elsewhere,
        answer_tells=True,
        elsewhere_tells=bool(seen_elsewhere) and bool(is_rare),
        blanks=blanks,
    )


def _blanks(
    table: pd.DataFrame, asked: Array, is_blank: Array, counts: tuple[float, float]
) -> Blanks:
    """Regress the blanks among those asked on the complete columns that predict them."""
    usable = [name for name, c in table.items() if not c.hasnans and is_modelled(c)]
    y, predictors = 1.0 * is_blank[asked], []
    for predictor in linear_predictors(table[usable]):
        x = predictor.matrix(table)[asked]
        x = x - x.mean(axis=0)
        scores = (y @ x) ** 2 / np.maximum(y.var() * (x**2).sum(axis=0), 1e-12)
        predictors += [predictor] if scores.sum() > 2 * len(scores) + 2 else []
    coef = logistic_coefficients(design(predictors, table, len(table))[asked], y)
    return Blanks(predictors=tuple(predictors), coef=tuple(coef[1:].tolist()), counts=counts)


def _censorings(table: pd.DataFrame, censored: Mapping[Hashable, Any]) -> list[Censoring]:
    check_columns(censored, table.columns, "censored")
    found = []
    for name, ends in censored.items():
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise PmiError(
                f"censored must give {name!r} a pair (low, high), each a number, a column or None."
            )
        fields: dict[str, Any] = {"low": -math.inf, "high": math.inf}
        for side, end in zip(("low", "high"), ends, strict=True):
            if _is_number(end):
                fields[side] = float(end)
            elif end is not None:
                check_columns([end], table.columns.drop(name), "censored")
                fields[f"{side}_column"] = end
        found.append(censoring := Censoring(column=name, **fields))
        for column in (table[one] for one in (name, *censoring.ends)):
            if column.notna().any() and not is_numeric(column):
                raise PmiError(f"censored= needs numbers, but {column.name!r} is not numeric.")
        if not table[name].hasnans:
            warn(
                f"{name!r} has no missing cell, so censored= does nothing. Blank the "
                "cells that hold a limit in place of a value."
            )
    return found
