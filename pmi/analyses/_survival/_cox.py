"""The Cox model. A stack is stratified by imputation (Chan and Meng 2022, supplement A.4)."""

import collections
import dataclasses
import math
from typing import Self

import numpy as np

from pmi._errors import PmiError, check_choice, listing, warn
from pmi._typing import Array
from pmi.analyses._formulas._design import Design
from pmi.analyses._formulas._formula import Sides
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._newton import NoMaximum, maximise
from pmi.analyses._protocol import (
    BoundAnalysis,
    Derivatives,
    Embedding,
    Fit,
    FitFailure,
    LinearEmbedding,
    Part,
    Stack,
)
from pmi.analyses._regression import FormulaAnalysis, is_survival, require_intercept
from pmi.analyses._row_likelihood import Iterative, total
from pmi.analyses._survival._partial_likelihood import PartialLikelihood, time_ranks
from pmi.analyses._survival._strata import Strata, split_strata
from pmi.data._columns import describe_rows
from pmi.data._contents import Contents

_CACHE_BYTES = 400_000_000
# Information per event, on columns of unit variance, below which rounding takes over.
_NO_INFORMATION = 1e-11
_LOST_STEPS = 150


@dataclasses.dataclass(frozen=True)
class Cox(FormulaAnalysis):
    """Proportional hazards regression: `Surv(time, event) ~ x + strata(g)`.

    The event is 1 against 0, True against False, or 2 against 1. `Surv(start, stop, event)` is at
    risk in (start, stop]. `ties` is "efron" or "breslow". Coefficients are log hazard ratios.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pmi
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=200)
    >>> death = rng.exponential(np.exp(-x / 2))
    >>> table = pd.DataFrame({"time": death.clip(max=2), "dead": 1 * (death < 2), "x": x})
    >>> table.loc[:29, "x"] = np.nan
    >>> pmi.pool(pmi.impute(table, rng=1), pmi.analyses.Cox("Surv(time, dead) ~ x")).terms
    ('x',)
    """

    _: dataclasses.KW_ONLY
    ties: str = "efron"

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    def _parts(self, contents: Contents) -> tuple[Sides, list[str]]:
        sides = super()._sides(contents)
        if not is_survival(sides):
            raise PmiError(
                f"The response of a Cox model is Surv(time, event) or Surv(start, stop, event), "
                f"not {sides.response}. Write, for example, 'Surv(time, status) ~ x'."
            )
        predictors, strata = split_strata(sides.predictors, column_labels(contents))
        return Sides(sides.response, predictors), strata

    def _sides(self, contents: Contents) -> Sides:
        return self._parts(contents)[0]

    def _with_predictors(self, contents: Contents, predictors: str) -> Self:
        return super()._with_predictors(contents, predictors + _term(self._parts(contents)[1]))

    def _design(self, contents: Contents) -> Design:
        return Design(contents, self._sides(contents), weights=self.weights)

    def _bind(self, contents: Contents) -> BoundAnalysis:
        return _Cox(self._design(contents), Strata(contents, self._parts(contents)[1]), self.ties)


def _term(strata: list[str] | tuple[str, ...]) -> str:
    return f" + strata({', '.join(strata)})" if strata else ""


