import json
from pathlib import Path

from tests.support import FIXTURES, complete_table

IMPUTERS = """
from studies._outside_imputers import chained

def by_means(table, m, rng):
    print("thinking")
    return [table.fillna(table.mean())] * m
"""


def test_validate_a_file_on_a_table_and_against_a_baseline(run):
    Path("mine.py").write_text(IMPUTERS)
    complete_table()[["x", "z", "y"]].to_csv("data.csv", index=False)
    on_table = ("data.csv", "--analysis", "y ~ x + z", "--share", 0.2, "--json")
    first = ("-r", 3, "--seed", 1, "--save", "old.json")
    status, out, _ = run("validate", "mine.py:chained", *on_table, *first)
    assert (status, json.loads(out)["status"]) == (1, "inconclusive")
    status, out, err = run("validate", "mine.py:by_means", *on_table, "--baseline", "old.json")
    assert (status, json.loads(out)["status"], err.count("thinking")) == (1, "fail", 3)
    for arguments, message in [
        (("mine.py:chained", *on_table, "--save", "data.csv"), "is the input file"),
        (("mine.py",), "defines no 'model'"),
        (("norml",), "none of auto"),
        (("normal", "--share", 0.2), "apply to your own data"),
    ]:
        status, out, err = run("validate", *arguments)
        assert (status, out) == (2, "")
        assert message in err


def test_check_release(run):
    path = FIXTURES / "nhanes2.csv"
    assert run("check-release", path)[0] == 0
    assert run("check-release", path, "--strict")[0] == 1
    status, out, _ = run("check-release", path, "--bounds", "bmi=:25")
    assert status == 1
    assert "lie outside -inf to 25" in out
    assert run("check-release", path, "--bounds", "bmi<25")[0] == 2


def test_check_release_gives_a_second_opinion_on_an_analysis(run):
    path = FIXTURES / "nhanes2.csv"
    found = json.loads(run("check-release", path, "chl ~ bmi", "--json")[1])
    assert [row["term"] for row in found["bias"]] == ["Intercept", "bmi"]
    assert json.loads(run("check-release", path, "--no-second-opinion", "--json")[1])["bias"] == []
