import numpy as np
import pandas as pd
import pytest

import pmi
from tests.support import complete_table, hot_deck


@pytest.fixture
def imp():
    return hot_deck(complete_table(30), ["x", "g", "c"], m=3)


def test_frames_and_original_come_back_as_given(imp):
    frames = list(imp)
    again = pmi.Imputations.from_frames(frames, imp.original)
    assert len(again) == again.m == 3
    assert (again.original.c.dtype, again[0].c.dtype) == (float, int)
    pd.testing.assert_frame_equal(again[-1], frames[2])
    pd.testing.assert_frame_equal(again.missing, imp.original.isna())


def test_changing_one_frame_changes_nothing_else(imp):
    before = imp.to_long()
    for frame in (imp[0], imp.original):
        frame.iloc[:, 0] = 99.0
        frame.iloc[:, 1] = 99.0
    imp.tree["observed_data"]["z"].data[:] = 99
    imp.tree["posterior_predictive"]["x"].data[:] = 99
    imp.to_xarray()["z"].data[:] = 99
    pd.testing.assert_frame_equal(imp.to_long(), before)


def test_rows_are_matched_by_label(imp):
    shuffled = [frame.sample(frac=1, random_state=i).iloc[:, ::-1] for i, frame in enumerate(imp)]
    again = pmi.Imputations.from_frames([imp[0], *shuffled[1:]], imp.original)
    pd.testing.assert_frame_equal(again.to_long(), imp.to_long())


def test_without_an_original_the_mask_is_inferred_and_that_is_said(imp):
    inferred = pmi.Imputations.from_frames(list(imp))
    assert inferred.missing.x.equals(imp.missing.x)
    assert "No incomplete table was given" in repr(inferred)
    pd.testing.assert_frame_equal(inferred[1], imp[1])


def test_a_level_absent_from_one_frame_is_not_lost():
    frames = [pd.DataFrame({"g": pd.Categorical(list(text))}) for text in ("acc", "abc")]
    imp = pmi.Imputations.from_frames(frames)
    assert list(imp[0].g.cat.categories) == ["a", "b", "c"]
    assert list(imp[1].g) == ["a", "b", "c"]


def test_a_column_derived_in_every_row_is_accepted(imp):
    *frames, original = (d.assign(w=d.x - d.x.mean()) for d in [*imp, imp.original])
    with pytest.warns(pmi.PmiWarning, match="'w'.*derived"):
        assert pmi.Imputations.from_frames(frames, original)[2].w.equals(frames[2].w)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.iloc[1:], "Imputation 2 has 29 rows but the original has 30"),
        (lambda d: d.drop(columns="z"), "only one of them has 'z'"),
        (lambda d: d.set_axis(d.index + 1), "different row labels"),
        (lambda d: d.assign(z=d.z.mask(d.index == 3, 0)), r"Imputation 2 changes.*'z'.*index 3"),
        (lambda d: d[::-1].reset_index(drop=True), "changes observed values.*same order"),
        (lambda d: d.to_numpy(), "Imputation 2 must be a pandas DataFrame"),
    ],
)
def test_inconsistent_frames(imp, spoil, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.Imputations.from_frames([imp[0], spoil(imp[1]), imp[2]], imp.original)


def test_holes_left_by_the_imputer_are_reported_and_refused(imp):
    frames = [frame.assign(x=imp.original.x) for frame in imp]
    with pytest.warns(pmi.PmiWarning, match="cells of 'x' missing"):
        holed = pmi.Imputations.from_frames(frames, imp.original)
    with pytest.raises(pmi.PmiError, match="'x' is still missing"):
        pmi.pool(holed, "y ~ x")


def test_assign_works_within_each_imputation(imp):
    recipes = {
        "square": lambda d: d.x**2,
        "centred": lambda d: d.square - d.square.mean(),
        "band": lambda d: pd.cut(d.x, [-9, 0, 9]),
        "whole": lambda d: d.x.round().astype(int),
        "high": lambda d: d.x > 0,
        "z": 1,
    }
    derived = imp.assign(**recipes)
    for got, frame in zip(derived, imp, strict=True):
        pd.testing.assert_frame_equal(got, frame.assign(**recipes))
    assert derived.missing.square.equals(imp.missing.x)
    assert "square" not in imp[0]
    assert imp.assign(band=recipes["band"]).missing.band.equals(imp.missing.x)
    with pytest.raises(pmi.PmiError, match="'w' failed in imputation 1.*nope"):
        imp.assign(w=lambda d: d.nope)


def test_long_and_xarray_forms(imp):
    long = imp.to_long()
    assert list(long.columns[:2]) == [".imp", ".id"]
    assert long[".imp"].value_counts().to_dict() == dict.fromkeys(range(4), 30)
    assert len(imp.to_long(include_original=False)) == 90
    np.testing.assert_array_equal(long.x[long[".imp"] == 2], imp[1].x)
    dataset = imp.assign(row=1).to_xarray()
    assert dict(dataset.sizes) == {"imputation": 3, "row": 30}
    assert "row_" in dataset
    np.testing.assert_array_equal(dataset["g"].sel(imputation=3), imp[2].g)


def test_indexing_mistakes(imp):
    with pytest.raises(IndexError, match="0 to 2"):
        imp[3]
    with pytest.raises(pmi.PmiError, match="by position"):
        imp["x"]
