"""Tables that are wide, collinear, separated or sparse need nothing from the user."""

import numpy as np
import pandas as pd
import pytest

import pmi
from tests.support import complete_table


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
