"""Run the searches in turn, so that each column is derived once, and never from itself."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from pmi.imputers._detection import _levels, _linear, _products
from pmi.imputers._detection._evidence import Observed
from pmi.imputers._logic._logic import Logic, Step, in_order
from pmi.imputers._logic._relations import Cut, Recoding, Relation

_SPIKE_SHARE = 0.05


@dataclasses.dataclass
class Found:
    relations: list[Relation] = dataclasses.field(default_factory=list)
    one_hot: list[tuple[str, tuple[str, ...]]] = dataclasses.field(default_factory=list)
    gates: list[Cut] = dataclasses.field(default_factory=list)
    """Each is a column of two levels, of which one goes with a single value of its source."""

    def descriptions(self) -> list[str]:
        hidden = dict(self.one_hot)
        own = [str(one) for one in (*self.relations, *self.gates) if one.sources[0] not in hidden]
        return [*own, *(f"{name} is a one-hot set" for name in hidden)]


def find_relations(
    table: pd.DataFrame,
    *,
    everywhere: bool = False,
    declared: Sequence[Step] = (),
    fixed: Collection[Hashable] = (),
    preferred: Collection[Hashable] = (),
) -> Found:
    """Return the relations that have an incomplete column or, with `everywhere`, all of them.

    The `fixed` columns are never the derived ones, and the `preferred` only for want of others.
    """
    search = _Search(Observed(table), everywhere, declared, fixed, preferred)
    search.pairs()
    search.one_hot_sets()
    for find in (_linear.sums, _products.products):
        if len(names := search.free_numbers()) > 1:
            for relation in find(names, search.observed, search.preference):
                search.add(relation)
    return search.found


class _Search:
    def __init__(
        self,
        observed: Observed,
        everywhere: bool,
        declared: Sequence[Step],
        fixed: Collection[Hashable],
        preferred: Collection[Hashable],
    ) -> None:
        self.observed, self.found = observed, Found()
        self._wanted = set(observed.values) if everywhere else observed.incomplete
        self._declared, self._fixed, self._preferred = declared, set(fixed), preferred
        self._derived = {step.column for step in declared}
        self._names = [name for name in observed.values if len(observed.distinct(name)) > 1]

    def preference(self, name: Hashable) -> float:
        """A derived column tends to lack more cells than its sources, and to stand after them."""
        if name in self._fixed or name in self._derived:
            return -math.inf
        observed = self.observed
        lacking = np.count_nonzero(~observed.seen[name]) + observed.position[name] / len(
            observed.seen
        )
        return lacking - 1e12 * (name in self._preferred)

    def free_numbers(self) -> list[Hashable]:
        return [n for n in self._names if self.observed.is_number(n) and n not in self._derived]

    def add(self, relation: Relation | None) -> bool:
        if relation is None or self._wanted.isdisjoint([relation.column, *relation.sources]):
            return False
        if not self._can_derive(relation.column, relation.sources):
            return False
        self.found.relations.append(relation)
        self._derived.add(relation.column)
        return True

    def _can_derive(self, column: Hashable, sources: Sequence[Hashable]) -> bool:
        if self.preference(column) == -math.inf:
            return False
        steps = Logic(steps=in_order([*self._declared, *self.found.relations])).steps_for(sources)
        return all(column not in step.sources for step in steps)

    def _is_open(self, first: Hashable, second: Hashable) -> bool:
        """A derived column's relations follow from those of its source."""
        return self._derived.isdisjoint([first, second]) and not self._wanted.isdisjoint(
            [first, second]
        )

    def pairs(self) -> None:
        observed = self.observed
        if len(self.free_numbers()) > 1:
            for pair in _linear.copies(self.free_numbers(), observed):
                source, column = sorted(pair, key=self.preference)
                if self._is_open(*pair):
                    self.add(_linear.identity(column, [source], observed))
            for log in _products.logs(self.free_numbers(), observed):
                if not self._is_open(log.column, log.sources[0]):
                    continue
                is_kept = log.column in self._fixed or log.column in self._preferred
                if not (is_kept and self.add(_products.inverse(log, observed))):
                    self.add(log)
        candidates = _levels.candidates(self._names, self._wanted, observed)
        for column, source in sorted(candidates, key=self._rank):
            if self._can_derive(column, [source]):
                self._add_function(_levels.function_of(column, source, observed))

    def _rank(self, pair: tuple[Hashable, Hashable]) -> tuple[int, bool, float]:
        """The source with the fewest values comes first, and labels come before their codes."""
        column, source = pair
        count = len(self.observed.distinct(source))
        return count, self.observed.is_number(source), -self.preference(column)

    def _add_function(self, relation: Relation | None) -> None:
        if not (isinstance(relation, Cut) and self._is_gate(relation)):
            self.add(relation)
        elif self._can_derive(relation.sources[0], [relation.column]):
            self.found.gates.append(relation)
            self._derived.add(relation.sources[0])
            self._fixed.add(relation.column)

    def _is_gate(self, cut: Cut) -> bool:
        """Whether a cut parts an amount from none at all, as `smokes` does the cigarettes."""
        (source,) = cut.sources
        distinct, seen = self.observed.distinct(source), self.observed.seen[source]
        is_spike = np.mean(self.observed.values[source][seen] == distinct[0]) > _SPIKE_SHARE
        is_first = len(cut.cuts) == 1 and distinct[0] == 0 and cut.cuts[0] < distinct[1]
        is_plain = all(isinstance(level, str | bool | int | float) for level in cut.results)
        return bool(is_first and is_spike and is_plain and len(distinct) > 3)

    def one_hot_sets(self) -> None:
        free = [name for name in self._names if self.preference(name) > -math.inf]
        for members, is_whole in _levels.one_hot_sets(free, self.observed):
            if self._wanted.isdisjoint(members):
                continue
            labels = tuple(map(str, members))
            name = f"{{{', '.join(labels)}}}"
            levels = labels if is_whole else (*labels, f"none of {name}")
            self.found.one_hot.append((name, levels))
            for member in members:
                is_number = self.observed.is_number(member)
                results = [(float if is_number else bool)(level == str(member)) for level in levels]
                self.add_indicator(
                    Recoding(
                        column=member,
                        sources=(name,),
                        is_number=is_number,
                        levels=levels,
                        results=tuple(results),
                    )
                )

    def add_indicator(self, relation: Recoding) -> None:
        self.found.relations.append(relation)
        self._derived.add(relation.column)
