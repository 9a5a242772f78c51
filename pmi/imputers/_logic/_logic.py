"""The plan of a table's logic. Every field is part of the store's format."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pmi._errors import PmiError, listing
from pmi.imputers._logic._relations import Relation
from pmi.imputers._plan._predictors import Predictor


@dataclass(frozen=True, kw_only=True)
class Blanks:
    """The log odds that a question which is asked stays blank, up to an intercept."""

    predictors: tuple[Predictor, ...]
    coef: tuple[float, ...]
    counts: tuple[float, float]
    """Among rows that are asked but whose condition is unknown: the blank, and the answered."""


@dataclass(frozen=True, kw_only=True)
class Skip:
    """A column that applies only where a `condition` is true. That is a derived column too."""

    column: Hashable
    condition: Hashable
    otherwise: Any = None
    """The stated value of its missing cells elsewhere."""

    elsewhere: Any = None
    """The one value that it is seen to hold elsewhere, if there is one."""

    answer_tells: bool = False
    """Whether any other observed value shows that the condition is true."""

    elsewhere_tells: bool = False
    """Whether that value shows that the condition is false."""

    blanks: Blanks | None = None
    """It is given if a blank is evidence, because answers have revealed some unknown conditions."""

    @property
    def sources(self) -> tuple[Hashable, ...]:
        return (self.condition,)


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """A missing cell lies between two ends, each a number or a column."""

    column: Hashable
    low: float
    high: float
    low_column: Hashable = None
    high_column: Hashable = None

    @property
    def ends(self) -> tuple[Hashable, ...]:
        return tuple(name for name in (self.low_column, self.high_column) if name is not None)


@dataclass(frozen=True, kw_only=True)
class Curvature:
    """What a derived column, or the indicator of its `level`, adds to a line in its sources.

    It is modelled as a column of its own, so that other columns can follow the curve.
    """

    name: str
    column: Hashable
    sources: tuple[Hashable, ...]
    coef: tuple[float, ...]
    """Of the intercept, and then of each source."""

    level: Any = None


type Step = Relation | Skip


@dataclass(frozen=True, kw_only=True)
class Logic:
    steps: tuple[Step, ...] = ()
    """Each sets a column, from columns that no later step sets."""

    censored: tuple[Censoring, ...] = ()
    one_hot: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The name and the levels of the category behind each set of indicators."""

    curvatures: tuple[Curvature, ...] = ()
    kept: tuple[Hashable, ...] = ()
    """Derived columns that are complete, and so stay among the predictors."""

    unused: tuple[Hashable, ...] = ()
    """Columns that the logic reads, and that the factors do not get."""

    cluster: Hashable = None
    cluster_columns: tuple[Hashable, ...] = ()

    @property
    def relations(self) -> list[Relation]:
        return [step for step in self.steps if isinstance(step, Relation)]

    @property
    def skips(self) -> list[Skip]:
        return [step for step in self.steps if isinstance(step, Skip)]

    @property
    def columns(self) -> list[Hashable]:
        """All that the logic sets or draws on, but the ends of intervals."""
        named = [name for step in self.steps for name in (*step.sources, step.column)]
        return list(dict.fromkeys([*named, *(one.column for one in self.censored)]))

    def steps_for(self, names: Iterable[Hashable]) -> list[Step]:
        """Return the steps that some columns depend on."""
        needed, found = set(names), []
        for step in reversed(self.steps):
            if step.column in needed and step.column not in self.kept:
                needed.update(step.sources)
                found.append(step)
        return found[::-1]

    def inputs(self, names: Iterable[Hashable]) -> list[Hashable]:
        """Return the factors' columns from which some columns follow."""
        steps = self.steps_for(names := list(names))
        derived = {step.column for step in steps if isinstance(step, Relation)}
        named = dict.fromkeys([*names, *(name for step in steps for name in step.sources)])
        return [name for name in named if name not in derived]


def in_order(steps: Sequence[Step]) -> tuple[Step, ...]:
    by_column = {step.column: step for step in steps}
    graph = {name: step.sources for name, step in by_column.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        raise PmiError(
            f"{listing(dict.fromkeys(error.args[1]))} depend on one another in a circle. Remove "
            "one of them from derived= or applies=."
        ) from None
    return tuple(by_column[name] for name in order if name in by_column)
