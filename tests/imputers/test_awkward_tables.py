"""Tables that are wide, collinear, separated or sparse need nothing from the user."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import pmi
from tests.support import complete_table, joint_model


def converged(table, **options):
    imp = pmi.impute(table, rng=1, **options)
    assert imp.provenance["convergence"]["converged"]
    assert not imp[0].isna().any(axis=None)
    return imp


def cells(imp, name):
    return imp.to_xarray()[name].to_numpy()[:, imp.missing[name]]


@pytest.mark.parametrize(("rows", "columns"), [(50, 40), (30, 60)])
def test_more_columns_than_the_rows_allow(rows, columns):
    rng = np.random.default_rng(1)
    full = pd.DataFrame(rng.normal(size=(rows, 1)) + 0.7 * rng.normal(size=(rows, columns)))
    full = full.add_prefix("v")
    imp = converged(full.assign(v0=full.v0.mask(full.index < rows // 4)))
    pooled = pmi.pool(imp, "v1 ~ v0").summary().loc["v0"]
    assert abs(pooled.estimate - np.polyfit(full.v0, full.v1, 1)[0]) < pooled.std_error
    assert cells(imp, "v0").std() < 1.5 * full.v0.std()


def test_one_strong_link_among_many_empty_ones_is_not_shrunk_away():
    rng = np.random.default_rng(2)
    full = pd.DataFrame(rng.normal(size=(60, 80))).add_prefix("v")
    full["y"] = full.v0 + 0.3 * rng.normal(size=60)
    imp = converged(full.assign(y=full.y.mask(full.index < 20)))
    assert np.polyfit(full.v0[:20], cells(imp, "y").mean(axis=0), 1)[0] > 0.8


def test_exact_and_near_collinearity():
    rng = np.random.default_rng(7)
    x = np.arange(1, 101) + rng.normal(0, 0.1, 100)
    full = pd.DataFrame({"x": x, "y": 2 * x + rng.normal(size=100), "z": rng.normal(size=100)})
    full["total"] = full.x + 10 * full.z
    for names in (["x", "y"], list(full)):
        imp = converged(full[names].mask(rng.random((100, len(names))) < 0.2))
        assert imp.provenance["convergence"]["sweeps"] < 500
        assert (imp[0].y - 2 * imp[0].x).abs().max() < 6
    assert (imp[0].total - imp[0].x - 10 * imp[0].z).abs().median() < 0.1


def test_separation_and_a_rare_level():
    full = complete_table(200)[["x", "z"]]
    full = full.assign(high=full.x > 0, kind=np.where(full.index == 150, "rare", "common"))
    imp = converged(
        full.assign(high=full.high.mask(full.index < 40), kind=full.kind.mask(full.z > 1))
    )
    assert np.mean(cells(imp, "high") == full.high[:40].to_numpy()) > 0.9
    assert np.mean(cells(imp, "kind") == "rare") < 0.1


def test_a_column_that_a_level_never_has_is_imputed_as_at_the_other_levels():
    table = complete_table(200)[["g", "y"]]
    with pytest.warns(pmi.PmiWarning, match="'y' is never observed where 'g' is 'b'"):
        imp = converged(table.assign(y=table.y.mask(table.g == "b")))
    assert cells(imp, "y").std() == pytest.approx(table.y.std(), rel=0.2)


def test_a_constant_column_is_filled_and_the_user_is_told():
    table = complete_table(60)[["x", "y"]].assign(one=7.0, word="same")
    table = table.assign(one=table.one.mask(table.x > 1), word=table.word.mask(table.x < -1))
    for given in (table, table.assign(y=table.y.mask(table.index < 9))):
        with pytest.warns(pmi.PmiWarning, match="'one' with 7.0, 'word' with 'same'"):
            imp = pmi.impute(given, m=3, rng=1)
        assert set(imp[2].one) == {7}
        assert set(imp[2].word) == {"same"}
        assert "Filled with the one value" in imp.provenance["notes"][0]
    assert set(pmi.impute_new(imp, given[:20])[0].one) == {7}


@pytest.mark.parametrize("dtype", ["category", "str"])
def test_a_factor_with_250_levels(dtype):
    rng = np.random.default_rng(1)
    codes = rng.integers(250, size=900)
    job = pd.Series([f"job {code}" for code in codes], dtype=dtype).mask(np.arange(900) < 60)
    imp = pmi.impute(pd.DataFrame({"x": rng.normal(size=900), "job": job}), m=4, chains=2, rng=1)
    assert imp.provenance["convergence"]["converged"]
    assert len(set(cells(imp, "job").ravel()) & set(job.dropna())) > 100
    assert imp[0].job.isin(job.dropna()).all()


def test_dates_as_text_are_not_taken_for_many_levels():
    days = pd.Series(pd.date_range("2020-01-01", periods=60).astype(str).repeat(5))
    table = pd.DataFrame({"day": days.mask(days.index < 3), "x": np.arange(300.0)})
    with pytest.warns(pmi.PmiWarning, match="'day' stay missing"):
        pmi.impute(table)


def test_a_few_recurring_numbers_and_a_word_are_levels(tmp_path):
    path = tmp_path / "cars.csv"
    cylinders = [*"3456848" * 5, "rotary", "", ""]
    pd.DataFrame({"cylinders": cylinders, "x": np.arange(38) % 7 + 0.5}).to_csv(path, index=False)
    with pytest.warns(pmi.PmiWarning, match="'cylinders' is read as categories.*'rotary'"):
        table = pmi.read_table(path)
    assert set(converged(table)[0].cylinders) == {*"34568", "rotary"}


def test_inspect_shows_the_plan_that_impute_follows():
    table = pmi.datasets.load("nhanes2")
    found = pmi.inspect(table)
    assert found.plan == f"Plan: {pmi.impute(table, m=2, rng=1).provenance['notes'][0]}"
    assert "'hyp' (binary)" in repr(found)
    assert "no observed value" in pmi.inspect(table.assign(w=np.nan)).plan


def test_an_exposure_keeps_its_link_where_few_of_the_exposed_are_observed():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(5000, 11))).add_prefix("c")
    table["x"] = rng.binomial(1, 0.3, 5000)
    is_seen = rng.random(5000) < np.where(table.x, 0.04, 0.95)
    table["y"] = np.exp(rng.normal(0.4 * table.x + 0.3 * table.c0))
    table["y"] = table.y.where(is_seen)
    # With only the response missing, the complete rows give the maximum likelihood estimate.
    expected = smf.ols("np.log(y) ~ x + c0", table).fit()
    pooled = pmi.pool(converged(table), "log(y) ~ x + c0").summary().loc["x"]
    assert abs(pooled.estimate - expected.params["x"]) < 0.75 * expected.bse["x"]
    assert pooled.std_error > 0.6 * expected.bse["x"]


def test_a_rare_exposure_keeps_its_link_to_a_rare_outcome_among_many_sites():
    rng = np.random.default_rng(1)
    x = rng.binomial(1, 0.04, 2000)
    y = rng.binomial(1, special.expit(-4.1 + 2.3 * x))
    table = pd.DataFrame({"site": pd.Categorical(rng.integers(40, size=2000)), "x": x, "y": y})
    table = table.mask(rng.random(table.shape) < [0, 0.2, 0.25])
    links = joint_model(table).factors[0].coords["link"]
    assert any(link.startswith("y") and "~ x" in link for link in links)


def test_an_ordered_category_keeps_an_effect_that_is_not_monotone():
    rng = np.random.default_rng(1)
    codes = rng.choice(3, 3000)
    y = rng.normal(np.array([1.0, 0, 1])[codes])
    codes[rng.random(3000) < 0.4] = -1
    table = pd.DataFrame({"y": y, "g": pd.Categorical.from_codes(codes, list("lmh"), ordered=True)})
    pooled = pmi.pool(converged(table), "y ~ g").summary().loc["g[T.m]"]
    assert abs(pooled.estimate + 1) < 3 * pooled.std_error


def test_a_measurement_with_few_values_goes_on_where_its_predictors_do():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1000)
    weeks = np.round(rng.normal(39 + 1.275 * x, 0.8))
    table = pd.DataFrame({"x": x, "weeks": np.where(x > -0.3, weeks, np.nan)})
    assert table.weeks.nunique() <= 10
    imp = converged(table)
    assert cells(imp, "weeks").min() < table.weeks.min()
    pooled = pmi.pool(imp, "weeks ~ x").summary().loc["x"]
    assert abs(pooled.estimate - 1.275) < 3 * pooled.std_error


def test_latents_at_a_ceiling_stay_above_it_when_their_regression_is_stretched():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    score = np.minimum(np.round(rng.normal(90 + 12 * x, 16) / 5) * 5, 100)
    table = pd.DataFrame({"x": x, "score": np.where(rng.random(500) < 0.3, np.nan, score)})
    model = joint_model(table)
    states, factor = model.start(rng), model.factors[0]
    for _ in range(100):
        model.sweep(states, rng)
        values = factor.values(factor.to_working(states[0].z, states[0]))["score"]
        assert (values[table.score == 100] == 100).all()
