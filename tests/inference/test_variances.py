"""The variances that `pool` offers in place of Rubin's."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from pmi.rules._influence import Influences, bootstrap_covariance, robust_covariance
from tests.support import complete_table, hot_deck, regression_table

FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def imp():
    table = regression_table(spread=0.5)
    return pmi.impute(table.assign(g=np.arange(400) // 4), exclude="g", m=200, rng=1)


def sandwich(imp, **options):
    """With only y missing, the pooled estimate tends to least squares on the complete rows."""
    table = imp.original.dropna()
    options = options or {"cov_type": "HC1"}
    return smf.ols(FORMULA, table).fit(**options)


def test_the_robust_variance_is_the_sandwich_of_the_complete_rows(imp):
    pooled = pmi.pool(imp, FORMULA, variance="robust", draws=1600)
    # The Monte Carlo error of a standard error from 1,600 draws is about 3%.
    np.testing.assert_allclose(pooled.summary().std_error, sandwich(imp).bse, rtol=0.12)
    assert pmi.pool(imp, FORMULA).summary().std_error["z"] < 0.85 * sandwich(imp).bse["z"]
    assert "Robust variance" in repr(pooled)


def test_with_clusters_it_is_their_sandwich(imp):
    rng = np.random.default_rng(1)
    table = imp.original.assign(y=lambda d: d.y + 2 * rng.normal(size=100)[d.g])
    imp = pmi.impute(table, exclude="g", m=200, rng=1)
    with pytest.warns(pmi.PmiWarning, match="ignored the clusters"):
        pooled = pmi.pool(imp, FORMULA, cluster="g", variance="robust", draws=1600)
    expected = sandwich(imp, cov_type="cluster", cov_kwds={"groups": table.dropna().g}).bse
    np.testing.assert_allclose(pooled.summary().std_error, expected, rtol=0.12)


def test_the_bootstrap_agrees(imp):
    pooled = pmi.pool(imp, FORMULA, variance="bootstrap", draws=40).summary()
    errors = np.abs(np.log(pooled.std_error / sandwich(imp).bse)) * np.sqrt(2 * pooled.df)
    assert (errors < 3.5).all()
    assert (abs(pooled.estimate - sandwich(imp).params) < 0.5 * pooled.std_error).all()


def test_the_doubled_variance_carries_into_contrasts_and_tests(imp):
    rubin, doubled = pmi.pool(imp, FORMULA), pmi.pool(imp, FORMULA, variance="doubled")
    np.testing.assert_allclose(doubled.covariance, 2 * rubin.covariance)
    plain, wide = (pooled.contrast("x - z").summary() for pooled in (rubin, doubled))
    np.testing.assert_allclose(wide.std_error, 2**0.5 * plain.std_error, rtol=1e-6)
    assert doubled.test("x = z").pvalue == pytest.approx(wide.pvalue.item())
    row = doubled.summary().loc["x"]
    assert row.ci_high == pytest.approx(row.estimate + stats.t.ppf(0.975, row.df) * row.std_error)
    assert doubled.exp().summary().ci_high["x"] == pytest.approx(np.exp(row.ci_high))
    with pytest.raises(pmi.PmiError, match="method= applies to Rubin's"):
        doubled.test("x = z", method="d2")


def test_batches_remove_the_noise_of_the_influences():
    rng = np.random.default_rng(0)
    runs = [
        robust_covariance(Influences(noisy, np.ones((50, 1))))
        for noisy in rng.normal(size=(2000, 1, 50, 1)) + 2 * rng.normal(size=(2000, 8, 50, 1))
    ]
    variances, errors = np.array([[v.item(), e.item()] for v, e, _ in runs]).T
    assert abs(variances.mean() - 50) < 4 * stats.sem(variances)
    assert np.sqrt(np.mean(errors**2)) >= variances.std()


def test_the_bootstrap_formula_is_the_one_way_analysis_of_variance():
    estimates = np.random.default_rng(0).normal(size=(30, 1, 1)) + np.random.default_rng(1).normal(
        size=(30, 2, 1)
    )
    within = estimates.var(axis=1, ddof=1).mean()
    between = stats.f_oneway(*estimates[..., 0]).statistic * within
    expected = (1 + 1 / 30) * (between - within) / 2 + within / 60
    assert bootstrap_covariance(estimates)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "robust"}, "no fitted model.*'doubled'"),
        ({"variance": "bootstrap"}, "cannot be made again"),
        ({"variance": "sandwich"}, "is not known"),
        ({"draws": 100}, "draws= applies"),
        ({"variance": "robust", "dfcom": 9}, "dfcom= applies"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(hot_deck(complete_table(), ["x"]), FORMULA, **options)
