import json
import math

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from studies._exact_imputers import monotone
from tests.support import complete_table, hot_deck, stack

METHODS = ["auto", "d1", "d2", "d3", "d4", "smi"]


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "z", "y", "g"], m=6, share=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_with_nothing_imputed_each_method_is_the_complete_data_test(method):
    table = complete_table()
    full, null = (smf.ols(formula, table).fit() for formula in ("y ~ x + g", "y ~ x"))
    f, exact, _ = full.compare_f_test(null)
    expected = {"auto": exact, "d1": exact, "d2": stats.chi2.sf(2 * f, 2)}
    result = pmi.nested_test(hot_deck(table, []), "y ~ x + g", "y ~ x", method=method)
    assert result.pvalue == pytest.approx(expected.get(method, full.compare_lr_test(null)[1]))
    assert result.riv == 0
    assert not result.summary().isna().any(axis=None)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("written", "plain"),
    [
        (("y ~ t + x * z", "y ~ z:x"), ("y ~ t + x * z", "y ~ x:z")),
        (("y ~ x + z", "y ~ I(x + z)"), ("y ~ I(x + z) + z", "y ~ I(x + z)")),
        (("y ~ bs(x, df=3)", "y ~ x"), ("y ~ x + I(x^2) + I(x^3)", "y ~ x")),
        (("y ~ x + z", "y ~ z + offset(x / 2)"), ("I(y - x / 2) ~ x + z", "I(y - x / 2) ~ z")),
    ],
)
@pytest.mark.filterwarnings("ignore::pmi.PmiWarning")
def test_nesting_is_by_span(imp, method, written, plain):
    one, other = (pmi.nested_test(imp, *pair, method=method) for pair in (written, plain))
    assert (one.statistic, one.pvalue) == pytest.approx((other.statistic, other.pvalue), rel=1e-7)


def test_d3_with_a_transformed_response(imp):
    direct = pmi.nested_test(imp, "log(t) ~ x + z", "log(t) ~ 1", method="d3")
    derived = imp.assign(u=lambda d: np.log(d.t))
    assert direct.pvalue == pytest.approx(
        pmi.nested_test(derived, "u ~ x + z", "u ~ 1", method="d3").pvalue
    )


def test_d1_stays_finite_where_reiters_formula_is_singular():
    imp = hot_deck(complete_table(), ["x"], m=5)
    with pytest.warns(pmi.PmiWarning, match="Reiter's df are undefined"):
        result = pmi.nested_test(imp, "y ~ x", "y ~ 1", method="d1")
    row = pmi.pool(imp, "y ~ x").summary().loc["x"]
    assert (result.pvalue, result.df2) == pytest.approx((row.pvalue, row.df))


def test_robust_d4_warns_when_the_tested_odds_are_high():
    imp = hot_deck(complete_table(400), ["z"], m=20, share=0.7)
    with pytest.warns(pmi.PmiWarning, match="lack more information.*too small"):
        pmi.nested_test(imp, "y ~ g * t + b + c + z", "y ~ g * t + b + c", method="d4")


def test_the_score_device_is_n_r_squared(imp):
    def lagrange(members):
        full, null = (smf.ols(f, stack(imp, members)).fit() for f in ("y ~ x + g", "y ~ x"))
        return full.nobs * (1 - full.ssr / null.ssr)

    rest = [[j for j in range(6) if j != i] for i in range(6)]
    contrasts = [lagrange([i]) + lagrange(rest[i]) - lagrange(range(6)) for i in range(6)]
    result = pmi.nested_test(imp, "y ~ x + g", "y ~ x", method="smi", statistic="score")
    assert result.statistic == pytest.approx(
        lagrange(range(6)) / 6 / (2 + 7 / 6 * np.mean(contrasts))
    )


def test_overwhelming_evidence_gives_a_tiny_positive_pvalue():
    imp = hot_deck(complete_table(3000), ["z"], m=50, share=0.01)
    for options in ({"method": "smi"}, {"method": "d1", "dfcom": math.inf}):
        assert 0 < pmi.nested_test(imp, "y ~ x + z", "y ~ 1", **options).pvalue < 1e-100


@pytest.mark.parametrize(
    ("full", "null", "message"),
    [
        ("y ~ x", "y ~ z", "not nested"),
        ("y ~ x + g", "y ~ z", "not nested"),
        ("y ~ x + g", "y ~ x + offset(t)", "not nested"),
        ("y ~ x + z", "y ~ z + I(x - z)", "the same model"),
        ("y ~ x", "y ~ x + g", "swapped"),
        ("y ~ x + g", "t ~ x", "different responses"),
        ("log(t) ~ x + g", "t ~ x", "different responses"),
        (
            pmi.analyses.GLM("b ~ x", family="binomial"),
            pmi.analyses.GLM("b ~ 1"),
            "different families",
        ),
    ],
)
def test_models_that_cannot_be_compared(imp, full, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imp, full, null)


def test_nesting_must_hold_in_every_imputation():
    frames = [complete_table().assign(w=lambda d: d.x) for _ in range(3)]
    frames[2].loc[5, "w"] += 1
    with pytest.raises(pmi.PmiError, match="not nested"):
        pmi.nested_test(pmi.Imputations.from_frames(frames), "y ~ x + z", "y ~ w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "D5"}, "not known"),
        ({"method": "d1", "riv": "raw"}, "riv= does not apply to method 'd1'"),
        ({"method": "d4", "dfcom": 10}, "dfcom= does not apply"),
        ({"rule": "pair"}, "rule= does not apply to method 'auto'"),
        ({"method": "d4", "riv": "big"}, "riv='big' is not known"),
    ],
)
def test_an_option_that_does_not_apply_is_an_error(imp, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imp, "y ~ x + g", "y ~ x", **options)


@pytest.mark.parametrize("n", [60, 400])
def test_with_unequal_odds_the_default_is_the_wald_test_on_the_limit_law(n):
    table = complete_table(n)[["x", "z", "y"]]
    imp = monotone(table.assign(z=table.z.where(table.index < n / 5)), 30, np.random.default_rng(0))
    auto, d1 = (pmi.nested_test(imp, "y ~ x + z", "y ~ 1", method=m) for m in ("auto", "d1"))
    assert "mean covariance" in auto.notes[0]
    assert auto.statistic == pytest.approx(d1.statistic)
