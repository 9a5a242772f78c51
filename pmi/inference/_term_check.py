"""Does the imputer declare everything that an analysis uses? It needs no draw, and no PyMC."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmi._errors import PmiError, listing, warn
from pmi._results import format_share
from pmi._typing import Array
from pmi.analyses._formulas import _formula
from pmi.analyses._formulas._encoder import Encoder
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._multilevel._mixed_formula import has_random_terms, separate
from pmi.analyses._protocol import BoundAnalysis, Part
from pmi.analyses._survival._strata import split_strata
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.data._provenance import Declared, Specification

_ROWS, _WIDEST = 2000, 400
_ROUNDING = 1e-8
# A column's only term may be this far from a straight line, as a share of its variance.
_NEARLY_LINEAR = 0.02


@dataclass(frozen=True)
class Gap:
    """Something in the analysis that the imputer lacks."""

    target: str
    severe: bool
    evidence: str
    harm: str
    advice: str
    coefficients: tuple[str, ...] = ()
    """Those of the analysis that the imputer takes to be zero."""


class Undeclared(Exception):
    """The terms cannot be compared. The text says why."""


def find_gaps(contents: Contents, model: BoundAnalysis) -> list[Gap]:
    if not model.varies:
        return []
    if (parts := model.parts()) is None:
        raise Undeclared("The analysis does not say which terms it uses.")
    return list(_Comparison(contents, model, parts).gaps())


def gaps_of_main_effects(contents: Contents, model: BoundAnalysis) -> list[Gap]:
    """Return what an imputer would lack that has every column's main effect, and no more."""
    presumed = dataclasses.replace(
        contents.provenance,
        imputer=Specification("Custom"),
        modelled=[],
        declared=Declared([(str(name),) for name in contents.table]),
    )
    return find_gaps(dataclasses.replace(contents, provenance=presumed), model)


def lacking_coefficients(model: BoundAnalysis, gaps: Sequence[Gap]) -> Array:
    """Mark the reported coefficients that some gaps set to zero."""
    lacking = {name for gap in gaps for name in gap.coefficients}
    # A multinomial model writes a level of the response before each coefficient.
    endings = tuple(f": {name}" for name in lacking)
    return np.array([n in lacking or n.endswith(endings) for n in model.names[: model.reported]])


def imputed_rows(contents: Contents, model: BoundAnalysis) -> Array:
    """Mark the rows in which a column of the analysis was imputed."""
    return contents.imputed_rows(imputed_columns(contents, model))


def imputed_columns(contents: Contents, model: BoundAnalysis) -> list[Hashable]:
    """Return the analysis's columns that have imputed cells. It may use any, unless it says."""
    if (parts := model.parts()) is None:
        return list(contents.cells)
    used = {name for part in parts for name in part.columns}
    return [name for name in contents.cells if str(name) in used]


def derived_columns(contents: Contents, parts: Sequence[Part]) -> list[str]:
    """Those that `assign` made, by recipes that are not kept."""
    used = {name for part in parts for name in part.columns}
    return [str(name) for name in contents.provenance.derived if name in used]


def warn_of_gaps(contents: Contents, models: Sequence[BoundAnalysis]) -> tuple[str, ...]:
    """One warning for all the models. It is returned too, as a note for the result."""
    gaps: dict[str, Gap] = {}
    is_concerned = np.zeros(len(contents.table), bool)
    for model in models:
        try:
            own = find_gaps(contents, model)
        except Undeclared:
            continue
        gaps |= {gap.evidence: gap for gap in own}
        if own:
            is_concerned |= imputed_rows(contents, model)
    if not gaps:
        return ()
    evidence, advice = list(gaps), dict.fromkeys(gap.advice for gap in gaps.values())
    more = f" There are {len(evidence) - 3} more; pmi.diagnose lists them." * (len(evidence) > 3)
    message = f"The imputer does not suit this analysis. {' '.join(evidence[:3])}{more}"
    message += (
        f" This concerns the {is_concerned.sum():,} of {len(is_concerned):,} rows "
        f"({format_share(is_concerned.mean())}) in which the analysis has an imputed cell. "
        "pmi.diagnose says how much it matters."
    )
    warn(f"{message} {' '.join(list(advice)[-2:])}")
    return (message,)


def note_gaps(contents: Contents, model: BoundAnalysis) -> None:
    """Warn, and put the warning among the notes of every result from this model."""
    notes = warn_of_gaps(contents, [model])
    for variant in {model, model.for_wald()}:
        variant.notes = (*variant.notes, *notes)


