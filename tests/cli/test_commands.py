import json

import numpy as np
import pandas as pd
import pytest

import pmi
from tests.support import FIXTURES, complete_table, regression_table

NHANES = FIXTURES / "nhanes2.csv"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_impute_pool_and_test_agree_with_the_library(run):
    table = pmi.datasets.load("airquality")
    table.to_csv("air.csv", index=False)
    status, out, err = run("impute", "air.csv", "-m", 6, "--seed", 3, "-o", "imp.nc", "--json")
    assert (status, err, strict(out)["seed"]) == (0, "", 3)
    imp, full, null = pmi.impute(table, m=6, rng=3), "ozone ~ solar + wind", "ozone ~ 1"
    assert strict(run("pool", "imp.nc", full, "--json")[1]) == pmi.pool(imp, full).to_dict()
    expected = pmi.nested_test(imp, full, null, method="d4", riv="positive")
    arguments = ("test", "imp.nc", full, null, "--method", "d4", "--riv", "positive")
    assert strict(run(*arguments, "--json")[1]) == expected.to_dict()
    assert run(*arguments) == (0, f"{expected}\n", "")


def test_bounds_and_the_strict_rule_reach_the_imputer(run):
    pmi.datasets.load("airquality").to_csv("air.csv", index=False)
    options = ("--bounds", "ozone=1:168", "--bounds", "solar=:334", "--convergence", "parameters")
    assert run("impute", "air.csv", "--seed", 1, "-o", "imp.nc", *options)[0] == 0
    imp = pmi.load("imp.nc")
    long = imp.to_long().dropna()
    assert (long.ozone.min(), long.ozone.max(), long.solar.max()) == (1, 168, 334)
    assert (long.ozone % 1 == 0).all()
    assert imp.provenance["convergence"]["rule"] == "parameters"


def test_contrasts_anova_and_information_agree_with_the_library(run):
    imp, formula = pmi.read_imputations(NHANES), "hyp ~ bmi + chl"
    options = ("--family", "binomial", "--json")
    pooled = pmi.pool(imp, formula, family="binomial", cov="HC0").contrast("10 * chl").exp()
    extra = ("--cov", "HC0", "--contrast", "10 * chl", "--exp")
    assert strict(run("pool", NHANES, formula, *extra, *options)[1]) == pooled.to_dict()
    for command, function in {"anova": pmi.anova, "information": pmi.missing_information}.items():
        expected = function(imp, formula, family="binomial").to_dict()
        assert strict(run(command, NHANES, formula, *options)[1]) == expected


def test_compare_and_select_agree_with_the_library(run):
    imp, models = pmi.read_imputations(NHANES), ["chl ~ bmi", "chl ~ age + bmi"]
    found = strict(run("compare", NHANES, *models, "--correction", "equating", "--json")[1])
    assert found == pmi.compare(imp, models, correction="equating").to_dict()
    found = strict(run("select", NHANES, "chl ~ age + bmi + hyp", "--by", "test", "--json")[1])
    assert found == pmi.select(imp, "chl ~ age + bmi + hyp", by="test").to_dict()


def test_demo(run, tmp_path):
    status, out, err = run("demo", "--json")
    assert (status, err, list(tmp_path.iterdir())) == (0, "", [])
    assert strict(out)["test"]["pvalue"] < 0.001


def test_mices_file_can_stand_for_the_store_and_inf_for_dfcom(run):
    arguments = ("chl ~ age + bmi", "chl ~ bmi", "--method", "d1", "--dfcom", "inf", "--json")
    assert strict(run("test", NHANES, *arguments)[1])["df2"] == pytest.approx(85.630807707774)


