"""`pmi.anova`: a test for each term of a formula."""

import functools
from typing import Unpack

import pandas as pd

from pmi._errors import PmiError
from pmi._results import Table
from pmi.analyses._hierarchy import Hierarchy
from pmi.analyses._protocol import Analysis, BoundAnalysis
from pmi.data._imputations import Imputations, contents_of
from pmi.inference import _binding, _methods
from pmi.inference._comparison import Comparison


def anova(
    imputations: Imputations,
    analysis: str | Analysis,
    *,
    family: str | None = None,
    weights: str | None = None,
    cov: str | None = None,
    cluster: str | None = None,
    method: str = "auto",
    **options: Unpack[_methods.Options],
) -> Table:
    """Test each term against the model without it, by the methods of `pmi.nested_test`.

    The tests are of type II: terms that contain the tested one, as x:g contains x, are left out of
    both models. The order of the terms and the coding of factors do not matter.
    """
    run = _methods.choose(method, options)
    hierarchy = Hierarchy(contents_of(imputations), _binding.as_analysis(analysis, family, weights))
    if not hierarchy.terms:
        raise PmiError("The formula has no term to test. Add a predictor.")

    @functools.lru_cache(maxsize=2)
    def model(terms: frozenset[str]) -> BoundAnalysis:
        return _binding.bind(imputations, hierarchy.model(terms), cov=cov, cluster=cluster)

    whole, results = model(frozenset(hierarchy.terms)).label, {}
    for term in hierarchy.terms:
        kept = frozenset(t for t in hierarchy.terms if not hierarchy.contains(t, term))
        results[term] = run(Comparison(model(kept), model(kept - {term})))
    table = pd.concat([result.summary().reset_index() for result in results.values()])
    notes = dict.fromkeys(note for result in results.values() for note in result.notes)
    return Table(
        title=f"Type II tests on {imputations.m} imputations: {whole}",
        m=imputations.m,
        notes=tuple(notes),
        _table=table.set_axis(pd.Index(results, name="term"))[[*table.columns[1:], "method"]],
    )
