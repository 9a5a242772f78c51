"""A function's result is pooled as an estimate, or stacked as a chi-square, only if it is one."""

import collections

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats import contingency_tables, proportion

import pmi
from pmi.analyses import LogLinear
from tests.support import complete_table, hot_deck

WithError = collections.namedtuple("WithError", "estimate se")
WithVariance = collections.namedtuple("WithVariance", "q u")


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table().assign(high=lambda d: 1 * (d.x > 0)), ["y", "b"])


def groups(table, by="high"):
    return [group.y for _, group in table.groupby(by)]


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda d: stats.ttest_ind(*groups(d)), r"pool\(imp, 'y ~ g'\)"),
        (lambda d: stats.ttest_1samp(d[["x", "y"]], 0), r"pool\(imp, 'y ~ g'\)"),
        (lambda d: stats.pearsonr(d.x, d.y), "MultivariateNormal"),
        (lambda d: stats.linregress(d.x, d.y), "'y ~ x'"),
        (lambda d: stats.f_oneway(*groups(d, "g")), "pmi.anova"),
        (lambda d: stats.mannwhitneyu(*groups(d)), r"y.rank\(\)"),
        (lambda d: stats.spearmanr(d.x, d.y), "pool_statistics"),
        (lambda d: stats.shapiro(d.y), "pool_statistics"),
        (lambda d: stats.fisher_exact(pd.crosstab(d.b, d.high)), "pool_statistics"),
        (lambda d: tuple(stats.kruskal(*groups(d, "g"))), "pool_statistics"),
        (lambda d: proportion.proportions_ztest(d.b.sum(), len(d), 0.5), "pool_statistics"),
        (lambda d: stats.ttest_1samp(d.y, 0).confidence_interval(), "high is no variance"),
        (lambda d: WithError(d.y.mean(), d.y.sem()), "se is no variance"),
        (lambda d: ((f := smf.ols("y ~ x", d).fit()).params, f.conf_int().to_numpy()), "symmetric"),
    ],
)
def test_what_is_no_estimate_and_variance_is_refused(imp, function, remedy):
    with pytest.raises(pmi.PmiError, match=remedy):
        pmi.pool(imp, function)


def test_the_remedy_for_ranks_is_the_rank_sum_test():
    table = complete_table(400)
    pooled = pmi.pool(pmi.Imputations.from_frames([table] * 2), "y.rank() ~ b").summary()
    z = stats.ranksums(*groups(table, "b")[::-1]).statistic
    t = pooled.estimate["b"] / pooled.std_error["b"]
    assert t == pytest.approx(z * np.sqrt(398 / (399 - z**2)))


@pytest.mark.parametrize("pair", [lambda *both: both, WithVariance])
def test_a_pair_is_pooled_with_a_word_on_what_was_assumed(imp, pair):
    pooled = pmi.pool(imp, lambda d: pair(d.y.mean(), d.y.sem() ** 2))
    assert f"standard error: {imp[0].y.sem() ** 2:.4g} in imputation 1" in " ".join(pooled.notes)
    expected = pmi.pool(imp, "y ~ 1").summary().std_error
    np.testing.assert_allclose(pooled.summary().std_error, expected)


def test_when_every_fit_fails_that_is_the_message(imp):
    with pytest.raises(pmi.PmiError, match="failed in 5 of 5.*ZeroDivisionError"):
        pmi.pool(imp, lambda d: 1 / 0, drop_failed=True)


def crossed(table):
    return pd.crosstab(table.b, table.high).to_numpy()


@pytest.mark.parametrize("method", ["smi", "d4"])
@pytest.mark.parametrize("rows", [30, 120, 5000])
@pytest.mark.parametrize(
    "device",
    [
        lambda d: stats.chi2_contingency(crossed(d))[0],
        lambda d: contingency_tables.mcnemar(crossed(d), exact=False).statistic,
    ],
)
def test_a_continuity_correction_is_refused(device, rows, method):
    imp = hot_deck(complete_table(rows).assign(high=lambda d: 1 * (d.z > 0)), ["b"])
    with pytest.raises(pmi.PmiError, match="continuity correction"):
        pmi.stacked_test(imp, device, 1, method=method)


def test_a_corrected_likelihood_ratio_is_warned_of(imp):
    with pytest.warns(pmi.PmiWarning, match="r is too low.*correction=False"):
        pmi.stacked_test(imp, lambda d: stats.chi2_contingency(crossed(d), lambda_=0), 1)


def test_without_the_correction_the_answer_is_the_log_linear_models(imp):
    found = pmi.stacked_test(imp, lambda d: stats.chi2_contingency(crossed(d), False, 0), 1)
    expected = pmi.nested_test(imp, LogLinear("b * high"), LogLinear("b + high"), method="smi")
    assert (found.statistic, found.riv) == pytest.approx((expected.statistic, expected.riv))


def test_a_clearly_negative_r_is_warned_of(imp):
    def device(table):
        return stats.chi2_contingency(crossed(table), False)[0] + len(table) / 120 * 5 - 3

    with pytest.warns(pmi.PmiWarning, match="implies r = -"):
        assert "never negative" in repr(pmi.stacked_test(imp, device, 1)).replace("\n ", "")


@pytest.mark.parametrize(
    ("device", "k", "message"),
    [
        (lambda d: stats.f_oneway(*groups(d, "g")), 2, "If it is an F, return 2 times it"),
        (lambda d: stats.chi2_contingency(pd.crosstab(d.b, d.g)), 1, "has 2 df, but k = 1"),
    ],
)
def test_a_result_that_is_no_chi_square_on_k_df_is_refused(imp, device, k, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.stacked_test(imp, device, k)
