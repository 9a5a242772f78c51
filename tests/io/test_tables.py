import numpy as np
import pandas as pd
import pytest

import pmi


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return pmi.read_table(tmp_path / "table.csv")

    return from_text


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_types_and_missing_values(read, delimiter, encoding):
    text = '"",x,n,g,f\r\nr1, 0.1 ,1,None,TRUE\r\nr2,.,2,NA,\r\nr3,1e3,3,größe,FALSE\r\n\r\n'
    columns = {"x": [0.1, np.nan, 1000], "n": [1, 2, 3], "g": ["None", None, "größe"]}
    expected = pd.DataFrame({**columns, "f": pd.array([True, None, False])}, ["r1", "r2", "r3"])
    pd.testing.assert_frame_equal(read(text.replace(",", delimiter), encoding), expected)


def test_a_factor_that_r_quoted_is_not_read_as_a_number(read):
    table = read('"age","x","region"\n"10",1,"NA"\n"2",2,NA\nNA,3,"a,""b"""\n')
    assert list(table.age.cat.categories) == ["2", "10"]
    assert table.region.fillna("missing").tolist() == ["NA", "missing", 'a,"b"']
    assert read('"x","y"\n"1","2.5"\n"2","NA"\n').sum().tolist() == [3, 2.5]


def test_rows_of_missing_cells_and_long_ids_are_kept(read):
    table = read("id,x\n12345678901234567891,1\n,\n12345678901234567892,2\n")
    assert table.id.dropna().tolist() == ["12345678901234567891", "12345678901234567892"]
    assert len(table) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1.5,1\n2.5,2\nlost,3\n", "'x'.*numeric except for 'lost', first in data row 3"),
        ("k\n1\n2\n?\n1\n", r"numeric except for '\?'"),
        ("x;y\n1,5;1\n2;2\n", "'x'.*numbers with commas"),
        ("x;y\n1 200,5;1\n2,5;2\n", "'x'.*numbers with commas"),
        ("x,y\n1,2\n3\n", "Line 3.*1 field"),
        ("x,x\n1,2\n", "several columns named 'x'"),
        ('x,y\n"1,2\n', "not valid CSV"),
        ("x,y\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_files_that_could_be_misread_are_refused(read, text, message):
    with pytest.raises(pmi.PmiError, match=message):
        read(text)


def test_another_encoding_is_refused(read):
    with pytest.raises(pmi.PmiError, match="not UTF-8"):
        read("größe\n1\n", "utf-16")