def test_warnings_go_to_standard_error_on_one_line(run):
    arguments = ("ozone ~ wind", "ozone ~ 1", "--method", "d1", "--json")
    status, out, err = run("test", FIXTURES / "airquality.csv", *arguments)
    assert (status, strict(out)["method"], err.count("\n")) == (0, "d1", 1)
    assert err.startswith("pmi: warning: Reiter's df")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("pool", "absent.nc", "y ~ x"), "No such file"),
        (("pool", NHANES, "chl ~ bim"), "Did you mean 'bmi'"),
        (("test", NHANES, "chl ~ 1", "chl ~ bmi"), "swapped"),
        (("test", NHANES, "chl ~ bmi", "chl ~ 1", "--riv", "raw"), "does not apply"),
        (("impute", NHANES, "-o", NHANES), "is the input file"),
        (("impute", NHANES, "-o", "out.csv"), "netCDF"),
        (("impute", NHANES, "-o", "imp.nc"), "holds imputations already"),
        (("impute", NHANES, "-o", "absent/imp.nc"), "no folder"),
        (("impute", NHANES), "Missing option"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err


def test_version(run):
    assert run("--version") == (0, f"pmi {pmi.__version__}\n", "")


def test_diagnose_writes_a_report_and_its_status_is_the_verdict(run, tmp_path):
    imp = pmi.impute(regression_table(interaction=0.5), curves=False, rng=1)
    imp.save("imp.nc")
    status, out, _ = run("diagnose", "imp.nc", "y ~ x * z", "--draws", 80, "--json")
    assert (status, strict(out)) == (1, pmi.diagnose(imp, "y ~ x * z", draws=80).to_dict())
    status, out, _ = run("diagnose", NHANES, "chl ~ bmi", "--html", "report.html")
    assert status == 0
    assert "Not checked" in out
    assert "What was not checked" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run("diagnose", "imp.nc", "--html", "imp.nc")[0] == 2
    doubled = pmi.pool(imp, "y ~ x", variance="doubled").to_dict()
    assert strict(run("pool", "imp.nc", "y ~ x", "--variance", "doubled", "--json")[1]) == doubled


def test_the_list_of_commands_is_not_cut_short(run):
    assert "..." not in run("--help")[1].partition("Commands:")[2]


def test_where_leaves_cells_missing(run):
    table = complete_table()[["x", "y"]].assign(asked=lambda d: d.index >= 5)
    table.assign(y=table.y.mask(table.index.isin([0, 1, 9]))).to_csv("t.csv", index=False)
    assert run("impute", "t.csv", "-o", "imp.nc", "-m", 2, "--where", "y=asked")[0] == 0
    assert pmi.load("imp.nc")[0].y.isna().sum() == 2


def test_curves_are_switched_off_and_predictors_named_by_options(run):
    regression_table(interaction=1).to_csv("t.csv", index=False)
    assert "Learnt: y ~ x:z" in run("impute", "t.csv", "-o", "a.nc", "-m", 2)[1]
    assert "Learnt" not in run("impute", "t.csv", "-o", "b.nc", "-m", 2, "--no-curves")[1]
    out = run("impute", "t.csv", "-o", "c.nc", "-m", 2, "--predictors", "y=x")[1]
    assert "Only 'x' may predict 'y'" in " ".join(out.split())


def test_a_table_s_logic_is_given_by_options(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(size=(120, 3)), columns=["a", "crp", "amount"])
    table = table.assign(arm=["p", "q"] * 60, asked=rng.random(120) < 0.6)
    table.loc[~table.asked | (table.index < 10), "amount"] = np.nan
    table.assign(crp=table.crp.mask(table.crp < 0.4)).to_csv("logic.csv", index=False)
    options = ("--derived", "both=a + crp", "--applies", "amount=asked", "--otherwise", "amount=0")
    options += ("--censored", "crp=0:0.4", "--by", "arm", "--no-detect", "-m", 2, "--seed", 1)
    assert run("impute", "logic.csv", "-o", "logic.nc", *options)[0] == 0
    frame = pmi.load("logic.nc")[0]
    np.testing.assert_allclose(frame.both, frame.a + frame.crp)
    assert ((frame.amount > 0) == table.asked).all()
    assert ((frame.crp <= 0.4) == (table.crp < 0.4)).all()
    status, _, error = run("impute", "logic.csv", "-o", "other.nc", "--censored", "crp=0.4")
    assert status != 0
    assert "COLUMN=LOW:HIGH" in error
