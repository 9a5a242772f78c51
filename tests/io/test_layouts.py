import numpy as np
import pandas as pd
import pytest

import pmi
from tests.support import FIXTURES, complete_table, hot_deck


@pytest.fixture
def long():
    return pd.read_csv(FIXTURES / "nhanes2.csv")


def test_mices_file(long):
    imp = pmi.read_imputations(FIXTURES / "nhanes2.csv")
    assert imp.m == 10
    assert imp.missing.sum().to_dict() == {"age": 0, "bmi": 9, "hyp": 8, "chl": 10}
    pd.testing.assert_frame_equal(imp.to_long(), long)


def test_rows_are_matched_by_id_wherever_the_id_columns_stand(long):
    moved = long.sample(frac=1, random_state=0)[[*long.columns[2:], ".imp", ".id"]]
    pd.testing.assert_frame_equal(pmi.read_imputations(moved).to_long(), long)


def test_round_trip_through_csv_keeps_every_digit_and_the_labels(tmp_path):
    imp = hot_deck(complete_table(20).rename(index="p{}".format), ["x", "g"])
    imp.to_long().to_csv(tmp_path / "long.csv")
    again = pmi.read_imputations(tmp_path / "long.csv")
    pd.testing.assert_frame_equal(again[4], imp[4], check_exact=True)


@pytest.mark.parametrize("first", [0, 1])
def test_without_the_original_no_imputation_is_lost(long, first):
    completed = long[long[".imp"] > 0].assign(**{".imp": lambda d: d[".imp"] - 1 + first})
    with pytest.warns(pmi.PmiWarning) as caught:
        imp = pmi.read_imputations(completed)
    assert "those that vary" in str(caught[-1].message)
    assert imp.m == 10
    assert imp.missing.bmi.sum() == 9


