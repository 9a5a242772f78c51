"""A formula's terms, which of them contain which, and the analysis with a subset of them."""

from collections.abc import Iterable

from pmi._errors import PmiError
from pmi.analyses._protocol import Analysis
from pmi.analyses._regression import FormulaAnalysis
from pmi.analyses._terms import Terms
from pmi.analyses._variables import column_labels
from pmi.data._contents import Contents


class Hierarchy:
    """The intercept and offsets are not among `terms`: they are in every model."""

    def __init__(self, contents: Contents, analysis: Analysis) -> None:
        if not isinstance(analysis, FormulaAnalysis):
            raise PmiError(
                f"{type(analysis).__name__} has no formula whose terms could be dropped. "
                "Use pmi.nested_test with two models."
            )
        self._contents, self._analysis = contents, analysis
        parsed = Terms(analysis._sides(contents).predictors, column_labels(contents))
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

    def factors(self, term: str) -> frozenset[str]:
        return self._factors[term]

    def contains(self, larger: str, smaller: str) -> bool:
        """Whether `smaller` is marginal to `larger`, as x is to x:g."""
        return self._factors[smaller] < self._factors[larger]

    def model(self, terms: Iterable[str]) -> FormulaAnalysis:
        wanted = set(terms)
        sources = [source for name, source in self._sources.items() if name in wanted]
        text = " + ".join([*self._lead, *sources, *self._offsets])
        return self._analysis._with_predictors(self._contents, text or "1")
