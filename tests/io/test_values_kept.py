"""A value in a file is read as it is, or the reader says why not."""

import bz2
import datetime
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

import pmi
from tests.support import FIXTURES

FOLDER = FIXTURES / "packages"


@pytest.fixture
def hard(tmp_path):
    rng = np.random.default_rng(1)
    wage = rng.normal(20, 3, 60).astype(object)
    wage[:10], wage[10:14], wage[14:20] = "a", "b", np.nan
    pyreadstat.write_dta(
        pd.DataFrame({"age": rng.uniform(20, 60, 60), "wage": wage}),
        str(path := tmp_path / "hard.dta"),
        missing_user_values={"wage": ["a", "b"]},
        variable_value_labels={"wage": {"a": "No job"}},
    )
    return path


def test_statas_hard_missing_values_are_counted_and_named(hard):
    with pytest.warns(pmi.PmiWarning, match=r"'wage' has .a \(No job\) in 10 cells and .b in 4"):
        assert pmi.read_table(hard).wage.isna().sum() == 20
    assert pmi.read_table(hard, na=[".a", ".b"]).wage.dtype == float


@pytest.mark.filterwarnings("ignore:.*never observed where")
def test_statas_hard_missing_values_can_be_left(hard):
    with pytest.warns(pmi.PmiWarning, match=r"where=\{'wage': table\['wage_applies'\]\}"):
        table = pmi.read_table(hard, not_na=".a", na=".b")
    imp = pmi.impute(table, where={"wage": table.wage_applies}, m=2, rng=1)
    assert np.flatnonzero(imp[0].wage.isna()).tolist() == list(range(10))


def test_merged_cells_are_filled(tmp_path):
    book = openpyxl.Workbook()
    rows = [["A title"], ["dose", "left", "right"], [2.5, 1, 2], [None, 3, None], [5, None, 4]]
    for row in rows:
        book.active.append([None, *row])
    for span in ("B1:D1", "B3:B4", "C4:D4"):
        book.active.merge_cells(span)
    book.save(tmp_path / "merged.xlsx")
    with pytest.warns(pmi.PmiWarning, match="2 merged cells of 'dose', 'right'"):
        table = pmi.read_table(tmp_path / "merged.xlsx")
    np.testing.assert_array_equal(table, [[2.5, 1, 2], [2.5, 3, 3], [5, np.nan, 4]])


@pytest.mark.parametrize("writer", ["openpyxl", "xlsxwriter"])
def test_a_formula_that_was_never_computed_is_missing_with_a_warning(tmp_path, writer):
    """One writer leaves its value empty, and the other writes 0."""
    table = pd.DataFrame({"x": [1, 2, 3], "y": [4.5, "=A3*2", 6]})
    table.to_excel(tmp_path / "book.xlsx", index=False, engine=writer)
    with pytest.warns(pmi.PmiWarning, match=r"1 formula with no computed value \('B3'\)"):
        np.testing.assert_array_equal(pmi.read_table(tmp_path / "book.xlsx").y, [4.5, np.nan, 6])


def test_a_computed_formula_keeps_its_value_and_an_error_is_named(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        for row, value in enumerate([0, 7, "#DIV/0!", "#N/A"], 1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, "=A1", None, value)
    with pytest.warns(pmi.PmiWarning, match=r"1 cell with an error such as #DIV/0! \('B4'\)"):
        table = pmi.read_table(tmp_path / "book.xlsx")
    np.testing.assert_array_equal(table.y, [0, 7, np.nan, np.nan])


def test_the_columns_that_rs_functions_leave():
    with pytest.warns(pmi.PmiWarning, match=r"'wage' has .a \(jobless\) in 1 cell"):
        table = pmi.read_table(FOLDER / "odd.rds")
    assert str(table.pop("seen")[0]) == "2020-07-01 23:30:00-04:00"
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "series": [5, 6, 7],
        "monthly": [1, 2, 3],
        "scaled": [-1, 0, 1],
        "pair.a": [1, None, 3],
        "pair.b": [4, 5, 6],
        "inner.u": [True, None, False],
        "sex": ["male", "female", None],
        "answer": ["yes", "NA", "no"],
        "wage": [12.5, None, None],
        "named": [3, None, 1],
    }