def test_a_gap_in_the_numbers_is_reported(long):
    with pytest.warns(pmi.PmiWarning, match="no block .imp = 4"):
        assert pmi.read_imputations(long[long[".imp"] != 4]).m == 9


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(index=80), "Block .imp = 3 has 24 rows, but block 0 has 25"),
        (lambda d: d.drop(columns=".imp"), "no '.imp' column"),
        (lambda d: d[d[".imp"] == 0], "only block .imp = 0"),
        (lambda d: d.assign(**{".id": d[".id"].mask(d.index == 80, 1)}), "3, '.id' is repeated"),
        (lambda d: d.assign(**{".id": d[".id"].mask(d.index == 80, 99)}), "3 has '.id' 99"),
        (lambda d: d.assign(**{".imp": d[".imp"].mask(d.index == 80)}), "must number"),
    ],
)
def test_broken_layouts(long, spoil, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.read_imputations(spoil(long))


@pytest.fixture
def imp():
    return hot_deck(
        complete_table(30)[["x", "g", "y"]].assign(hh=range(101, 131)), ["x", "g"], m=11
    )


def assert_same(found, imp, columns=None):
    assert found.m == imp.m
    for got, expected in zip([found.original, *found], [imp.original, *imp], strict=True):
        pd.testing.assert_frame_equal(
            got[columns or list(expected)], expected[columns or list(expected)]
        )
    assert set(found.original) == set(imp.original)


def test_statas_layouts(imp):
    flong = imp.to_long().rename(columns={".imp": "_mi_m", ".id": "_mi_id"}).assign(_mi_miss=0)
    assert_same(pmi.read_imputations(flong.sample(frac=1, random_state=0)), imp)
    incomplete = imp.missing.any(axis=1).to_numpy()[flong._mi_id - 1]
    mlong = flong[(flong._mi_m == 0) | incomplete]
    assert_same(pmi.read_imputations(mlong), imp)
    with pytest.raises(pmi.PmiError, match="Block _mi_m = 11 has"):
        pmi.read_imputations(mlong[:-1])
    wide = imp.original.assign(
        **{f"_{i + 1}_{c}": d[c] for i, d in enumerate(imp) for c in "xg"}, _mi_miss=0
    )
    assert_same(pmi.read_imputations(wide), imp)
    with pytest.raises(pmi.PmiError, match="lacks '_2_g'"):
        pmi.read_imputations(wide.drop(columns="_2_g"))


def test_spss_and_sas(imp):
    long = imp.to_long().drop(columns=".id")
    assert_same(pmi.read_imputations(long.rename(columns={".imp": "Imputation_"})), imp)
    sas = long[long[".imp"] > 0].rename(columns={".imp": "_Imputation_"})
    assert_same(pmi.read_imputations(sas, original=imp.original), imp)
    with pytest.warns(pmi.PmiWarning, match="those that vary"):
        found = pmi.read_imputations(sas)
    pd.testing.assert_frame_equal(found[10], imp[10])


def test_blocks_in_different_orders_are_matched_by_a_column_that_shows_it(imp):
    long = imp.to_long().drop(columns=".id").rename(columns={".imp": "Imputation_"})
    shuffled = pd.concat([long[:30], long[30:].sample(frac=1, random_state=0)])
    assert_same(pmi.read_imputations(shuffled), imp)


def test_amelias_own_files():
    stacked = pmi.read_imputations(FIXTURES / "packages" / "stacked.csv")
    with pytest.warns(pmi.PmiWarning, match="those that vary"):
        apart = pmi.read_imputations(FIXTURES / "packages" / "amelia*.csv")
    assert (stacked.m, stacked.missing.y.sum()) == (2, 3)
    assert stacked[1].to_numpy().tolist() == apart[1].to_numpy().tolist()


def test_files_sort_by_their_numbers_and_the_original_is_known_by_its_holes(imp, tmp_path):
    for name, table in [("original", imp.original), *enumerate(imp, 1)]:
        table.to_csv(tmp_path / f"imp{name}.csv", index=False)
    assert_same(pmi.read_imputations(sorted(tmp_path.iterdir())), imp)
    assert_same(pmi.read_imputations(tmp_path / "imp*.csv"), imp)


def test_surveys(imp):
    long = imp.to_long(include_original=False).drop(columns=".id").rename(columns={".imp": "j"})
    interleaved = long.sort_values(["hh", "j"])
    given = {"original": imp.original, "id": "hh"}
    assert_same(pmi.read_imputations(interleaved, imputation="j", **given), imp)
    assert_same(pmi.read_imputations(interleaved.drop(columns="j"), **given), imp)
    assert_same(pmi.read_imputations(interleaved.rename(columns={"j": "Implicate"}), **given), imp)
    columns = interleaved[["hh", "j", "x", "g"]].iloc[::-1]
    assert_same(pmi.read_imputations(columns, imputation="j", **given), imp)
    with pytest.raises(pmi.PmiError, match="'hh' 101, which the original lacks"):
        pmi.read_imputations(columns, imputation="j", original=imp.original[1:], id="hh")


def test_several_long_files_a_separate_original_and_names_that_look_like_others(imp):
    long = imp.to_long()
    parts = [long[long[".imp"] < 6], long[long[".imp"] >= 6]]
    assert_same(pmi.read_imputations(parts), imp)
    with pytest.raises(pmi.PmiError, match="Several tables have .imp = 0"):
        pmi.read_imputations([long, parts[0]])
    assert_same(pmi.read_imputations(long[long[".imp"] > 0], original=imp.original), imp)
    assert pmi.read_imputations(long.assign(_2019_income=1)).m == 11
    frames = [
        f.sample(frac=1, random_state=i, ignore_index=True).reset_index() for i, f in enumerate(imp)
    ]
    with pytest.warns(pmi.PmiWarning, match="those that vary"):
        assert not pmi.read_imputations(frames).missing.y.any()


@pytest.fixture(scope="module")
def visits():
    table = complete_table(30)[["x", "z"]].assign(site=np.arange(30) // 3)
    return hot_deck(table, ["z"], m=3).to_long()


def test_a_column_centred_within_groups_after_imputing(visits):
    long = visits.assign(c=visits.z - visits.groupby([".imp", "site"]).z.transform("mean"))
    with pytest.warns(pmi.PmiWarning, match="'c'.*derived"):
        imp = pmi.read_imputations(long)
    assert imp[1].c.tolist() == long.c[long[".imp"] == 2].tolist()


def test_a_column_shuffled_within_groups_is_still_refused(visits):
    long, rng = visits.copy(), np.random.default_rng(1)
    later = long[(long[".imp"] > 0) & (long.site < 5)]
    long.loc[later.index, "x"] = later.groupby([".imp", "site"]).x.transform(rng.permutation)
    with pytest.raises(pmi.PmiError, match="changes observed values of 'x'"):
        pmi.read_imputations(long)


@pytest.mark.parametrize("options", [{}, {"id": [".id", "visit"]}])
def test_a_table_keyed_by_two_columns(visits, options):
    long = visits.melt([".imp", ".id", "site"], var_name="visit").sample(frac=1, random_state=1)
    imp = pmi.read_imputations(long, **options)
    expected = long[long[".imp"] == 2].set_index([".id", "visit"]).value.sort_index()
    assert imp[1].set_index(["id", "visit"]).value.sort_index().tolist() == expected.tolist()
    assert imp.missing.value.sum() == visits.z.isna().sum()
    assert len(imp.to_long()) == len(long)
