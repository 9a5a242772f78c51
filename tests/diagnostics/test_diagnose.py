"""`diagnose` on sound imputations and on planted faults. studies/congeniality.py has the rates."""

import gc
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from pmi.inference import _redraws
from studies._congeniality_cases import CONGENIAL, FAULTY, by_regression
from tests.support import regression_table


def flagged(diagnosis):
    rows = diagnosis.summary()
    return rows[rows.status.isin(["warn", "fail"])]


@pytest.fixture(scope="module")
def imp():
    return pmi.impute(regression_table(), rng=1)


@pytest.fixture(scope="module")
def sound(imp):
    return pmi.diagnose(imp, "y ~ x + z")


def test_a_congenial_imputer_passes_every_check(sound):
    rows = sound.summary()
    assert list(rows)[:5] == ["check", "target", "value", "status", "advice"]
    assert (sound.status, sound.not_checked, set(rows.status)) == ("pass", {}, {"pass"})
    assert rows.check.nunique() == 12
    assert list(sound.variance.index) == ["Intercept", "x", "z"]
    assert "missing at random" in repr(sound)
    json.dumps(sound.to_dict(), allow_nan=False)


def test_a_loaded_file_gives_the_same_diagnosis(imp, sound, tmp_path):
    imp.save(tmp_path / "imp.nc")
    assert pmi.diagnose(pmi.load(tmp_path / "imp.nc"), "y ~ x + z").to_dict() == sound.to_dict()


def test_loo_is_the_exact_leave_one_out_density_of_a_regression(imp, sound):
    fit = smf.ols("y ~ x + z", imp.original).fit().get_influence()
    scales = np.sqrt(fit.sigma2_not_obsi / (1 - fit.hat_matrix_diag))
    exact = stats.t.logpdf(fit.resid_press, fit.results.df_resid - 1, scale=scales)
    np.testing.assert_allclose(sound.loo().elpd_i, exact, atol=0.1)
    assert sound.loo().elpd == pytest.approx(exact.sum(), abs=1)


@pytest.mark.filterwarnings("ignore:The ridge prior")
@pytest.mark.parametrize(
    ("name", "check", "harm"),
    [
        ("omitted interaction", "replicated", "biased"),
        ("omitted square", "replicated", "biased"),
        ("outcome left out", "replicated", "biased"),
        ("ignored clustering", "replicated", "biased"),
        ("strong ridge", "replicated", "biased"),
        ("mean imputation", "variation", "overconfident"),
        ("mean imputation", "propensity", "overconfident"),
        ("improper", "parameter draws", "overconfident"),
        ("omitted null term", "variance", "conservative"),
        ("unequal spread", "variance", "overconfident"),
    ],
)
def test_a_fault_is_found_without_the_term_check(name, check, harm):
    case, rng = FAULTY[name], np.random.default_rng(0)
    options = {"skip": ["bias", "terms", "loo", "loo-pit"], "draws": 80 if case.quick else None}
    found = pmi.diagnose(case.impute(case.make(rng), rng), case.formula, **options)
    rows = flagged(found)
    assert harm in set(rows.harm[rows.check == check])
    assert rows.advice.str.len().min() > 0
    assert found.not_checked["terms"] == "It was skipped."


def test_the_remedy_mends_the_fault():
    table = regression_table(interaction=0.5)
    found = pmi.diagnose(pmi.impute(table, curves=False, rng=1), "y ~ x * z", draws=80)
    assert found.status == "fail"
    call = flagged(found).advice.iloc[0].removeprefix("Use ").removesuffix(".")
    mended = eval(call.replace("(table,", "(table, m=5, rng=1,"))
    assert pmi.diagnose(mended, "y ~ x * z", draws=80).status == "pass"


def test_imputations_made_elsewhere_say_what_was_not_checked():
    case, rng = CONGENIAL["proper, made elsewhere"], np.random.default_rng(0)
    found = pmi.diagnose(case.impute(case.make(rng), rng), case.formula, skip="bias")
    assert found.status == "warn"
    assert flagged(found).empty
    assert set(found.not_checked) == {
        "bias",
        "terms",
        "replicated",
        "variance",
        "convergence",
        "loo",
        "loo-pit",
    }
    assert "did not run" in found.verdict
    assert found.variance.empty
    with pytest.raises(pmi.PmiError, match="no LOO"):
        found.loo()


def elsewhere(table, change=lambda columns: columns, m=20):
    columns = change(by_regression(table, m, np.random.default_rng(1), proper=True))
    return pmi.Imputations.from_frames([table.assign(y=y) for y in columns], table)


def test_without_a_posterior_an_omitted_term_shows_in_the_imputed_rows():
    rows = flagged(pmi.diagnose(elsewhere(regression_table(interaction=0.5)), "y ~ x * z"))
    assert list(rows.target[rows.check == "imputed rows"])[-1] == "x:z"
    # Here the groups differ with no fault, because y decides which rows lack x.
    table = regression_table(lost="x").assign(x=lambda d: d.z.mask(d.y > 0.5))[["x", "y"]]
    imp = pmi.Imputations.from_frames(pmi.impute(table, m=5, rng=1), table)
    assert "depends on the response" in pmi.diagnose(imp, "y ~ x").not_checked["imputed rows"]


