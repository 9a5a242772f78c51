import datetime
import decimal
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pmi
from tests.support import FIXTURES, complete_table, hot_deck

COLUMNS = {
    "row": pd.Series([1.5, np.inf, -0.0, 1e-300]),
    "a/b": pd.Series([1, 2, 3, 2**62 + 1]),
    "größe": pd.Series([1, 2, 3, 4], dtype="float32"),
    "imputation": pd.Series([True, False, True, False]),
    "a_b": pd.Series([1, 2, 3, 4], dtype="UInt8"),
    "row_row": pd.Series([True, False, True, False], dtype="boolean"),
    "": pd.Series(["", "NA", "nul\0", "日本"]),
    " <b> ": pd.Series(pd.Categorical(list("lhlm"), list("lmhx"), ordered=True)),
    0: pd.Series(pd.cut([1, 5, 2, 9], [0, 3, 10])),
    "0": pd.Series(pd.date_range("2020-03-28", periods=4, tz="Europe/Paris")),
    ("a", 1): pd.Series(pd.to_timedelta([1, 2, 3, 4], unit="h")),
    "_FillValue": pd.Series([datetime.date(2020, 1, 1), decimal.Decimal("1.1"), "x", 2]),
    "..": pd.Series(pd.period_range("2020-01", periods=4, freq="M")),
    "text": pd.Series(list("abcd"), dtype="string"),
}
INDEXES = [
    pd.RangeIndex(3, 11, 2, name="n"),
    pd.Index(["a", "a", "b", None]),
    pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["who", None]),
    pd.date_range("2020-01-01", periods=4),
    pd.CategoricalIndex(list("abab")),
]


def assert_same(loaded, imp):
    pd.testing.assert_frame_equal(loaded.original, imp.original, check_exact=True)
    for one, other in zip(loaded, imp, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert repr(loaded) == repr(imp)
    xr.testing.assert_identical(loaded.tree, imp.tree)


def every_type(index):
    first = pd.concat(COLUMNS.values(), axis=1).set_axis(
        pd.Index([*COLUMNS], tupleize_cols=False), axis=1
    )
    return pmi.Imputations.from_frames(
        [first.set_axis(index), first.iloc[[1, 0, 2, 3]].set_axis(index)]
    )


@pytest.fixture
def saved(tmp_path):
    hot_deck(complete_table(), ["x", "g"]).save(tmp_path / "imp.nc")
    return tmp_path / "imp.nc"


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: type(index).__name__)
def test_any_name_type_and_index_survives(index, tmp_path):
    imp = every_type(index)
    imp.save(tmp_path / "größe.nc")
    assert_same(pmi.load(tmp_path / "größe.nc"), imp)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.text(max_size=6), min_size=1, max_size=5, unique=True))
def test_any_text_is_a_column_name(tmp_path_factory, names):
    frames = [pd.DataFrame({name: [1.0, i + j] for j, name in enumerate(names)}) for i in range(2)]
    path, imp = tmp_path_factory.mktemp("names") / "imp.nc", pmi.Imputations.from_frames(frames)
    imp.save(path)
    assert_same(pmi.load(path), imp)


def test_the_posterior_survives_and_can_be_saved_again(tmp_path):
    imp = pmi.impute(pmi.datasets.load("airquality"), m=3, rng=1)
    imp.save(tmp_path / "imp.nc")
    pmi.load(tmp_path / "imp.nc").save(tmp_path / "imp.nc")
    assert_same(pmi.load(tmp_path / "imp.nc"), imp)
    with xr.open_datatree(tmp_path / "imp.nc") as tree:
        assert {"observed_data", "posterior_predictive", "posterior", "sample_stats"} <= set(tree)


def test_files_of_format_version_1_open_whole():
    types = pmi.load(FIXTURES / "format-1-types.nc")
    for got, expected in zip(types, every_type(INDEXES[2]), strict=True):
        pd.testing.assert_frame_equal(got, expected, check_exact=True)
    imp = pmi.load(FIXTURES / "format-1-normal.nc")
    expected = pd.read_csv(FIXTURES / "format-1-normal.csv")
    pd.testing.assert_frame_equal(imp.to_long().astype({"age": str, "hyp": str}), expected)
    assert imp.provenance["seed"] == 1
    assert imp.tree["posterior"]["coef"].dims == ("chain", "draw", "response", "predictor")


def test_the_file_holds_the_table_once(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 10))).add_prefix("x")
    imp = hot_deck(table, ["x0"], m=30, share=0.05)
    imp.save(tmp_path / "imp.nc")
    needed = 8 * (table.size + 31 * imp.missing.sum().sum())
    assert (tmp_path / "imp.nc").stat().st_size < 1.2 * needed


def test_a_file_that_is_replaced_during_a_load_is_not_mixed(tmp_path, monkeypatch):
    old, new = (
        pmi.Imputations.from_frames([pd.DataFrame({"x": [at, at + i]}) for i in (1.0, 2.0)])
        for at in (0, 100)
    )
    old.save(path := tmp_path / "imp.nc")
    new.save(other := tmp_path / "new.nc")
    read = xr.Dataset.load

    def replacing(self):
        if "x" in read(self) and other.exists():
            other.replace(path)
        return self

    monkeypatch.setattr(xr.Dataset, "load", replacing)
    pd.testing.assert_frame_equal(pmi.load(path).to_long(), old.to_long())
    assert not other.exists()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch, failure):
    def half_written(self, path, mode, **options):
        path.write_bytes(b"half")
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(xr.Dataset, "to_netcdf", half_written)
    with pytest.raises(pmi.PmiError if isinstance(failure, OSError) else KeyboardInterrupt):
        every_type(INDEXES[0]).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_save_killed_midway_leaves_the_old_file_whole(saved):
    before = saved.read_bytes()
    script = (
        "import os, sys, h5py, pmi; imp = pmi.load(sys.argv[1]).assign(w=1); "
        "h5py.File.close = lambda self: os._exit(9); imp.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, saved], check=False).returncode == 9
    assert saved.read_bytes() == before


@pytest.mark.parametrize("share", [0.001, 0.3, 0.9, 0.9999])
def test_a_truncated_file(saved, share):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(pmi.PmiError, match="truncated or damaged"):
        pmi.load(saved)


def test_a_flipped_bit_in_the_data_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(complete_table().z.to_numpy()[:4].tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(pmi.PmiError, match="truncated or damaged"):
        pmi.load(saved)


def test_a_newer_format(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(pmi.PmiError, match="newer format version 99.*Upgrade pmi"):
        pmi.load(saved)


def test_foreign_and_absent_files(tmp_path):
    xr.Dataset({"a": ("b", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    complete_table().to_pickle(tmp_path / "pickle.nc")
    (tmp_path / "empty.nc").touch()
    for name, message in {
        "other.nc": "not one saved by pmi",
        "pickle.nc": "not a file saved by pmi",
        "empty.nc": "is empty",
        "absent.nc": "No such file",
        ".": "is a folder",
    }.items():
        with pytest.raises(pmi.PmiError, match=message):
            pmi.load(tmp_path / name)


def test_what_cannot_be_saved_is_named(tmp_path):
    imp = pmi.impute(pd.DataFrame({"x": [1.0, 2], "thing": [object(), object()]}), exclude="thing")
    with pytest.raises(pmi.PmiError, match="'thing' cannot be stored.*object"):
        imp.save(tmp_path / "imp.nc")
    with pytest.raises(pmi.PmiError, match="no folder"):
        every_type(INDEXES[0]).save(tmp_path / "absent" / "imp.nc")
