"""The proportional-odds model, against statsmodels and R's MASS."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pmi
from pmi.analyses import Ordinal
from tests.analyses import likelihoods as check
from tests.analyses.likelihoods import GRADES, bound, named_fit
from tests.support import stack

FULL, NULL = Ordinal("grade ~ x + z + t"), Ordinal("grade ~ x")


@pytest.fixture(scope="module")
def imp():
    return check.imputed_in_r("categorical", grade=GRADES)


def literal(table, columns=("x", "z", "t")):
    model = OrderedModel(table.grade, table[list(columns)], distr="logit")
    return model.fit(method="newton", disp=False)


def test_any_stack_equals_the_literal_stack(imp):
    model = bound(imp, FULL)
    for members in check.STACKS:
        expected = literal(stack(imp, members))
        cuts = expected.model.transform_threshold_params(expected.params.to_numpy())[1:-1]
        estimates, covariance, value = named_fit(model, members)
        np.testing.assert_allclose(estimates, [*expected.params[:3], *cuts], atol=1e-6)
        # statsmodels differentiates numerically, and logs the gaps after the first threshold.
        shared = expected.cov_params().values[:4, :4] * len(members)
        check.assert_same_covariance(covariance[:4, :4], shared, 1e-4)
        assert value == pytest.approx(expected.llf / len(members), rel=1e-11)


def test_against_polr_and_mice(imp):
    def make(terms, **options):
        return Ordinal(f"grade ~ {terms} + offset(t / 4)", **options)

    model, _ = check.check_against_r(imp, make, "ordinal", 1e-5)
    assert model.names == ("x", "z", "g[T.v]", "none|mild", "mild|bad", "bad|worst")


def test_derivatives_and_row_scores(imp):
    check.check_derivatives(bound(imp, Ordinal("grade ~ x + g + offset(z)", weights="t")))
    model, expected = bound(imp, FULL), literal(imp[1])
    scores = model.row_scores(model.fit((1,)).estimates, 1) @ np.linalg.inv(model.basis)
    by_row = expected.model.score_obs(expected.params.to_numpy())
    np.testing.assert_allclose(scores[:, :3], by_row[:, :3], atol=1e-5)


def test_thresholds_out_of_order_have_no_likelihood(imp):
    assert np.isnan(bound(imp, NULL).derivatives(np.array([0.0, -1, 1, 0]), (0,)).value)


def test_nested_tests(imp):
    check.check_every_method(imp, FULL, NULL, 2)
    for terms in ("1", "I(x + t + 5)", "x + offset(t + 3)"):
        check.check_embedding(imp, FULL, Ordinal(f"grade ~ {terms}"))
    check.check_invariance(imp, FULL, NULL)
    ratio = 2 * (literal(imp[0]).llf - literal(imp[0], "x").llf)
    check.check_complete_data(imp[0], FULL, NULL, ratio, 2)


def test_every_way_to_state_the_order(imp):
    forms = imp.assign(
        number=lambda d: 5 * d.grade.cat.codes,
        text=lambda d: d.grade.astype(str),
        falling=lambda d: pd.Categorical(-d.grade.cat.codes, [0, -1, -2, -3], ordered=True),
    )
    expected, stated = pmi.pool(imp, NULL).estimate, f"C(text, levels={list(GRADES.categories)})"
    for response in ("number", "factor(number)", "C(grade)", "falling", stated):
        found = pmi.pool(forms, Ordinal(f"{response} ~ x")).estimate
        np.testing.assert_allclose(found, expected, err_msg=response)
    assert pmi.pool(forms, Ordinal("number ~ 1")).terms == ("0|5", "5|10", "10|15")


def test_two_levels_give_logistic_regression(imp):
    intercept, slope = pmi.pool(imp, "I(count > 1) ~ x", family="binomial").estimate
    found = pmi.pool(imp, Ordinal("I(count > 1) ~ x")).estimate
    np.testing.assert_allclose(found, [slope, -intercept])


def test_predictions_are_logits_of_the_probabilities(imp):
    model, new = bound(imp, FULL), imp[0].head(7)
    predictor, expected = model.predictor(new), literal(imp[0]).predict(new[["x", "z", "t"]])
    logits = predictor.at(model.fit((0,)).estimates)
    assert predictor.outcomes == tuple(GRADES.categories)
    np.testing.assert_allclose(logits, np.log(expected / (1 - expected)), atol=1e-6)
    np.testing.assert_allclose(predictor.inverse(logits).sum(axis=1), 1)


def test_a_level_absent_from_one_imputation(imp):
    frames = list(imp)
    frames[0].loc[frames[0].grade == "mild", "grade"] = "bad"
    with pytest.raises(pmi.PmiError, match="1 of 4.*imputation 1: grade is never 'mild'"):
        pmi.pool(pmi.Imputations.from_frames(frames), FULL)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("kind ~ x", r"no stated order.*C\(kind, levels="),
        ("C(kind) ~ x", "no stated order"),
        ("unordered ~ x", "no stated order"),
        ("C(kind, levels=['a', 'b']) ~ x", "Cannot evaluate"),
        ("grade ~ 0 + g", "the thresholds take its place"),
        (
            "grade ~ x + I(grade == 'worst')",
            r"I\(grade == 'worst'\)\[T.True\]. has no finite estimate",
        ),
        ("floor(z) ~ x + z", "'z' has no finite estimate"),
    ],
)
def test_refusals(imp, formula, message):
    imp = imp.assign(unordered=lambda d: pd.Categorical(d.w, [3, 1, 2]))
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, Ordinal(formula))
