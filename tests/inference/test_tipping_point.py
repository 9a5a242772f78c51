import numpy as np
import pytest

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