def _declaration(contents: Contents) -> tuple[Specification, Declared]:
    provenance = contents.provenance
    if provenance.imputer is None or provenance.modelled is None:
        raise Undeclared("These imputations do not record what their imputer conditioned on.")
    if provenance.declared is None:  # Some files of format 1 lack it. Their models are built in.
        names = [str(name) for name in contents.table.columns[list(provenance.modelled)]]
        curved = names if provenance.imputer.name == "Latent" else []
        return provenance.imputer, Declared([(name,) for name in names], curved)
    return provenance.imputer, provenance.declared


class _Comparison:
    def __init__(self, contents: Contents, model: BoundAnalysis, parts: list[Part]) -> None:
        self._imputer, declared = _declaration(contents)
        if declared.terms is None:
            raise Undeclared("The imputer declares no terms. Give them in Custom(terms=...).")
        self._contents, self._parts, self._labels = contents, parts, column_labels(contents)
        self._cluster = declared.cluster
        self._responses = [name for p in parts if p.role == "response" for name in p.columns]
        own = [t for name in self._responses for t in declared.by_response.get(name, ())]
        self._products = [collections.Counter(term) for term in (*declared.terms, *own)]
        self._curved, self._derived = declared.curved, derived_columns(contents, parts)
        self._computed, self._unlinked = declared.computed, list(map(set, declared.unlinked))
        self._known = {name for term in self._products for name in term} | {self._cluster}
        self._imputed = {str(name) for name in contents.cells}
        n = len(contents.table)
        self._rows = np.unique(np.linspace(0, n - 1, min(n, _ROWS)).astype(int))
        self._remedy = "Give the imputer this term, in a model of your own or as another column."
        if model.for_impute and contents.provenance.is_built_in:
            self._remedy = f"Use pmi.impute(table, {model.for_impute})."

    def gaps(self) -> Iterator[Gap]:
        reported: set[str] = set(self._derived)
        for part in self._parts:
            absent = [name for name in part.columns if name not in self._known]
            if part.role == "cluster":
                yield from self._of_cluster(part)
            elif absent or set(part.columns) & set(self._derived):
                yield from (self._of_absent(part, name) for name in absent if name not in reported)
                reported.update(absent)
            elif part.role == "term" and (pairs := self._pairs_apart(part)):
                evidence = f"predictors= keeps {listing(pairs[0])} apart, which biases their link."
                advice = "Name the one among the other's."
                yield Gap(part.text, True, evidence, "biased", advice, part.coefficients)
            elif part.role == "slope":
                yield from self._of_slope(part)
            elif part.role != "weights" and not self._holds(part):
                yield self._of_term(part)
            elif part.role == "term" and (curves := set(part.columns) & set(self._computed)):
                evidence = (
                    f"It computes {listing(sorted(curves))} from imputed columns, but draws those "
                    "along a line, so that term is biased toward zero."
                )
                yield Gap(part.text, False, evidence, "biased", self._remedy)

    def _pairs_apart(self, part: Part) -> list[tuple[str, str]]:
        pairs = ((response, name) for response in self._responses for name in part.columns)
        return [pair for pair in pairs if set(pair) in self._unlinked]

    def _of_absent(self, part: Part, name: str) -> Gap:
        role = {"response": "response", "weights": "weights"}.get(part.role, "predictor")
        evidence = f"It left out the {role} {name!r}, so the imputed cells are unrelated to it."
        advice = f"Impute again, with {name!r} among the modelled columns."
        terms = [one for one in self._parts if one.role == "term"]
        cut = [one for one in terms if part.role == "response" or name in one.columns]
        coefficients = tuple(own for one in cut for own in one.coefficients)
        return Gap(name, part.role != "weights", evidence, "biased", advice, coefficients)

    def _of_cluster(self, part: Part) -> Iterator[Gap]:
        if part.columns == (self._cluster,):
            return
        name = part.columns[0]
        advice = f"Use pmi.impute(table, cluster={name!r})."
        advice = self._remedy if self._remedy.startswith("Use") else advice
        if all(c in self._known and not is_numeric(self._column(c)) for c in part.columns):
            evidence = f"It gave {part.text} fixed effects, which overstates how clusters differ."
            yield Gap(part.text, False, evidence, "conservative", advice)
        else:
            evidence = f"It ignored the clusters {part.text}, so imputed rows are too independent."
            yield Gap(part.text, True, evidence, "overconfident", advice)

    def _of_slope(self, part: Part) -> Iterator[Gap]:
        if not self._has_product([*part.columns, self._cluster]):
            evidence = f"It has no random slope on {part.text}, so the slopes' variance shrinks."
            yield Gap(f"slope on {part.text}", True, evidence, "overconfident", self._remedy)

    def _of_term(self, part: Part) -> Gap:
        if self._is_alone(part):
            evidence = f"It is linear in {listing(part.columns)}, and not in {part.text}."
            return Gap(part.text, False, evidence, "biased", self._remedy)
        direct = not self._imputed.isdisjoint([*part.columns, *self._responses])
        effect = "that term is biased toward zero" if direct else "other terms may be biased"
        evidence = f"It has no {part.text}, so {effect}."
        return Gap(part.text, direct, evidence, "biased", self._remedy, part.coefficients)

    def _has_product(self, columns: Sequence[Hashable]) -> bool:
        return any(collections.Counter(columns) <= product for product in self._products)

    def _is_alone(self, part: Part) -> bool:
        """One function of one column, which no other term uses: a change of scale."""
        uses = sum(part.columns[0] in p.columns for p in self._parts if p.role != "slope")
        if len(part.columns) > 1 or uses > 1 or part.values is None:
            return False
        return part.values(self._rows).shape[1] == 1

    def _holds(self, part: Part) -> bool:
        if self._imputer.name == "Categorical":
            return True
        if part.values is None and (part.role == "response" or self._has_product(part.columns)):
            return True
        values = self._tensor(part.columns) if part.values is None else part.values(self._rows)
        if values is None:
            return False
        basis = [np.ones((len(self._rows), 1)), self._formula_matrix]
        for product in self._products:
            inside = [name for name in product.elements() if name in part.columns]
            if inside and (block := self._tensor(inside)) is not None:
                basis.append(block)
        alone = self._is_alone(part)
        if alone and part.columns[0] in self._curved and is_numeric(self._column(part.columns[0])):
            x = as_floats(self._column(part.columns[0]))
            basis.append(np.log(x if x.min() > 0 else x - x.min() + x.std() / 10)[:, None])
        return _unexplained(values, np.hstack(basis)) < (_NEARLY_LINEAR if alone else _ROUNDING)

    def _column(self, name: str) -> pd.Series:
        return self._contents.column(self._labels[name], self._rows, [0])

    def _tensor(self, names: Sequence[str]) -> Array | None:
        """The products of these columns, and all smaller ones. None if they are too many."""
        block = np.ones((len(self._rows), 1))
        for name in names:
            column = self._column(name)
            if is_numeric(column) and name != self._cluster:
                x = as_floats(column)
                own = np.column_stack([np.ones(len(x)), x - x.mean()])
            else:
                codes = pd.factorize(column)[0]
                own = 1.0 * (codes[:, None] == np.arange(codes.max() + 1))
            if len(names) > 1 and block.shape[1] * own.shape[1] > _WIDEST:
                return None
            block = (block[:, :, None] * own[:, None, :]).reshape(len(own), -1)
        return block

    @functools.cached_property
    def _formula_matrix(self) -> Array:
        """Both sides of the analyses that the imputer was given."""
        blocks = [np.empty((len(self._rows), 0))]
        for formula in self._imputer.formulas:
            # Cells that `where` left missing raise. The declared products remain.
            with contextlib.suppress(PmiError):
                blocks.extend(self._blocks_of(formula))
        return np.hstack(blocks)

    def _blocks_of(self, formula: str) -> Iterator[Array]:
        sides = _formula.split(formula, self._labels)
        fixed = separate(sides.predictors)[0] if has_random_terms(formula) else sides.predictors
        fixed = split_strata(fixed, self._labels)[0]
        # The text may come from a file, and only row-wise functions are safe to evaluate.
        for side in (f"{{{sides.response}}}", fixed):
            if not all(one.rowwise for one in Terms(side, self._labels).readings.values()):
                return
        response = Encoder.of_expression(self._contents, sides.response)
        # With clusters, other responses may get only the terms in complete columns.
        whole = self._cluster is None or set(response.columns) == set(self._responses)
        for encoder in (Encoder(self._contents, fixed), response):
            matrix = encoder.encode(self._rows, [0])
            for term, span in encoder.terms.items():
                if whole or self._imputed.isdisjoint(encoder.columns_of(term)):
                    yield matrix[:, span]


def _unexplained(values: Array, basis: Array) -> float:
    """The greatest share of a column's variance that lies outside the span of `basis`."""
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(basis, axis=0)
    basis = basis[:, lengths > 0] / lengths[lengths > 0]
    rest = centred - basis @ np.linalg.lstsq(basis, centred, rcond=1e-11)[0]
    totals = (centred**2).sum(axis=0)
    varying = totals > 1e-20 * (values**2).sum(axis=0)
    return float(((rest**2).sum(axis=0)[varying] / totals[varying]).max(initial=0))
