"""How the two-level latent model holds an analysis that is linear in its incomplete columns."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Mapping

import pandas as pd

from pmi._errors import PmiError, listing
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._multilevel._mixed_formula import grouping_columns, has_random_terms, separate
from pmi.data._columns import is_numeric
from pmi.imputers._families import FAMILIES
from pmi.imputers._plan._formula_terms import FormulaTerms
from pmi.imputers._planning._compatible._responses import read_response
from pmi.imputers._planning._request import Request


class NotLinear(Exception):
    """The analysis has a term that needs an outcome factor."""


def cluster_of(analysis: str, labels: Mapping[str, Hashable]) -> Hashable:
    """Return the column that a mixed model's formula groups by."""
    groups = grouping_columns(separate(_formula.split(analysis, labels).predictors)[1], labels)
    if len(groups) > 1:
        raise PmiError(f"Join {listing(groups)} into one column, and group by that.")
    return labels[groups[0]]


def _in_modelled_columns(request: Request, table: pd.DataFrame) -> _formula.Sides:
    """Return the analysis with the sources of each derived column in its place."""
    logic = request.logic
    derived = {str(r.column): r.column for r in logic.relations if r.column not in table}
    columns = [*map(str, table), *derived]
    sides = _formula.split(request.analyses[0].formula, columns)

    def sources(token: str) -> list[str]:
        inputs = logic.inputs([derived[token.strip("`")]])
        return [f"`{name}`" for name in sorted(inputs, key=lambda name: table[name].count())]

    def replaced(text: str, replacement: Callable[[str], str]) -> str:
        tokens = [token for token, _ in _formula.tokenise(text, columns)]
        return "".join(replacement(t) if t.strip("`") in derived else t for t in tokens)

    return _formula.Sides(
        replaced(sides.response, lambda token: sources(token)[0]),
        replaced(sides.predictors, lambda token: f"({' + '.join(sources(token))})"),
    )


class MixedAnalysis:
    """The response is the last regression of the rows, with the analysis's random slopes.

    Each slope is regressed on the clusters' columns, which gives the cross-level interactions.
    With no analysis, `request` is the one that was given, and the rest is empty.
    """

    def __init__(self, table: pd.DataFrame, request: Request, upper: list[Hashable]) -> None:
        self.request = request
        self.products: list[tuple[Hashable, ...]] = []
        self.linear: list[Hashable] = []
        self.complete_terms: tuple[FormulaTerms, ...] = ()
        if not request.analyses:
            return
        (analysis,) = request.analyses
        self._table, self._upper = table, upper
        self._labels = labels = {str(label): label for label in table}
        sides = _in_modelled_columns(request, table)
        read = read_response(sides.response, analysis.family, labels, table)
        (response,), logged = read.columns, read.logged
        is_mixed = has_random_terms(analysis.formula)
        fixed, random = separate(sides.predictors) if is_mixed else (sides.predictors, [])
        self._used = [response]
        self._logs = {response: "log"} if logged else {}
        self._plain: set[Hashable] = set()
        self._slopes: list[Hashable] = []
        self._complete: list[str] = []
        self._read_fixed(fixed)
        for term in random:
            self._read_random(term.effects)

        slopes = {} if response in upper and not self._slopes else {response: self._slopes}
        transform = {**self._logs, **request.transform}
        self.request = dataclasses.replace(request, slopes=slopes, transform=transform)
        self.linear = self._used if analysis.family == "gaussian" else self._used[1:]
        if self._complete:
            columns = list(dict.fromkeys(name for product in self.products for name in product))
            terms = FormulaTerms.fitted(" + ".join(self._complete), table[columns])
            self.complete_terms = (terms.without_intercept(),)

    def check_response(self) -> None:
        """Refuse a response that its family could not give, as a model without clusters does."""
        for analysis in self.request.analyses:
            response = self._table[self._used[0]]
            # A linear probability model has a response of two levels.
            if analysis.family != "gaussian" or response.nunique() > 2:
                FAMILIES[analysis.family].of(response).working(self._table)

    def _each(self, text: str) -> list[tuple[str, list[str], list[Hashable]]]:
        """Return each term's source, its factors' texts, and its columns."""
        terms, found = Terms(text, self._labels), []
        for term, evaluated in zip(terms.parsed, terms.formula, strict=True):
            factors = [factor for factor in evaluated.factors if factor in terms.readings]
            columns = [self._labels[n] for f in factors for n in terms.readings[f].columns]
            found += [(terms.source(term), [terms.restore(f.expr) for f in factors], columns)]
        return [entry for entry in found if entry[2]]

    def _enters_as(self, text: str, name: Hashable) -> bool:
        """Whether the model can be linear in this function of a column. A log is noted."""
        column, inner = self._table[name], re.escape(str(name))
        if column.hasnans and re.fullmatch(rf"(np\.)?log\({inner}\)", text):
            self._logs[name] = "log"
        elif text == str(name) or (
            not is_numeric(column) and re.fullmatch(rf"(C|factor)\({inner}(,.*)?\)", text)
        ):
            self._plain.add(name)
        else:
            return False
        return not (name in self._logs and name in self._plain)

    def _is_linear(self, factors: list[str], columns: list[Hashable]) -> bool:
        return len(factors) == len(columns) and all(map(self._enters_as, factors, columns))

    def _read_fixed(self, text: str) -> None:
        for source, factors, columns in self._each(text):
            self._used += columns
            lower = [name for name in columns if name not in self._upper]
            is_crossed = len(columns) == 2 and len(lower) == 1
            if not self._table[columns].isna().any(axis=None):
                if len(columns) > 1 or not self._is_linear(factors, columns):
                    self._complete.append(re.sub(r"^offset\(", "I(", source))
                    self.products.append(tuple(columns))
            elif not self._is_linear(factors, columns) or not (len(columns) == 1 or is_crossed):
                raise NotLinear
            elif is_crossed:
                self._slopes += lower

    def _read_random(self, text: str) -> None:
        for _, factors, columns in self._each(text):
            if len(columns) > 1 or not self._is_linear(factors, columns):
                raise NotLinear
            self._used += columns
            self._slopes += columns
