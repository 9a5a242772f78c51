"""Checks that the categorical, count and survival models all have to pass."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmi
from pmi.inference._binding import bind
from tests.support import FIXTURES

STACKS = [(2,), (0, 1, 2, 3), (0, 1, 3), (0, 1, 1, 2, 3)]
GRADES = pd.CategoricalDtype(["none", "mild", "bad", "worst"], ordered=True)


def bound(imp, analysis):
    return bind(imp, analysis, cov="model")


def twice(table):
    """Imputations in which nothing was imputed."""
    return pmi.Imputations.from_frames([table, table])


def imputed_in_r(name, **dtypes):
    long = pd.read_csv(FIXTURES / f"{name}.csv", dtype=dtypes).drop(columns=".id")
    original, *frames = (
        block.drop(columns=".imp").reset_index(drop=True) for _, block in long.groupby(".imp")
    )
    return pmi.Imputations.from_frames(frames, original)


def answers_of_r(name):
    return json.loads((FIXTURES / f"{name}.json").read_text(encoding="utf-8"))


def named_fit(model, members):
    fit = model.fit(members)
    covariance = model.basis @ fit.covariance @ model.basis.T
    return model.basis @ fit.estimates, covariance, fit.log_likelihood


def assert_same_covariance(found, expected, tolerance):
    scales = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(found / scales, expected / scales, rtol=0, atol=tolerance)


def check_against_r(imp, make, name, tolerance):
    """`make(terms, **options)` gives the analysis. Returns it bound, with R's first fit."""
    answers = answers_of_r("categorical")[name]
    for key, weights in (("weighted", "w"), ("first", None)):
        model, expected = bound(imp, make("x + z + g", weights=weights)), answers[key]
        (estimates, covariance, value), shown = named_fit(model, (0,)), slice(model.reported)
        np.testing.assert_allclose(estimates[shown], expected["coef"], atol=tolerance)
        assert_same_covariance(covariance[shown, shown], np.array(expected["vcov"]), tolerance)
        assert 2 * len(model.names) - 2 * value == pytest.approx(expected["aic"], rel=1e-10)
    pooled = pmi.pool(imp, make("x + z + g"))
    assert pooled.dfcom == answers["dfcom"]
    found = pooled.summary()[["estimate", "std_error", "df"]]
    np.testing.assert_allclose(found, pd.DataFrame(answers["pooled"]), rtol=10 * tolerance)
    null = bound(imp, make("x")).fit(model.everything).log_likelihood
    ratio = 2 * (model.fit(model.everything).log_likelihood - null)
    assert ratio == pytest.approx(answers["stacked_lr"], rel=1e-8)
    return model, expected


def numeric_gradient(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / 2e-5 for s in steps])


def check_derivatives(model, observed=slice(None)):
    """Away from the maximum. `observed` is the part whose information is the Hessian's."""
    point = model.fit((0,)).estimates + np.linspace(0.1, 0.3, len(model.names))
    members = (0, 1, 1)
    found = model.derivatives(point, members)
    score = numeric_gradient(lambda p: model.derivatives(p, members).value, point)
    hessian = numeric_gradient(lambda p: model.derivatives(p, members).score, point)
    rows = np.mean([model.row_scores(point, i).sum(axis=0) for i in members], axis=0)
    np.testing.assert_allclose(found.score, score, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(found.score, rows, rtol=1e-9)
    part = (observed, observed)
    np.testing.assert_allclose(found.information[part], -hessian[part], rtol=1e-6, atol=1e-6)


def check_embedding(imp, full, null):
    full, null = bound(imp, full), bound(imp, null)
    fit = null.fit(null.everything)
    inside = full.derivatives(full.embedding(null)(fit.estimates), full.everything)
    assert inside.value == pytest.approx(fit.log_likelihood, rel=1e-12)


def check_every_method(imp, full, null, k):
    """The methods estimate one quantity, so where the effect is modest they lie close."""
    options = [{"method": method} for method in ("auto", "d1", "d2", "d3", "d4")]
    options += [{"method": "smi", "statistic": s} for s in ("wald", "lr", "score")]
    results = [pmi.nested_test(imp, full, null, **chosen) for chosen in options]
    assert {result.df1 for result in results} == {k}
    assert all(0 < result.pvalue < 1 for result in results)
    chi_squares = [r.statistic * (1 + r.riv) for r in results if r.method != "d2"]
    assert max(chi_squares) < 1.25 * min(chi_squares)


def check_complete_data(table, full, null, ratio, k):
    for method in ("d3", "d4", "smi"):
        result = pmi.nested_test(twice(table), full, null, method=method)
        assert result.statistic * k == pytest.approx(ratio, rel=1e-6)
        assert result.pvalue == pytest.approx(stats.chi2.sf(ratio, k), rel=1e-5)


def check_invariance(imp, full, null, column="x"):
    """To the order of rows and of imputations, and to a column's units."""
    frames = [d.iloc[::-1].assign(**{column: 1e9 + 1e6 * d[column]}) for d in list(imp)[::-1]]
    for method in ("d1", "d3"):
        expected, found = (
            pmi.nested_test(each, full, null, method=method)
            for each in (imp, pmi.Imputations.from_frames(frames))
        )
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-7)
