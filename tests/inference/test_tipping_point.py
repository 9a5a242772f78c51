import numpy as np
import pandas as pd
import pytest
from scipy import special

import pmi
from tests.support import complete_table, hot_deck


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["y"])


def test_a_shift_moves_only_the_chosen_imputed_cells(imp, tmp_path):
    moved = imp.shift({"y": -2}, where=lambda d: d.b == 1)
    expected = -2.0 * (imp.missing.y & (imp.original.b == 1))
    np.testing.assert_allclose(moved[3].y - imp[3].y, expected)
    moved.save(tmp_path / "moved.nc")
    assert "moved by -2" in repr(pmi.load(tmp_path / "moved.nc"))


def test_a_group_difference_moves_by_delta_times_the_missing_share(imp):
    result = pmi.tipping_point(imp, "y ~ b", "b", "y", [-8, 8], where=lambda d: d.b == 1)
    table, share = result.summary(), imp.missing.y[imp.original.b == 1].mean()
    np.testing.assert_allclose(table.estimate, table.estimate[0] + share * table.index)
    assert table.tipping.sum() == 2
    np.testing.assert_allclose(table.pvalue[table.tipping], 0.05, rtol=1e-3)
    assert "changes at delta" in str(result)


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        (lambda imp: imp.shift({"x": 1}), "no imputed numbers"),
        (lambda imp: imp.shift({"y": np.nan}), "finite number"),
        (lambda imp: imp.shift({"y": 1}, where=lambda d: d.x > 99), "picks no imputed cell"),
        (lambda imp: imp.assign(w=lambda d: d.y**2).shift({"y": 1}), "Shift first"),
    ],
)
def test_bad_shifts(imp, shift, message):
    with pytest.raises(pmi.PmiError, match=message):
        shift(imp)


def test_two_arms_each_move_the_difference_by_their_own_missing_share(imp):
    result = pmi.tipping_point(imp, "y ~ b", "b", "y", {1: [-8, 8], 0: [-3, 3]}, arm="b")
    table, shares = result.summary().reset_index(), imp.missing.y.groupby(imp.original.b).mean()
    moved = shares[1] * table["delta, 1"] - shares[0] * table["delta, 0"]
    np.testing.assert_allclose(table.estimate, result.summary().estimate[0, 0] + moved)
    assert (~table.tipping).sum() == 9
    np.testing.assert_allclose(table.pvalue[table.tipping], 0.05, rtol=1e-3)
    assert "Down: delta, 1. Across: delta, 0." in str(result)
    assert len(result.to_dict()["rows"]) == len(table)
    texts = result.plot().axes[0].texts
    assert [text.get_position() for text in texts] == list(result.summary().query("~tipping").index)


def test_a_binary_outcome_is_shifted_on_the_probit_scale():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.integers(2, size=2000), "y": 1.0 * (rng.random(2000) < 0.3)})
    table.loc[:999, "y"] = np.nan
    imp = pmi.impute(table, m=5, rng=1)
    result = pmi.tipping_point(imp, "y ~ 1", "Intercept", "y", [1], family="binomial")
    shares, seen = special.expit(result.summary().estimate), table.y.mean()
    assert shares[0] == pytest.approx(
        special.expit(pmi.pool(imp, "y ~ 1", family="binomial").estimate[0])
    )
    assert shares[1] == pytest.approx((seen + special.ndtr(special.ndtri(seen) + 1)) / 2, abs=0.02)
    assert result.plot().axes[0].get_xlabel() == "Delta"


def test_numbers_that_the_analysis_reads_as_levels_stay_levels():
    table = complete_table(400)[["b"]].assign(y=np.resize([1, 2, 3, 4, np.nan], 400))
    imp = pmi.impute(table, m=3, rng=1)
    found = pmi.tipping_point(
        imp, "y ~ b", "b", "y", [0.01], where=lambda d: d.b == 1, family="ordinal"
    )
    assert np.ptp(found.summary().estimate) < 0.03


def test_a_shift_that_misses_the_analysis_claims_no_robustness():
    table = complete_table()[["x", "b", "y"]].assign(y=lambda d: d.y.mask(d.index < 30))
    imp = pmi.impute(table, derived={"change": "y - x"}, m=3, rng=1)
    with pytest.warns(pmi.PmiWarning, match="does not read 'y'"):
        assert "holds" not in str(pmi.tipping_point(imp, "change ~ b", "b", "y", [-5]))
    with pytest.warns(pmi.PmiWarning, match="ties 'y' to 'change'"):
        imp.shift({"y": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deltas": {0: [1], 1: [1]}}, "give arm="),
        ({"arm": "g"}, "two of those"),
        ({"arm": "b", "deltas": {0: [1], 2: [1]}}, "two of those"),
        ({"deltas": [np.nan]}, "finite number"),
    ],
)
def test_bad_tipping_points(imp, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.tipping_point(imp, "y ~ b", "b", "y", **options)