@pytest.mark.parametrize(
    ("name", "message"), [("twice.rds", "several columns named 'x'"), ("nested.rds", "'y'.*list")]
)
def test_an_r_table_that_cannot_be_read_whole_is_refused(name, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.read_table(FOLDER / name)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(tmp_path, level):
    (tmp_path / "t.csv.bz2").write_bytes(bz2.compress(b"x,y\n1,2\n", level))
    assert pmi.read_table(tmp_path / "t.csv.bz2").y.tolist() == [2]


def stored(tmp_path, suffix, display_format, number):
    write = {
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
    }
    table, path = pd.DataFrame({"t": [number, np.nan], "k": [1.0, 2]}), tmp_path / f"t.{suffix}"
    write[suffix](table, str(path), variable_format={"t": display_format})
    return path


@pytest.mark.parametrize(
    ("display_format", "number"),
    [
        *((form, 21975.0) for form in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd,_CCYY", "%d")),
        *((form, 1.9e12 + 123) for form in ("%tc", "%tcCCYY.NN.DD_HH:MM")),
        *((form, -7.0) for form in ("%tw", "%tm", "%tq", "%th")),
        *((form, 123.0) for form in ("%tw", "%tmMon_CCYY", "%tq", "%th")),
    ],
)
def test_statas_dates_in_any_format_are_those_of_pandas(tmp_path, display_format, number):
    expected = pd.read_stata(stored(tmp_path, "dta", display_format.replace("-", ""), number)).t
    found = pmi.read_table(stored(tmp_path, "dta", display_format, number)).t
    assert found[0] == expected[0]
    assert found.hasnans


@pytest.mark.parametrize(
    ("suffix", "display_format", "number", "expected"),
    [
        # 57 years with 15 leap days, and 27 leap seconds.
        ("dta", "%tC", 1000.0 * ((57 * 365 + 15) * 86400 + 27), pd.Timestamp("2017-01-01")),
        ("dta", "%ty", 2020.0, 2020),
        ("dta", "%tcHH:MM:SS", 3_600_000.0, datetime.time(1)),
        ("sav", "TIME8", 3_660.0, datetime.time(1, 1)),
        ("sav", "TIME8", 30 * 3600.0, pd.Timedelta(hours=30)),
        ("sav", "DTIME11", -90.0, pd.Timedelta(seconds=-90)),
        *(
            ("sav", form, 86400.0 * 141_428, pd.Timestamp("1970-01-01"))
            for form in ("DATE11", "EDATE10", "MOYR8", "QYR8", "DATETIME20")
        ),
        ("xpt", "DATE9", 366.0, pd.Timestamp("1961-01-01")),
        ("xpt", "MONYY7", 366.0, pd.Timestamp("1961-01-01")),
        ("xpt", "DATETIME20", 86_401.0, pd.Timestamp("1960-01-02 00:00:01")),
        ("xpt", "HHMM5", 90_000.0, pd.Timedelta(hours=25)),
    ],
)
def test_times_and_durations(tmp_path, suffix, display_format, number, expected):
    found = pmi.read_table(stored(tmp_path, suffix, display_format, number)).t
    assert (found[0], found.isna().tolist()) == (expected, [False, True])


def saved(tmp_path, suffix, values):
    table, path = pd.DataFrame({"v": values, "k": range(len(values))}), tmp_path / f"t.{suffix}"
    if suffix == "sav":
        pyreadstat.write_sav(table, str(path))
    else:
        getattr(table, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "sav"])
def test_composed_and_decomposed_text_is_one_level(tmp_path, suffix):
    forms = [unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD")]
    path = saved(tmp_path, suffix, pd.Categorical(forms * 3) if suffix == "parquet" else forms * 3)
    assert set(pmi.read_table(path).v) == {forms[0]}
    assert pmi.read_table(path, na=forms[1]).v.isna().all()


@pytest.mark.parametrize("pair", [("Ａ", "A"), ("はい。", "はい"), ("no.", "no"), ("a  b", "a b")])
def test_levels_that_differ_in_width_or_a_stop_are_warned_of(tmp_path, pair):
    with pytest.warns(pmi.PmiWarning, match="separate levels"):
        assert pmi.read_table(saved(tmp_path, "csv", [*pair] * 3)).v.nunique() == 2


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav"])
@pytest.mark.parametrize("form", ["{} mm", "{}kg", "{} °C", "{} mg/dL", "{}%", "${}", "{} kg/m²"])
def test_numbers_with_their_unit(tmp_path, suffix, form):
    numbers = [39.1, 40.25, 7.0]
    path = saved(tmp_path, suffix, [*map(form.format, numbers), None])
    with pytest.warns(pmi.PmiWarning, match="'v' is read as .* text, because of the unit"):
        pmi.read_table(path)
    np.testing.assert_array_equal(
        pmi.read_table(path, types={"v": "numeric"}).v, [*numbers, np.nan]
    )


def test_two_units_are_never_mixed(tmp_path):
    path = saved(tmp_path, "csv", ["1.5 m", "170.5 cm", "1.8 m"])
    with pytest.warns(pmi.PmiWarning, match="convert 'm', 'cm' to one unit"):
        pmi.read_table(path)
    with pytest.raises(pmi.PmiError, match="numeric except for"):
        pmi.read_table(path, types={"v": "numeric"})


@pytest.mark.parametrize("values", [["5 mg", "10 mg"], ["1st", "2nd", "3rd"], ["1a", "2b", "3c"]])
def test_a_few_doses_or_codes_are_levels(tmp_path, values):
    assert pmi.read_table(saved(tmp_path, "csv", values * 3)).v.nunique() == len(values)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%b-%y"],
)
def test_a_few_dates_are_carried_along_as_many_are(tmp_path, form):
    days = [*pd.date_range("2021-01-01", periods=4, freq="40D").strftime(form)] * 5
    table = pmi.read_table(saved(tmp_path, "csv", [*days, None]))
    with pytest.warns(pmi.PmiWarning, match="not modelled, as ids, free text or dates: 'v'"):
        assert pmi.impute(table, m=2, rng=1)[0].v.hasnans


@pytest.mark.parametrize("levels", [["18-24", "25-34"], ["1000-1999", "0-999"], ["1:40", "1:160"]])
def test_ranges_and_titres_are_no_dates(levels):
    assert pmi.inspect(pd.DataFrame({"v": levels * 5})).summary().type["v"] == "categorical"


def test_an_analysis_may_use_a_few_dates_as_levels():
    y = np.random.default_rng(1).normal(size=40)
    table = pd.DataFrame({"day": ["2021-01-01", "2021-06-01"] * 20, "y": [np.nan, *y[1:]]})
    assert not pmi.impute(table, analysis="y ~ day", m=2, rng=1)[0].y.hasnans
