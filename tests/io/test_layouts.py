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
