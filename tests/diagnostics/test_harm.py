"""The bias table, and verdicts that rest on harm. studies/bias.py has the rates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmi
from tests.diagnostics.test_diagnose import elsewhere, flagged
from tests.support import regression_table

QUICK = {"draws": 80, "skip": ["loo", "loo-pit"]}
NORMAL = {"model": pmi.imputers.Normal(), "rng": 1}


def statuses(found, check):
    return set(found.summary().query("check == @check").status)


def true_bias(table, formula):
    """With y missing, least squares gives the limits of both imputers' pooled estimates."""
    filled = table.y.fillna(smf.ols("y ~ x + z", table).fit().predict(table))
    return (
        smf.ols(formula, table.assign(y=filled)).fit().params - smf.ols(formula, table).fit().params
    )


@pytest.fixture(scope="module")
def table():
    return regression_table(interaction=0.5)


@pytest.fixture(scope="module")
def harmed(table):
    return pmi.diagnose(pmi.impute(table, **NORMAL), "y ~ x * z", **QUICK)


def test_the_bias_is_the_closed_form_of_a_missing_response(table, harmed):
    found, complete = harmed.bias, smf.ols("y ~ x * z", table).fit()
    assert (np.abs(found.bias - true_bias(table, "y ~ x * z")) < 0.3 * found.std_error).all()
    np.testing.assert_allclose(found.bias_in_se, found.bias / found.std_error)
    np.testing.assert_allclose(found.complete_rows, complete.params)
    np.testing.assert_allclose(found.complete_rows_std_error, complete.bse, rtol=1e-6)
    assert harmed.status == "fail"
    assert harmed.verdict.startswith("The estimate of x:z is too low by about")
    assert found.coverage["x:z"] < 0.6


def test_the_methods_paragraph_states_the_facts(table, harmed):
    missing = table.y.isna().sum()
    for fact in (f"y in {missing} (", "20 imputations", "multivariate normal", "failed", "NumPy"):
        assert fact in harmed.methods
    assert f"pmi {pmi.__version__}" in harmed.methods


def test_a_lacking_term_that_touches_few_rows_is_a_note():
    table = regression_table(interaction=0.3).dropna()
    imp = pmi.impute(table.assign(y=table.y.mask(np.arange(len(table)) < 2)), **NORMAL)
    found = pmi.diagnose(imp, "y ~ x * z")
    assert (found.status, statuses(found, "terms")) == ("pass", {"note"})
    assert "harmless" in repr(found)
    assert pmi.diagnose(imp, "y ~ x * z", draws=80, skip="bias").status == "fail"
    with pytest.warns(pmi.PmiWarning, match=f"concerns the 2 of {len(table)} rows"):
        pmi.pool(imp, "y ~ x * z")


def test_a_fault_in_another_column_is_a_note():
    table = regression_table()
    table["w"] = np.abs(np.sin(np.arange(400.0)))
    table.loc[:99, "w"] = np.nan
    frames = [frame.fillna({"w": -1}) for frame in pmi.impute(table, exclude="w", **NORMAL)]
    imp = pmi.Imputations.from_frames(frames, table)
    assert statuses(pmi.diagnose(imp, "y ~ x + z"), "variation") == {"note"}
    assert pmi.diagnose(imp, "x ~ z").status == "pass"
    assert statuses(pmi.diagnose(imp, "w ~ x"), "variation") == {"fail"}


def test_unequal_spread_with_few_holes_is_the_analysts_own():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    table = pd.DataFrame({"x": x, "y": rng.normal(x, 0.2 + np.abs(x))})
    imp = pmi.impute(table.assign(y=table.y.mask(table.index < 6)), **NORMAL)
    found = pmi.diagnose(imp, "y ~ x", draws=80)
    (row,) = flagged(found).itertuples()
    assert (found.status, row.target) == ("warn", "the analysis itself")
    assert "cov='robust'" in found.verdict
    plain, robust = (smf.ols("y ~ x", table).fit(cov_type=kind) for kind in ("nonrobust", "HC0"))
    parts = found.variance
    np.testing.assert_allclose(parts.analysis_ratio, (plain.bse / robust.bse) ** 2, rtol=0.05)
    np.testing.assert_allclose(parts.analysis_ratio * parts.imputer_ratio, parts.ratio)
    assert pmi.diagnose(imp, "y ~ x", cov="robust", draws=80).status == "pass"


def test_imputations_made_elsewhere_get_a_second_opinion(table):
    imp = elsewhere(table, m=50)
    found = pmi.diagnose(imp, "y ~ x * z")
    gaps = found.bias.bias - true_bias(table, "y ~ x * z")
    assert (np.abs(gaps) < 0.35 * found.bias.std_error).all()
    assert found.status == "fail"
    assert "disagree" in repr(found)
    assert "MAR" in repr(found)
    assert "[the program" in found.methods
    released = pmi.check_release(imp, "y ~ x * z")
    assert released.status == "fail"
    pd.testing.assert_frame_equal(released.bias, found.bias)


def test_with_no_analysis_a_release_is_compared_by_its_means_and_correlations():
    table = regression_table(lost="x")
    frames = pmi.impute(table, exclude="y", **NORMAL)
    found = pmi.check_release(pmi.Imputations.from_frames(frames, table))
    assert list(flagged(found).target) == ["correlation of x and y"]
    expected = [np.mean([t.x.mean() for t in frames]), np.mean([t.x.corr(t.y) for t in frames])]
    np.testing.assert_allclose(found.bias.estimate, expected)


def test_no_second_opinion_is_made_up(table):
    imp = pmi.impute(table, m=5, **NORMAL)
    for other, reason in [
        (imp.shift({"y": 1}), "on purpose"),
        (pmi.Imputations.from_frames(imp), "no incomplete table"),
    ]:
        found = pmi.diagnose(other, "y ~ x", **QUICK)
        assert reason in found.not_checked["bias"]
        assert found.bias.empty


def test_the_richer_imputer_keeps_what_the_first_was_told():
    """Without the limit of detection, the cells would be imputed far too high."""
    table = regression_table().dropna()
    imp = pmi.impute(table.assign(y=table.y.mask(table.y < -1)), censored={"y": (None, -1)}, rng=1)
    found = pmi.diagnose(imp, "y ~ x + z", **QUICK).bias
    assert found.bias_in_se.abs().max() < 0.5
    assert (found.complete_rows - found.estimate).Intercept > 2 * found.std_error.Intercept


def test_a_function_may_have_terms_that_the_second_opinion_lacks():
    table = regression_table(interaction=0.8, lost="x")
    imp = pmi.Imputations.from_frames(pmi.impute(table, analysis="y ~ x * z", m=5, rng=1), table)
    found = pmi.check_release(imp, lambda frame: smf.ols("y ~ x * z", frame).fit())
    assert statuses(found, "bias") == {"pass", "warn"}
    assert "may lack the analysis's terms" in found.verdict


def test_a_release_gets_no_second_opinion_that_would_mean_nothing(table):
    imp = pmi.impute(table, **NORMAL)
    assert pmi.check_release(imp, "x ~ z").status == "pass"
    low = pmi.Imputations.from_frames([table.fillna(-9 - k) for k in range(5)], table)
    found = pmi.check_release(low, "y ~ x", bounds={"y": (None, -9)})
    assert "not meant to be missing at random" in found.not_checked["bias"]
