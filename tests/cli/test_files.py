import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmi
from pmi.cli._main import app
from tests.support import FIXTURES


def test_reading_options_reach_every_kind_of_command(run):
    Path("data.csv").write_text("my x;grade;r\n1,5;high;NA\n-99;low;EU\n2,5;low;EU\n")
    options = ("--na", "my x=-99", "--type", "grade=low<high", "--not-na", "NA", "--json")
    status, out, _ = run("inspect", "data.csv", *options)
    columns = [(c["type"], c["missing"]) for c in json.loads(out)["columns"]]
    assert (status, columns) == (0, [("numeric", 1), ("ordered", 0), ("categorical", 0)])
    long = pd.read_csv(FIXTURES / "nhanes2.csv").rename(columns={".imp": "copy", ".id": "who"})
    long.to_csv("long.csv", sep=";", decimal=",", na_rep="?", index=False)
    layout = ("--imputation", "copy", "--id", "who", "--na", "?")
    assert run("pool", "long.csv", "chl ~ bmi", *layout) == run(
        "pool", FIXTURES / "nhanes2.csv", "chl ~ bmi"
    )
    assert run("check-release", "long.csv", *layout)[0] == 0


def test_export_and_its_refusal_to_overwrite(run):
    expected = run("pool", FIXTURES / "nhanes2.csv", "chl ~ bmi + age")
    for name in ("long.dta", "long.nc"):
        assert run("export", FIXTURES / "nhanes2.csv", name)[0] == 0
        assert run("pool", name, "chl ~ bmi + age") == expected
    before = Path("long.dta").read_bytes()
    Path("link.dta").symlink_to("long.dta")
    for source, target in (("long.dta", "link.dta"), ("long.d*", "long.dta")):
        status, _, err = run("export", source, target)
        assert (status, "is the input file" in err) == (2, True)
    assert Path("long.dta").read_bytes() == before


@pytest.mark.parametrize("name", [command.name for command in app.registered_commands])
def test_every_commands_help_has_an_example(run, name):
    status, out, _ = run(name, "--help")
    assert (status, f"Example: pmi {name}" in out) == (0, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_export_leaves_no_file(tmp_path, number):
    script = (
        "import os, signal, sys; from pmi.io import _r_csv; from pmi.cli._main import main; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "  # A background job ignores it.
        f"_r_csv._quoted = lambda text: os.kill(os.getpid(), {int(number)}); main(sys.argv[1:])"
    )
    arguments = ["export", FIXTURES / "format-1-normal.nc", tmp_path / "long.csv"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, check=False
    )
    assert (done.returncode, b"Traceback" in done.stderr) == (128 + number, False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("table", "m", "message"),
    [
        (pd.DataFrame({"x": [1, 2, np.nan]}), 10**6, "m is 1,000,000"),
        (pd.DataFrame({"x": [1, 2] + [np.nan] * 20_000}), 10**5, "m times the missing cells"),
        (pd.DataFrame([[1.0] * 1001, [np.nan] * 1001]), 5, "incomplete columns number 1,001"),
        (
            pd.DataFrame({"x": [np.nan, *range(5999)], "g": pd.Categorical(np.arange(6000) // 2)}),
            5,
            "'g' has 3,000 levels",
        ),
    ],
)
def test_limits_are_refused_before_any_work(table, m, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table, m=m)
