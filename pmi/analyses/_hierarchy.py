"""A formula's terms, which of them contain which, and the analysis with a subset of them."""

from collections.abc import Iterable

from pmi._errors import PmiError, suggestion
from pmi.analyses._formulas._terms import Terms
from pmi.analyses._formulas._variables import column_labels
from pmi.analyses._multivariate._log_linear import LogLinear
from pmi.analyses._protocol import Analysis
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._contents import Contents


class Hierarchy:
    """The intercept and offsets are not among `terms`: they are in every model."""

    def __init__(self, contents: Contents, analysis: Analysis) -> None:
        if not isinstance(analysis, FormulaAnalysis | LogLinear):
            raise PmiError(
                f"{type(analysis).__name__} has no formula whose terms could be dropped. "
                "Use pmi.nested_test with two models."
            )
        self._contents, self._analysis = contents, analysis
        self._columns = column_labels(contents)
        parsed = Terms(analysis._sides(contents).predictors, self._columns)
        self._lead: list[str] = ["0"]
        self._offsets: list[str] = []
        self._sources: dict[str, str] = {}
        self._factors: dict[str, frozenset[str]] = {}
        for term in parsed.parsed:
            source = parsed.source(term)
            if source == "1":
                self._lead = []
            elif source.startswith("offset("):
                self._offsets.append(source)
            else:
                self._sources[name := parsed.restore(term)] = source
                self._factors[name] = frozenset(parsed.restore(f) for f in term.factors)
        self.terms = tuple(self._sources)

    def contains(self, larger: str, smaller: str) -> bool:
        """Whether `smaller` is marginal to `larger`, as x is to x:g."""
        return self._factors[smaller] < self._factors[larger]

    def model(self, terms: Iterable[str]) -> FormulaAnalysis | LogLinear:
        wanted = set(terms)
        sources = [source for name, source in self._sources.items() if name in wanted]
        text = " + ".join([*self._lead, *sources, *self._offsets])
        return self._analysis._with_predictors(self._contents, text or "1")

    def joined(self, others: Iterable["Hierarchy"]) -> FormulaAnalysis | LogLinear:
        """This analysis with the terms of the others as well."""
        every = [self, *others]
        lead = ["0"] if all(one._lead for one in every) else []
        sources = dict.fromkeys(source for one in every for source in one._sources.values())
        text = " + ".join([*lead, *sources, *self._offsets])
        return self._analysis._with_predictors(self._contents, text or "1")

    def with_marginal(self, names: Iterable[str]) -> frozenset[str]:
        """The named terms, however they are spelt, and all that they contain."""
        wanted = []
        for name in names:
            text = self._sources.get(name, f"`{name}`" if name in self._columns else name)
            parsed = Terms(f"0 + {text}", self._columns)
            for term in parsed.parsed:
                factors = frozenset(parsed.restore(factor) for factor in term.factors)
                if factors not in self._factors.values():
                    raise PmiError(
                        f"{name!r} is no term of the model. {suggestion(name, self.terms, 'terms')}"
                    )
                wanted.append(factors)
        return frozenset(t for t in self.terms if any(self._factors[t] <= w for w in wanted))

    def addable(self, present: frozenset[str]) -> list[str]:
        absent = [term for term in self.terms if term not in present]
        return [term for term in absent if not any(self.contains(term, t) for t in absent)]

    def droppable(self, present: frozenset[str], kept: frozenset[str]) -> list[str]:
        free = [term for term in self.terms if term in present - kept]
        return [term for term in free if not any(self.contains(t, term) for t in present)]
