"""The negative binomial model, against statsmodels, R's MASS and exact arithmetic."""

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import pmi
from pmi.analyses import NegativeBinomial, _gamma_poisson
from tests.analyses import likelihoods as check
from tests.analyses.likelihoods import bound, named_fit
from tests.support import stack


def make(terms, **options):
    return NegativeBinomial(f"count ~ {terms} + offset(log(t))", **options)


FULL, NULL = make("x + z + w"), make("x + z")


@pytest.fixture(scope="module")
def imp():
    return check.imputed_in_r("categorical")


def literal(table, terms="x + z + w"):
    model = smf.negativebinomial(f"count ~ {terms}", table, offset=np.log(table.t))
    return model.fit(model.fit(disp=False).params, method="newton", disp=False, tol=1e-12)


def test_any_stack_equals_the_literal_stack(imp):
    model = bound(imp, FULL)
    for members in check.STACKS:
        table = stack(imp, members)
        expected, (estimates, covariance, value) = literal(table), named_fit(model, members)
        np.testing.assert_allclose([*estimates[:-1], estimates[-1] ** 2], expected.params, 1e-7)
        assert value == pytest.approx(expected.llf / len(members), rel=1e-11)
        family = sm.families.NegativeBinomial(alpha=expected.params["alpha"])
        glm = smf.glm("count ~ x + z + w", table, family=family, offset=np.log(table.t))
        given_alpha = glm.fit(tol=1e-14).cov_params().values * len(members)
        check.assert_same_covariance(covariance[:-1, :-1], given_alpha, 1e-6)


def test_against_glm_nb_and_mice(imp):
    model, expected = check.check_against_r(imp, make, "negative_binomial", 1e-6)
    estimates, covariance, _ = named_fit(model, (0,))
    sigma, error = estimates[-1], np.sqrt(covariance[-1, -1])
    assert model.names[-1] == "sqrt_alpha"
    assert sigma**-2 == pytest.approx(expected["theta"], rel=1e-7)
    assert 2 * error / sigma**3 == pytest.approx(expected["theta_se"], rel=1e-5)


@pytest.mark.parametrize("alpha", [1e-14, 1e-7, 1e-3, 0.049, 0.051, 1.0, 300.0])
@pytest.mark.parametrize(("y", "mean"), [(0, 2), (1, 1e-9), (2.5, 2.4), (7, 3), (10**9, 1.001e9)])
def test_the_probability_is_accurate_at_any_dispersion(y, mean, alpha):
    def exact(a):
        gammas = mpmath.loggamma(y + 1 / a) - mpmath.loggamma(1 / a) - mpmath.loggamma(y + 1)
        return gammas + y * mpmath.log(a * mean) - (y + 1 / a) * mpmath.log1p(a * mean)

    with mpmath.workdps(80):
        value, first, second = mpmath.diffs(exact, mpmath.mpf(alpha), 2)
        value -= (y * mpmath.log(y) if y else 0) - y - mpmath.loggamma(y + 1)
    found = np.ravel(_gamma_poisson.terms(np.array([y], float), np.array([mean], float), alpha))
    expected = [float(part) for part in (value, first, alpha * second)]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_derivatives_and_row_scores(imp):
    check.check_derivatives(bound(imp, make("x + g", weights="w")), observed=slice(-1, None))
    model, expected = bound(imp, FULL), literal(imp[1])
    scores = model.row_scores(model.fit((1,)).estimates, 1) @ np.linalg.inv(model.basis)
    by_row = check.numeric_gradient(expected.model.loglikeobs, expected.params.to_numpy()).T
    by_row[:, -1] *= 2 * np.sqrt(expected.params["alpha"])
    np.testing.assert_allclose(scores, by_row, atol=1e-6)


def test_nested_tests(imp):
    check.check_every_method(imp, make("x + z + g + w"), NULL, 2)
    check.check_embedding(imp, make("x + log(t)"), NegativeBinomial("count ~ x"))
    check.check_invariance(imp, make("x + z + g + w"), NULL)
    ratio = 2 * (literal(imp[0]).llf - literal(imp[0], "x + z").llf)
    check.check_complete_data(imp[0], FULL, NULL, ratio, 1)


def test_predictions(imp):
    model, new = bound(imp, FULL), imp[0].head(7)
    predictor, expected = model.predictor(new), literal(imp[0]).predict(new, offset=np.log(new.t))
    np.testing.assert_allclose(predictor.inverse(predictor.at(model.fit((0,)).estimates)), expected)


def underdispersed(table):
    return table.assign(count=np.round(table.t * np.exp(table.x / 2)))


def test_no_overdispersion_gives_the_poisson_answers(imp):
    imp = pmi.Imputations.from_frames([underdispersed(table) for table in imp])
    with pytest.warns(pmi.PmiWarning, match="no overdispersion in 4 of 4"):
        found = pmi.pool(imp, FULL).summary()
    expected = pmi.pool(imp, FULL.formula, family="poisson").summary()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    for options in ({"method": "smi", "statistic": s} for s in ("wald", "lr", "score")):
        with pytest.warns(pmi.PmiWarning, match="no overdispersion"):
            found = pmi.nested_test(imp, FULL, make("z"), **options)
        expected = pmi.nested_test(
            imp, FULL.formula, make("z").formula, family="poisson", **options
        )
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)


def test_a_poisson_imputation_does_not_hold_the_others_at_zero(imp):
    mixed = pmi.Imputations.from_frames([underdispersed(imp[0]), imp[1], imp[2]])
    model = bound(mixed, FULL)
    with pytest.warns(pmi.PmiWarning, match=r"1 of 3 imputations \(1\)"):
        model.fit_each()
    for members in [(1,), (0, 1, 2)]:
        expected = literal(stack(mixed, members)).params["alpha"]
        assert model.fit(members).estimates[-1] ** 2 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("size", [60, 5000])
def test_the_higher_of_two_maxima_is_found(size):
    """Two equal large counts make the Poisson a local maximum, whatever the other group says."""
    counts, large = np.array([0, 0, 0, 1, 0, 9, 2, 0, 5, 3, size, size]), np.arange(12) >= 10
    means = np.where(large, size, 2)

    def loss(theta):
        return -stats.nbinom.logpmf(counts, theta, theta / (theta + means)).sum()

    inside = -optimize.minimize_scalar(loss, bounds=(0.1, 5)).fun
    table = pd.DataFrame({"y": counts, "large": large})
    fit = bound(check.twice(table), NegativeBinomial("y ~ large")).fit((0,))
    best = max(inside, stats.poisson.logpmf(counts, means).sum())
    assert fit.log_likelihood == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z ~ x", "cannot be negative"),
        ("kind ~ x", "one numeric column of counts"),
        ("I(count * (g == 'u')) ~ g", r"'g\[T.v\]' has no finite estimate"),
        ("I(0 * count) ~ 1", "'Intercept' has no finite estimate"),
    ],
)
def test_refusals(imp, formula, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, NegativeBinomial(formula))