def test_repeated_and_sticky_imputations_and_impossible_values():
    table = regression_table()

    def checks(change, given=table, m=20):
        return set(flagged(pmi.diagnose(elsewhere(given, change, m))).check)

    assert "variation" in checks(lambda columns: columns[[0, *range(19)]])
    assert "autocorrelation" in checks(
        lambda columns: columns[columns.mean(axis=1).argsort()], m=40
    )
    assert "values" in checks(lambda columns: columns, table.assign(y=np.exp(table.y)))
    assert "values" in checks(lambda columns: columns, table.assign(y=(table.y > 0) + 0 * table.y))
    assert "propensity" in checks(lambda columns: columns + table.y.isna().to_numpy())


def test_a_wrong_shape_an_outlier_and_short_chains_are_found():
    table = regression_table()
    y = np.exp(table.y) - 5
    y[y.idxmax()] *= 5
    skewed = pmi.impute(table.assign(y=y), model=pmi.imputers.Normal(), rng=1)
    assert {"loo-pit", "loo"} <= set(flagged(pmi.diagnose(skewed)).check)
    with pytest.warns(pmi.PmiWarning, match="did not converge"):
        short = pmi.impute(table, rng=1, max_sweeps=100, convergence="parameters")
    assert "convergence" in set(flagged(pmi.diagnose(short, draws=80)).check)


def test_with_no_analysis_it_says_that_congeniality_is_open(imp):
    found = pmi.diagnose(imp, draws=80)
    assert found.status == "pass"
    assert list(found.not_checked) == ["terms", "replicated", "variance"]
    assert "Give an analysis" in found.verdict


def test_draws_cannot_follow_a_shift_or_a_derived_column(imp):
    shifted = pmi.diagnose(imp.shift({"y": 0.01}), "y ~ x + z")
    assert "shifted" in shifted.not_checked["replicated"]
    derived = pmi.diagnose(imp.assign(w=lambda d: d.y**2), "w ~ x", draws=80)
    assert {"terms", "replicated", "variance"} <= set(derived.not_checked)
    assert derived.status != "pass"


def test_a_function_gets_the_same_replicated_check_as_its_formula(imp):
    results = [
        pmi.diagnose(imp, analysis, draws=80, skip=["bias", "loo", "loo-pit"]).summary()
        for analysis in ("y ~ x + z", lambda d: smf.ols("y ~ x + z", d).fit())
    ]
    own, foreign = (rows[rows.check == "replicated"].value[:3] for rows in results)
    np.testing.assert_allclose(own, foreign, rtol=1e-6)


def test_every_chunk_of_draws_keeps_the_knots_and_the_memory_is_bounded(monkeypatch, request):
    imp = pmi.impute(regression_table(20_000, lost="x"), m=3, rng=1)
    formula, skip = "y ~ poly(x, 1) + z", ["loo", "loo-pit", "propensity", "bias"]
    monkeypatch.setattr(_redraws, "_CELLS_AT_ONCE", 5 * imp.original.size)
    gc.disable()  # The bound must not depend on when Python frees reference cycles.
    request.addfinalizer(gc.enable)
    tracemalloc.start()
    found = pmi.diagnose(imp, formula, skip=skip, draws=160)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 160 * imp.original.size * 8 / 2
    assert flagged(found).empty


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_every_kind_of_imputer_runs_every_check():
    from tests.imputers.test_warm_start import compatible, latent, multilevel

    categories = pmi.datasets.load("care_survival"), {}
    for (table, options), formula, given in [
        (latent(), "flag ~ x + log(income)", {"family": "binomial"}),
        (compatible(), "y ~ x * z", {}),
        (multilevel(), "y ~ x + (x | school)", {"draws": 80}),  # Mixed fits are slow.
        (categories, "survival ~ clinic + care", {"family": "binomial"}),
    ]:
        short = {"chains": 2, "max_sweeps": 200, "convergence": "parameters"}
        imp = pmi.impute(table, m=3, rng=1, **short, **options)
        found = pmi.diagnose(imp, formula, **given)
        assert set(found.not_checked) <= {"propensity"}
        assert set(flagged(found).check) <= {"convergence", "loo", "loo-pit", "bias"}
        assert (found.bias.bias_in_se.abs() < 0.5).all()


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_an_ordinal_latent_makes_the_variance_of_separate_levels_conservative():
    """The imputer gives the levels one slope, and so is surer of them than the analyst."""
    from tests.imputers.test_warm_start import latent

    imp = pmi.impute(latent()[0], m=3, rng=1, chains=2, max_sweeps=200)
    skip = ["loo", "loo-pit", "propensity", "replicated"]
    found = pmi.diagnose(imp, "flag ~ x + grade + log(income)", family="binomial", skip=skip)
    level = found.variance.loc["grade[T.c]"]
    assert level.ratio - 1 > 2 * level.ratio_error


def test_a_complete_table_and_bad_options(imp):
    whole = pmi.impute(pd.DataFrame({"x": [1.0, 2, 4], "y": [1.0, 3, 2]}), m=2)
    assert pmi.diagnose(whole, "y ~ x").status == "pass"
    for options, message in [
        ({"skip": "trems"}, "skip='trems' is not known"),
        ({"family": "binomial"}, "applies to an analysis"),
        ({"draws": 10}, "at least 80"),
        ({"analysis": "y ~ w"}, "'w'"),
    ]:
        with pytest.raises(pmi.PmiError, match=message):
            pmi.diagnose(imp, **options)
