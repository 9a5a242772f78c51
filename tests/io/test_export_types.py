"""Every export keeps a column of any pandas dtype, in any unit of time, or says that it cannot."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pmi

UNITS = ("s", "ms", "us", "ns")
WORDS = st.sampled_from(["a", "NA", "01", "=1", "<r>a</r>", "_x000D_", 'é,"', "TRUE"])
SMALL = st.integers(0, 127)
INSTANTS = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1))
SPANS = st.timedeltas(datetime.timedelta(days=-400), datetime.timedelta(days=400))
NUMBERS = {
    **{
        f"{kind}{bits}": SMALL
        for kind in ("int", "uint", "Int", "UInt")
        for bits in (8, 16, 32, 64)
    },
    **{f"float{bits}": st.floats(-6e4, 6e4, width=16) for bits in (16, 32, 64)},
    **{f"Float{bits}": st.floats(-(2.0**60), 2.0**60, width=32) for bits in (32, 64)},
    "int64[pyarrow]": st.integers(-(10**14), 10**14),
    "double[pyarrow]": st.floats(-1e9, 1e9, width=32),
    "Sparse[float]": SMALL,
}
TIMES = {
    **{f"datetime64[{unit}]": INSTANTS for unit in UNITS},
    **{f"timestamp[{unit}][pyarrow]": INSTANTS for unit in UNITS},
}
OTHERS = {
    **dict.fromkeys(("bool", "boolean", "bool[pyarrow]"), st.booleans()),
    **dict.fromkeys(("str", "string", "category", pd.ArrowDtype(pa.string())), WORDS),
    **{f"timedelta64[{unit}]": SPANS for unit in UNITS},
    **{
        f"datetime64[{unit}, {zone}]": st.datetimes(
            datetime.datetime(1980, 1, 1),
            datetime.datetime(2030, 1, 1),
            timezones=st.just(datetime.UTC),
        )
        for unit in UNITS
        for zone in ("UTC", "Asia/Kolkata")
    },
    "date32[pyarrow]": st.dates(),
    "period[M]": INSTANTS.map(lambda time: pd.Period(time, "M")),
    "interval[float64, right]": SMALL.map(lambda left: pd.Interval(left + 0.0, left + 0.5)),
    "complex128": SMALL.map(lambda part: complex(part, 1)),
}
OBJECTS = [WORDS, st.booleans(), st.dates(), st.times(), SMALL, SMALL.map(decimal.Decimal)]
KINDS = [*NUMBERS.items(), *TIMES.items(), *OTHERS.items(), *(("object", one) for one in OBJECTS)]


def column_of(dtype, values, has_hole):
    column = pd.Series(values, dtype=object)
    if str(dtype).startswith(("datetime64", "timestamp")):
        column = pd.to_datetime(column).dt.as_unit(str(dtype).split("[")[1][:2].strip("],"))
    column = column.astype(dtype)
    can_be_missing = not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "iub"
    return column.mask(column.index == 1) if has_hole and can_be_missing else column


def assert_same(found, column, dtype, suffix):
    assert found.isna().tolist() == column.isna().tolist(), dtype
    for mine, theirs in zip(found.dropna(), column.dropna(), strict=True):
        if isinstance(theirs, bool | np.bool_):
            assert isinstance(mine, bool | np.bool_), dtype
            assert mine == theirs, dtype
        elif isinstance(theirs, int | float | np.integer | np.floating | decimal.Decimal):
            assert float(mine) == pytest.approx(float(theirs), rel=1e-15, abs=0), dtype
            assert not isinstance(mine, str), dtype
        elif dtype in TIMES and suffix in (".dta", ".sav"):
            assert abs(mine - theirs) <= pd.Timedelta(microseconds=8 * (suffix == ".sav")), dtype
        else:
            assert str(mine) == str(theirs), dtype


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav", ".parquet", ".xlsx"])
@settings(derandomize=True, deadline=None, max_examples=3, phases=[Phase.generate])
@given(st.data(), st.booleans())
def test_a_column_of_each_dtype_survives(tmp_path_factory, suffix, data, has_holes):
    kinds = [kind for kind in KINDS if suffix != ".parquet" or kind[0] != "complex128"]
    table = pd.DataFrame(
        {
            f"v{j}": column_of(dtype, [data.draw(values) for _ in range(3)], has_holes)
            for j, (dtype, values) in enumerate(kinds)
        }
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.PmiWarning)
        frames = [table.assign(x=[1.5, 2, value]) for value in (3, 4)]
        imp = pmi.Imputations.from_frames(frames, table.assign(x=[1.5, 2, np.nan]))
        pmi.export(imp, path := tmp_path_factory.mktemp("export") / f"long{suffix}")
        found = pmi.read_imputations(path)
    for (dtype, _), (name, column) in zip(kinds, table.items(), strict=True):
        assert_same(found[1][name], column, dtype, suffix)


def with_column(column):
    table = pd.DataFrame({"v": column, "x": [np.nan, *range(len(column) - 1)]})
    return pmi.Imputations.from_frames([table.fillna({"x": x}) for x in (1, 2)], table)


@pytest.mark.parametrize("unit", UNITS)
def test_pandas_reads_the_same_dates_from_a_stata_export(tmp_path, unit):
    days = pd.to_datetime(["2020-03-01 00:00:00", "1959-05-06 07:08:09"]).as_unit(unit)
    pmi.export(with_column(days), tmp_path / "long.dta")
    assert pd.read_stata(tmp_path / "long.dta").v[:2].tolist() == days.tolist()


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_a_time_that_is_rounded_is_warned_of(tmp_path, suffix):
    with pytest.warns(pmi.PmiWarning, match="rounds the times of 'v'"):
        pmi.export(with_column(pd.to_datetime([10**18 + 7, 0])), tmp_path / f"long{suffix}")


@pytest.mark.parametrize(
    ("levels", "arguments"),
    [
        ([1, 2, 3], r'TRUE, colClasses = c\("v" = "factor"\)\)'),
        (["T", "F"], "colClasses"),
        (["01", "1e3"], "colClasses"),
        (["EU", "NA"], 'na.strings = "", colClasses'),
    ],
)
def test_levels_that_r_would_misread_are_warned_of(tmp_path, levels, arguments):
    imp = with_column(pd.Categorical(levels))
    with pytest.warns(pmi.PmiWarning, match=arguments):
        pmi.export(imp, tmp_path / "long.csv")
    assert pmi.read_imputations(tmp_path / "long.csv")[0].v.tolist() == list(map(str, levels))