class _Cox(Iterative):
    unbounded = "a group has no event, or a term puts the events in their exact order"

    def __init__(self, design: Design, strata: Strata, ties: str) -> None:
        super().__init__(design, "Cox")
        require_intercept(design, "the baseline hazard takes")
        self._strata, self._ties, self._response = strata, ties, design.sides.response
        predictors = design.sides.predictors + _term(strata.expressions)
        self.label = f"{self._response} ~ {predictors} (Cox)"
        self._name_for_impute(f"{self._response} ~ {predictors}", "Cox")
        self.names, self.basis = design.names[1:], design.basis[1:, 1:]
        self.reported, self.varies = len(self.names), design.varies or strata.varies
        self._event_code, self._events = self._read_response()
        self.dfcom = max(float(self._events.mean()) - len(self.names), 1.0)
        self.notes += (f"Coefficients are log hazard ratios, with {ties.title()}'s ties.",)
        if self._event_code == 2:
            self.notes += ("The event is coded 2, and censoring 1.",)
        self._tables: dict[int, PartialLikelihood] = {}

    def _read_response(self) -> tuple[int, Array]:
        """The event's code, which all the imputations decide together, and their event counts."""
        shared, own = self.design.shared.y, [self.design.own(i).y for i in range(self.m)]
        everything = np.concatenate([shared, *own])
        codes = np.unique(everything[:, -1])
        if not (set(codes) <= {0, 1} or set(codes) <= {1, 2}):
            raise PmiError(
                f"The event in {self._response} must be coded 0 and 1, or 1 and 2, but it holds "
                f"{listing([float(f'{code:.4g}') for code in codes], 4)}. Write it as a condition, "
                "such as status == 1; if these are imputations, impute it as a category."
            )
        if everything.shape[1] == 2 and everything[:, 0].min() < 0:
            warn(
                f"{self._response} has negative times, down to {everything[:, 0].min():.4g}. Only "
                "their order is used; if they are imputations, impute the log of the time instead."
            )
        code = 2 if 2 in codes else 1
        counts = np.array([np.sum(y[:, -1] == code) for y in own])
        return code, np.sum(shared[:, -1] == code) + counts

    def _table(self, imputation: int) -> PartialLikelihood:
        imputation = imputation if self.varies else 0
        if imputation in self._tables:
            return self._tables[imputation]
        rows = self.design.table(imputation)
        ranks = time_ranks(rows.y[:, :-1])
        if len(empty := np.flatnonzero((np.diff(ranks) <= 0).any(axis=1))):
            raise PmiError(
                f"In {self._response}, the stop is not after the start in "
                f"{describe_rows(self.design.index, empty)} of imputation {imputation + 1}. "
                "Correct or remove them; if a time was imputed, impute the duration instead."
            )
        event, strata = rows.y[:, -1] == self._event_code, self._strata.codes(imputation)
        table = PartialLikelihood(rows, ranks, event, strata, self._ties == "efron")
        if len(self._tables) * table.nbytes > _CACHE_BYTES:
            self._tables.popitem()  # The newest: a sweep over all then still hits the rest.
        self._tables[imputation] = table
        return table

    def _members(self, stack: Stack) -> list[tuple[float, int]]:
        """Imputations with their shares. One with no event adds nothing to the likelihood."""
        counts = collections.Counter(stack if self.varies else (0,))
        return [(count / counts.total(), i) for i, count in counts.items() if self._events[i]]

    def derivatives(self, parameters: Array, stack: Stack) -> Derivatives:
        h = len(parameters)
        parts = [(s, self._table(i).derivatives(parameters)) for s, i in self._members(stack)]
        return total(parts) if parts else Derivatives(0.0, np.zeros(h), np.zeros((h, h)))

    def parts(self) -> list[Part]:
        return [*super().parts(), *self._strata.parts]

    def _first_guess(self, imputation: int) -> Array:
        rows = self.design.table(imputation)
        return -rows.offset @ rows.x[:, 1:] / self.n

    def _maximise(self, stack: Stack) -> Fit:
        if not self._members(stack):
            raise FitFailure(f"{self._response} has no event. Check how the event is coded.")
        return super()._maximise(stack)

    @property
    def sample_size(self) -> float:
        """Events, as in R: the rows depend on how follow-up is split."""
        return float(self._events.mean())

    def _weighted_events(self, stack: Stack) -> float:
        return sum(share * self._table(i).events for share, i in self._members(stack))

    def _climb(self, start: Array, stack: Stack) -> Fit:
        """The information is a difference, so far out it is rounding error and must not steer."""
        events, lost = self._weighted_events(stack), 0

        def evaluate(slopes: Array) -> Derivatives:
            nonlocal lost
            here = self.derivatives(slopes, stack)
            if np.isfinite(here.value + here.information.sum()):
                if (axis := _flat_axis(here, events)) is None:
                    return here
                if abs(here.score @ axis) < math.sqrt(_NO_INFORMATION) * events:
                    raise NoMaximum(axis)
            if (lost := lost + 1) > _LOST_STEPS:
                raise NoMaximum(slopes)
            return dataclasses.replace(here, value=math.nan)

        return maximise(evaluate, start)

    def _terms_along(self, direction: Array) -> list[str]:
        return self.design.terms_along(np.append(0.0, direction))

    def _explain(self, direction: Array, stack: Stack) -> str:
        with np.errstate(all="ignore"):
            at_start = self.derivatives(self._first_guess(stack[0]), stack)
        if not np.isfinite(at_start.value):
            return "the offset is too large to exponentiate. Give it on the log scale."
        if (axis := _flat_axis(at_start, self._weighted_events(stack))) is None:
            return super()._explain(direction, stack)
        return (
            f"{listing(self._terms_along(axis))} does not vary among the rows at risk together, as "
            "when it is constant within strata or depends on time alone. Drop the term."
        )

    def row_scores(self, parameters: Array, imputation: int) -> Array:
        if not self._events[imputation]:
            return np.zeros((self.n, len(parameters)))
        return self._table(imputation).score_residuals(parameters)

    def check_comparable(self, other: BoundAnalysis) -> None:
        super().check_comparable(other)
        assert isinstance(other, _Cox)
        if self._ties != other._ties:
            raise PmiError("The models treat ties differently. Give both the same ties=.")
        mine, theirs = self._strata, other._strata
        if mine.expressions != theirs.expressions and not all(
            np.array_equal(mine.codes(i), theirs.codes(i)) for i in range(self.m)
        ):
            raise PmiError(
                f"{self.label} and {other.label} have different strata, so their partial "
                "likelihoods cannot be compared. Give both the same strata()."
            )

    def embedding(self, null: BoundAnalysis) -> Embedding | None:
        assert isinstance(null, _Cox)
        found = self.design.express(null.design)
        return None if found is None else LinearEmbedding(found[0][1:, 1:], found[1][1:])


def _flat_axis(at: Derivatives, events: float) -> Array | None:
    curvatures, axes = np.linalg.eigh(at.information)
    return axes[:, 0] if len(axes) and curvatures[0] < _NO_INFORMATION * events else None
