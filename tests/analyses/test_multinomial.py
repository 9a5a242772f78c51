"""The multinomial model, against statsmodels and R's nnet."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmi
from pmi.analyses import Multinomial
from tests.analyses import likelihoods as check
from tests.analyses.likelihoods import bound, named_fit
from tests.support import stack

FULL, NULL = Multinomial("kind ~ g + x + z"), Multinomial("kind ~ x")


@pytest.fixture(scope="module")
def imp():
    return check.imputed_in_r("categorical")


def literal(table, terms="g + x + z"):
    table = table.assign(code=pd.Categorical(table.kind).codes)
    return smf.mnlogit(f"code ~ {terms}", table).fit(disp=False, tol=1e-12)


def test_any_stack_equals_the_literal_stack(imp):
    model = bound(imp, FULL)
    for members in check.STACKS:
        expected = literal(stack(imp, members))
        estimates, covariance, value = named_fit(model, members)
        np.testing.assert_allclose(estimates, expected.params.to_numpy().T.ravel(), rtol=1e-8)
        check.assert_same_covariance(covariance / len(members), expected.cov_params().values, 1e-6)
        assert value == pytest.approx(expected.llf / len(members), rel=1e-11)


def test_against_nnet_and_mice(imp):
    def make(terms, **options):
        return Multinomial(f"kind ~ {terms}", **options)

    model, _ = check.check_against_r(imp, make, "multinomial", 1e-5)
    assert model.names[:5] == ("b: Intercept", "b: x", "b: z", "b: g[T.v]", "c: Intercept")


def test_derivatives_and_row_scores(imp):
    check.check_derivatives(bound(imp, Multinomial("kind ~ x + g", weights="t")))
    model, expected = bound(imp, FULL), literal(imp[1])
    scores = model.row_scores(model.fit((1,)).estimates, 1) @ np.linalg.inv(model.basis)
    by_row = expected.model.score_obs(expected.params.to_numpy().T.ravel())
    np.testing.assert_allclose(scores, by_row, atol=1e-7)


def test_nested_tests(imp):
    check.check_every_method(imp, FULL, NULL, 4)
    check.check_embedding(imp, FULL, Multinomial("kind ~ 0 + I(x + z)", reference="c"))
    check.check_invariance(imp, FULL, NULL)
    ratio = 2 * (literal(imp[0]).llf - literal(imp[0], "x").llf)
    check.check_complete_data(imp[0], FULL, NULL, ratio, 4)


def test_a_reference_is_the_same_as_reordering_the_levels(imp):
    reordered = imp.assign(kind=lambda d: pd.Categorical(d.kind, ["b", "a", "c"]))
    found = pmi.pool(imp, Multinomial("kind ~ x", reference="b"))
    pd.testing.assert_frame_equal(found.summary(), pmi.pool(reordered, NULL).summary())
    assert found.terms == ("a: Intercept", "a: x", "c: Intercept", "c: x")


def test_numbers_are_levels(imp):
    coded = imp.assign(code=lambda d: d.kind.map({"a": 2.0, "b": 9.0, "c": 10.0}))
    found = pmi.pool(coded, Multinomial("code ~ x", reference=2))
    assert found.terms == ("9: Intercept", "9: x", "10: Intercept", "10: x")
    np.testing.assert_allclose(found.estimate, pmi.pool(imp, NULL).estimate)


def test_two_levels_give_logistic_regression(imp):
    formula = "I(kind == 'b') ~ x"
    expected = pmi.pool(imp, formula, family="binomial").summary()
    np.testing.assert_allclose(pmi.pool(imp, Multinomial(formula)).summary(), expected, rtol=1e-5)


def test_predictions_are_logits_of_the_probabilities(imp):
    model, new = bound(imp, Multinomial(FULL.formula, reference="c")), imp[0].head(7)
    predictor = model.predictor(new)
    logits, expected = predictor.at(model.fit((0,)).estimates), literal(imp[0]).predict(new)
    assert predictor.outcomes == ("a", "b", "c")
    np.testing.assert_allclose(logits, np.log(expected / (1 - expected)), rtol=1e-7)
    np.testing.assert_allclose(predictor.inverse(logits), expected, rtol=1e-7)


def test_a_level_absent_from_one_imputation(imp):
    frames = list(imp)
    frames[2]["kind"] = frames[2].kind.replace("a", "b")
    with pytest.raises(pmi.PmiError, match="1 of 4.*imputation 3: kind is never 'a'"):
        pmi.pool(pmi.Imputations.from_frames(frames), FULL)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (Multinomial("kind ~ x", reference="d"), "no level of kind. The levels are 'a', 'b', 'c'"),
        (Multinomial("kind ~ x + offset(t)"), "Remove offset"),
        (Multinomial("z ~ x"), "levels and so .* parameters.*continuous scale"),
        (Multinomial("I(0 * z) ~ x"), "'0' in every row"),
        (Multinomial("cbind(w, count) ~ x"), "one column of levels"),
        (Multinomial("kind ~ x + I(2 * x)"), "collinear with 'x'"),
        (Multinomial("kind ~ x + I((kind == 'c') & (z > 0))"), "c: I.*no finite estimate"),
        (Multinomial("ifelse(z > 1, 9, w) ~ z"), "'9: z' has no finite estimate"),
    ],
)
def test_refusals(imp, analysis, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, analysis)


def test_other_models_are_not_comparable(imp):
    with pytest.raises(pmi.PmiError, match="different responses"):
        pmi.nested_test(imp, FULL, Multinomial("w ~ x"))
    with pytest.raises(pmi.PmiError, match="different families"):
        pmi.nested_test(imp, Multinomial("w ~ x + z"), pmi.analyses.GLM("w ~ x"))
