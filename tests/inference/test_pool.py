import dataclasses
import json
import math

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from tests.support import complete_table, hot_deck


def test_without_dfcom_the_df_are_large_sample_and_say_so():
    pooled = pmi.pool_estimates([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    row = pooled.summary().iloc[0]
    assert (row.estimate, row.std_error, row.riv) == pytest.approx((15, math.sqrt(8), 0.6))
    assert row.df == pytest.approx(28.4444, abs=1e-4)
    assert (row.ci_low, row.ci_high) == pytest.approx(stats.t.interval(0.95, row.df, 15, 8**0.5))
    assert "Large-sample df" in str(pooled)


def test_identical_fits_with_a_given_dfcom():
    pooled = pmi.pool_estimates([0.1] * 5, [2] * 5, dfcom=20)
    assert pooled.summary().riv.iloc[0] == 0
    assert pooled.summary().df.iloc[0] == pytest.approx(18.2609, abs=1e-4)
    assert "20 complete-data df" in str(pooled)


def test_a_fixed_parameter_is_marked_and_the_rest_pooled():
    estimates = [[1, 13], [1, 14], [1, 18]]
    pooled = pmi.pool_estimates(estimates, [np.diag([0, 2])] * 3, names=["loading", "b"])
    table = pooled.summary()
    assert "Fixed, with no variance to test: 'loading'" in str(pooled)
    assert table.loc["loading"].std_error == 0
    np.testing.assert_allclose(
        table.loc["b"], pmi.pool_estimates([13, 14, 18], [2] * 3).summary().iloc[0]
    )


@pytest.mark.parametrize(("formula", "family"), [("y ~ g + x", None), ("b ~ g + x", "binomial")])
def test_with_nothing_imputed_the_table_is_the_complete_data_one(formula, family):
    table = complete_table()
    model = (
        smf.glm(formula, table, family=sm.families.Binomial())
        if family
        else smf.ols(formula, table)
    )
    fit = model.fit(tol=1e-14) if family else model.fit()
    pooled = pmi.pool(hot_deck(table, ["z"]), formula, family=family, level=0.9).summary()
    np.testing.assert_allclose(pooled.pvalue, fit.pvalues, rtol=1e-6)
    np.testing.assert_allclose(pooled[["ci_low", "ci_high"]], fit.conf_int(0.1), rtol=1e-6)
    assert (pooled[["riv", "fmi"]] == 0).all(axis=None)


def test_a_result_is_frozen_strict_json_and_safe_html():
    pooled = pmi.pool_estimates([1, 1], [1, 1], names=["<script>"])
    assert json.loads(json.dumps(pooled.to_dict(), allow_nan=False))["terms"][0]["df"] is None
    assert "<script>" not in pooled._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        pooled.m = 3
    with pytest.raises(ValueError, match="read-only"):
        pooled.estimate[0] = 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [1]), "m = 1.*between imputations cannot be estimated"),
        (([1, 2], [1]), "shape"),
        (([1, np.nan, 3], [1, 1, 1]), "in imputation 2"),
        (([1, 2], [1, -1]), "negative variance"),
        (([1, 2], [0, 0]), "zero variance"),
        ((["a", "b"], [1, 1]), "must be numbers"),
        (([1, 2], [1, 1], 0), "dfcom must be"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool_estimates(*arguments)


def test_bad_arguments():
    imp = hot_deck(complete_table(), ["x"])
    with pytest.raises(pmi.PmiError, match="m = 1"):
        pmi.pool(hot_deck(complete_table(), ["x"], m=1), "y ~ x")
    with pytest.raises(pmi.PmiError, match="Expected pmi.Imputations"):
        pmi.pool(imp[0], "y ~ x")
    with pytest.raises(pmi.PmiError, match="level must lie between"):
        pmi.pool(imp, "y ~ x", level=95)
    with pytest.raises(pmi.PmiError, match="family= applies to a formula"):
        pmi.pool(imp, pmi.analyses.GLM("y ~ x"), family="poisson")
