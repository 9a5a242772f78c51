"""Any table of supported types survives the store, and export and import."""

import unicodedata
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmi
from tests.support import complete_table, hot_deck

ROWS, M = 6, 3
AWKWARD = [
    "NA",
    "None",
    "1",
    "01",
    "=1+1",
    "a,b",
    'a"b',
    "a;b",
    "größe",
    "TRUE",
    ".",
    "-99",
    "a\nb",
]
# Reading composes each text's characters, so that two spellings of one word are one level.
WORDS = st.sampled_from(AWKWARD) | st.text(
    st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8
).map(lambda text: unicodedata.normalize("NFC", text))
NAMES = st.sampled_from(
    ["row", "a/b", "größe", "x y", "x.y", "X", "x", "if", "1st", "=A1", "imp", "n" * 40]
)


@st.composite
def completions(draw):
    """M completions of one column, end to end."""

    def values(elements):
        return draw(st.lists(elements, min_size=ROWS * M, max_size=ROWS * M))

    kind = draw(st.sampled_from(["float", "int", "bool", "category", "text"]))
    if kind == "float":
        return pd.Series(values(st.floats(-1e300, 1e300, allow_subnormal=False)))
    if kind == "int":
        return pd.Series(values(st.integers(-(10**14), 10**14)), dtype="Int64")
    if kind == "bool":
        return pd.Series(values(st.booleans()), dtype="boolean")
    levels = draw(st.lists(WORDS, min_size=1, max_size=4, unique=True))
    dtype = pd.CategoricalDtype(levels, draw(st.booleans())) if kind == "category" else str
    return pd.Series(values(st.sampled_from(levels)), dtype=dtype)


@st.composite
def imputations(draw):
    names = draw(st.lists(NAMES, min_size=1, max_size=4, unique=True))
    index = draw(
        st.sampled_from(
            [pd.RangeIndex(ROWS), pd.Index(list("fedcba")), pd.Index([5, 3, 9, 70, 8, 2])]
        )
    )
    original, frames = {}, [{} for _ in range(M)]
    for number, name in enumerate(names):
        column = draw(completions())
        holes = np.array(
            [
                number == 0,
                *draw(st.lists(st.booleans(), min_size=ROWS - 2, max_size=ROWS - 2)),
                False,
            ]
        )
        original[name] = column[:ROWS].mask(holes).set_axis(index)
        for i, frame in enumerate(frames):
            frame[name] = column.iloc[np.arange(ROWS) + holes * ROWS * i].set_axis(index)
    return pmi.Imputations.from_frames(map(pd.DataFrame, frames), pd.DataFrame(original))


def tables(imp):
    return [imp.original, *imp]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(imputations())
def test_save_and_load_keep_everything(tmp_path_factory, imp):
    imp.save(path := tmp_path_factory.mktemp("store") / "imp.nc")
    for got, expected in zip(tables(pmi.load(path)), tables(imp), strict=True):
        pd.testing.assert_frame_equal(got, expected, check_exact=True)


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav", ".parquet", ".xlsx"])
@settings(derandomize=True, deadline=None, max_examples=40)
@given(imputations())
def test_export_and_import_keep_names_rows_values_and_kinds(tmp_path_factory, suffix, imp):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.PmiWarning)  # Of values that look like missing codes.
        pmi.export(imp, path := tmp_path_factory.mktemp("export") / f"long{suffix}")
        found = pmi.read_imputations(path)
    for got, expected in zip(tables(found), tables(imp), strict=True):
        assert (list(got), list(got.index)) == (list(expected), list(expected.index))
        for name, column in expected.items():
            assert got[name].isna().tolist() == column.isna().tolist()
            mine, theirs = got[name].dropna(), column.dropna()
            if column.dtype.kind in "if":  # Excel's writer keeps 16 digits.
                np.testing.assert_allclose(
                    mine.astype(float), theirs.astype(float), 1e-15 * (suffix == ".xlsx")
                )
                assert mine.dtype.kind in "if"
            else:
                assert mine.tolist() == theirs.tolist()
            if isinstance(column.dtype, pd.CategoricalDtype) and suffix != ".csv":
                order = [level for level in column.cat.categories if level in mine.cat.categories]
                assert list(mine.cat.categories) == order
                assert suffix == ".dta" or mine.cat.ordered == column.cat.ordered
        if suffix == ".parquet":
            pd.testing.assert_frame_equal(got, expected, check_exact=True)


@pytest.fixture
def imp():
    return hot_deck(complete_table(20)[["x", "g"]].assign(**{"=note": "=HYPERLINK(1)"}), ["x"], m=2)


def test_text_stays_text_in_a_workbook(imp, tmp_path):
    pmi.export(imp, tmp_path / "long.xlsx")
    cells = [
        c for sheet in openpyxl.load_workbook(tmp_path / "long.xlsx") for row in sheet for c in row
    ]
    assert {cell.data_type for cell in cells if str(cell.value).startswith("=")} == {"s"}


def test_the_layouts_are_statas_and_spsss_own(imp, tmp_path):
    pmi.export(imp, tmp_path / "long.dta")
    flong = pd.read_stata(tmp_path / "long.dta")
    assert list(flong) == ["_mi_m", "_mi_id", "_mi_miss", "x", "g", "v__note"]
    assert flong._mi_miss[:20].tolist() == imp.missing.x.tolist()
    pmi.export(imp, tmp_path / "long.sav")
    assert pyreadstat.read_sav(tmp_path / "long.sav")[0].Imputation_.tolist() == sorted(
        [0, 1, 2] * 20
    )


def test_what_a_format_cannot_hold_is_refused_and_leaves_no_file(imp, tmp_path):
    for name, changed, message in [
        ("long.txt", imp, "names no format"),
        ("long.dta", imp.assign(id=2**60), "cannot hold"),
        ("long.sav", imp.assign(Imputation_=1), "needs the name"),
        ("long.xlsx", imp.assign(note="a" * 40_000), "32,767 characters"),
    ]:
        with pytest.raises(pmi.PmiError, match=message):
            pmi.export(changed, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_many_labelled_columns_with_the_longest_names(tmp_path, suffix):
    flags = {f"q{j:02}".ljust(64, "n"): [True, False] for j in range(12)}
    frames = [pd.DataFrame({"x": [0.5, value], **flags}) for value in (1.0, 2.0)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.PmiWarning)
        pmi.export(pmi.Imputations.from_frames(frames), path := tmp_path / f"long{suffix}")
    assert list(pmi.read_imputations(path)[0]) == list(frames[0])
