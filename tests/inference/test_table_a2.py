"""The eleven tests of Table A.2, against the paper's formulas on statsmodels' fits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from tests.support import complete_table, hot_deck, stack

M, K, FULL, NULL = 6, 2, "y ~ t + x + z", "y ~ t"


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "z", "y"], m=M, share=0.15)


@pytest.fixture(scope="module")
def expected(imp):
    big, small = ([smf.ols(f, frame).fit() for frame in imp] for f in (FULL, NULL))
    theta = np.array([fit.params[["x", "z"]] for fit in big])
    u = np.array([fit.cov_params().iloc[2:, 2:] for fit in big])
    c, scale = 1 + 1 / M, (M + 1) / (K * (M - 1))

    def wald(estimate, covariance):
        return estimate @ np.linalg.solve(covariance, estimate)

    def at_mean(fits):
        beta = np.mean([fit.params for fit in fits], axis=0)
        sd = np.sqrt(np.mean([fit.ssr / fit.nobs for fit in fits]))
        return np.mean(
            [stats.norm.logpdf(f.model.endog, f.model.exog @ beta, sd).sum() for f in fits]
        )

    each, pooled = np.array(list(map(wald, theta, u))), wald(theta.mean(0), u.mean(0))
    r_w = scale * (np.mean([wald(t, u.mean(0)) for t in theta]) - pooled)
    s2 = each.var(ddof=1)
    r_1 = c * s2 / (2 * each.mean() + np.sqrt(max(0, 4 * each.mean() ** 2 - 2 * K * s2)))
    r_half = c * np.sqrt(each).var(ddof=1)
    mean_lr = np.mean([2 * (b.llf - s.llf) for b, s in zip(big, small, strict=True)])
    stacked = [smf.ols(f, stack(imp)).fit().llf / M for f in (FULL, NULL)]
    d_hat, d_tilde = 2 * (stacked[0] - stacked[1]), 2 * (at_mean(big) - at_mean(small))
    r_tilde, r_hat = scale * (mean_lr - d_tilde), scale * (mean_lr - d_hat)
    r_robust = (M + 1) / (5 * (M - 1)) * 2 * (np.mean([fit.llf for fit in big]) - stacked[0])

    def original(r):
        return 4 + (K * (M - 1) - 4) * (1 + (1 - 2 / (K * (M - 1))) / r) ** 2

    def prime(r):
        return (M - 1) * (1 + 1 / r) ** 2 * K ** (-3 / M)

    def proposed(r, h=K):
        return h * (M - 1) * (1 + 1 / r) ** 2

    total = wald(theta.mean(0), u.mean(0) + c * np.cov(theta.T))
    return {
        "wt-1": (total * (1 + r_w), r_w, original(r_w)),
        "wt-2": (pooled, r_w, original(r_w)),
        "wt-3": (pooled, r_1, prime(r_1)),
        "wt-4": (pooled, r_half, prime(r_half)),
        "wt-5": (each.mean() - r_1 / scale, r_1, prime(r_1)),
        "wt-6": (each.mean() - r_half / scale, r_half, prime(r_half)),
        "lrt-1": (d_tilde, r_tilde, original(r_tilde)),
        "lrt-2": (d_hat, r_hat, proposed(r_hat)),
        "lrt-3": (d_hat, r_robust, proposed(r_robust, 5)),
        "lrt-4": (d_tilde, r_tilde, original(r_tilde)),
        "lrt-5": (d_hat, r_hat, proposed(r_hat)),
    }


@pytest.mark.parametrize(
    "method", [f"wt-{i}" for i in range(1, 7)] + [f"lrt-{i}" for i in range(1, 6)]
)
def test_each_row(imp, expected, method):
    numerator, r, df = expected[method]
    statistic = numerator / (K * (1 + r))
    result = pmi.nested_test(imp, FULL, NULL, method=method)
    found = (result.statistic, result.riv, result.df2, result.pvalue)
    assert found == pytest.approx((statistic, r, df, stats.f.sf(statistic, K, df)), rel=1e-8)


def test_any_df_goes_with_any_rule(imp, expected):
    r = expected["wt-2"][1]
    large = pmi.nested_test(imp, FULL, NULL, method="wt-2", df="chan-meng").df2
    assert large == pytest.approx(K * (M - 1) * (1 + 1 / r) ** 2)
    raghunathan = pmi.nested_test(imp, FULL, NULL, method="d1", df="raghunathan", dfcom=20).df2
    assert raghunathan == pytest.approx(1 / (r**2 / (1 + r) ** 2 / 5 + (1 + r) * 23 / (20 * 21)))
    _, r, df = expected["lrt-3"]
    small = pmi.nested_test(imp, FULL, NULL, method="d4", df="barnard-rubin", dfcom=20).df2
    assert small == pytest.approx(1 / (1 / df + (1 + r) * 23 / (20 * 21)))


def test_the_positive_forms_cut_off_a_negative_r():
    """Imputations of u that differ by multiples of x move the null fit more than the full one."""
    frames = [complete_table().assign(u=lambda d, i=i: d.t + (i - 1) * d.x) for i in range(3)]
    models = (pmi.Imputations.from_frames(frames), "y ~ u + x", "y ~ u")
    with pytest.warns(pmi.PmiWarning, match="raw r is negative"):
        assert pmi.nested_test(*models, method="lrt-5").riv < 0
    with pytest.warns(pmi.PmiWarning, match="D3 gave"):
        assert pmi.nested_test(*models, method="lrt-1").riv < 0
    assert [pmi.nested_test(*models, method=name).riv for name in ("lrt-2", "lrt-4")] == [0, 0]


def test_bare_statistics_give_d2(imp):
    fits = [smf.ols(FULL, frame).fit() for frame in imp]
    f = np.array([fit.f_test("x = 0, z = 0").fvalue for fit in fits])
    d2 = pmi.nested_test(imp, FULL, NULL, method="d2").pvalue
    assert pmi.pool_statistics(2 * f, 2).pvalue == pytest.approx(d2)
    assert pmi.pool_statistics(f, 2, kind="f").pvalue == pytest.approx(d2)
    matched = pmi.pool_statistics(stats.chi2.isf(stats.f.sf(f, 2, 116), 2), 2).pvalue
    assert pmi.pool_statistics(f, 2, kind="f", df2=116).pvalue == pytest.approx(matched)
    z = pmi.pool_statistics([fit.tvalues["x"] for fit in fits], kind="z").pvalue
    assert z == pytest.approx(pmi.nested_test(imp, FULL, "y ~ t + z", method="d2").pvalue)
    with pytest.warns(pmi.PmiWarning, match="differ in sign"):
        pmi.pool_statistics([3, -3], kind="z")
    with pytest.raises(pmi.PmiError, match="-1.0 for imputation 2"):
        pmi.pool_statistics([3, -1], 2)
    with pytest.raises(pmi.PmiError, match="df1 must be"):
        pmi.pool_statistics([3, 1])


def test_the_median_p_is_labelled_a_heuristic(imp):
    each = [smf.ols(FULL, d).fit().compare_lr_test(smf.ols(NULL, d).fit())[1] for d in imp]
    for result in (pmi.median_p(each), pmi.nested_test(imp, FULL, NULL, method="median-p")):
        assert result.pvalue == pytest.approx(np.median(each))
        assert "heuristic" in str(result)
