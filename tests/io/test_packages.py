"""Files of other packages, as real R wrote them, and workbooks."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pmi
from tests.support import FIXTURES

FOLDER = FIXTURES / "packages"
PEOPLE = pd.DataFrame(
    {
        "id": range(1, 6),
        "height": [1.72, np.nan, 1.8, 1.655, 1.59],
        "region": pd.Categorical(["Süd", "North", None, "Süd", "North"], ["Süd", "North"]),
        "note": ["a", "=1+1", "c", "d", "e"],
        "grade": pd.Categorical(["high", "low", None, "mid", "low"], ["low", "mid", "high"]),
    }
)


@pytest.mark.parametrize("name", ["people.dta", "people.sav", "people.rds", "labelled.rds"])
def test_labels_become_categories_and_declared_codes_missing(name):
    table = pmi.read_table(FOLDER / name, na=".a")
    born = table.pop("born")
    assert (born[0], born.hasnans) == (pd.Timestamp("1980-01-31"), True)
    assert table.grade.cat.ordered == (name == "people.rds")
    pd.testing.assert_frame_equal(table.assign(grade=table.grade.cat.as_unordered()), PEOPLE)


@pytest.mark.parametrize("name", ["people.xpt", "people.sas7bdat"])
def test_sas(name):
    pd.testing.assert_frame_equal(pmi.read_table(FOLDER / name), PEOPLE[["id", "height", "note"]])


def test_a_scale_with_labelled_ends_keeps_its_codes():
    with pytest.warns(pmi.PmiWarning, match="only some of its values.*1 = bad"):
        assert pmi.read_table(FOLDER / "scale.dta").mood.tolist() == [1, 2, 4, 5]
    table = pmi.read_table(FOLDER / "scale.dta", types={"mood": "ordered"})
    assert table.mood.cat.categories.tolist() == ["bad", "2", "4", "good"]


def test_a_workspace_with_several_tables():
    with pytest.raises(pmi.PmiError, match="'people', 'other'.*--sheet"):
        pmi.read_table(FOLDER / "people.RData")
    expected = pd.DataFrame({"flag": pd.array([True, None]), "count": [np.nan, 2]}, ["a", "b"])
    pd.testing.assert_frame_equal(pmi.read_table(FOLDER / "people.RData", sheet="other"), expected)


def test_mices_own_object_gets_the_call_that_writes_a_table():
    with pytest.raises(pmi.PmiError, match="mice's own object.*complete"):
        pmi.read_imputations(FOLDER / "mids.rds")


def test_a_workbook_reads_as_its_csv_does(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        [None, "A title"],
        [],
        [None, "x", "y ", "day", "ok"],
        [None, 1.234, "1,5", datetime.date(2024, 1, 31), True],
        [None, "N/A", 2.125, datetime.date(2024, 2, 1), False],
    ]:
        book.active.append(row)
    book.create_sheet("Notes")["A1"] = "Collected in 2024"
    book.save(tmp_path / "book.xlsx")
    text = b"x,y,day,ok\n1.234,1.5,2024-01-31,TRUE\n,2.125,2024-02-01,FALSE\n"
    (tmp_path / "same.csv.gz").write_bytes(gzip.compress(text))
    pd.testing.assert_frame_equal(
        *(pmi.read_table(tmp_path / n) for n in ("book.xlsx", "same.csv.gz"))
    )
    book.copy_worksheet(book.active)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(pmi.PmiError, match="tables on the sheets"):
        pmi.read_table(tmp_path / "book.xlsx")
    assert pmi.read_table(tmp_path / "book.xlsx", sheet="Sheet Copy").shape == (2, 4)


@pytest.mark.parametrize("name", ["people.dta", "people.sav", "people.rds", "people.sas7bdat"])
def test_a_truncated_file_gets_a_message(name, tmp_path):
    content = (FOLDER / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(pmi.PmiError, match="cannot be read"):
        pmi.read_table(tmp_path / name)


def test_inspect(tmp_path):
    (tmp_path / "data.csv").write_text("Title\nx;k;g\n1,5;1;a\n;2;a\n;3;\n2;-99;b\n")
    found = pmi.inspect(tmp_path / "data.csv")
    assert found.summary().type.tolist() == ["numeric", "numeric", "categorical"]
    assert found.patterns.to_numpy().tolist() == [[(), 2], [("x",), 1], [("x", "g"), 1]]
    for words in ("semicolons", "Decimal commas", "below the title 'Title'", "'k' has -99"):
        assert words in repr(found)


def test_rs_long_integers_and_ranges_of_missing_codes():
    table = pmi.read_table(FOLDER / "classes.rds")
    assert table.big.fillna(-1).tolist() == [3e9, 12, -1]
    assert table.answer.astype(object).fillna("-").tolist() == ["yes", "-", "-"]
