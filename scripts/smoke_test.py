"""Use each dependency once through pmi, and check a value. `make check-lowest` runs this."""

import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import pmi

PACKAGES = Path(__file__).parents[1] / "tests/fixtures/packages"


def check_files(imp: pmi.Imputations) -> None:
    imp = imp.assign(note="<r>a</r>", day=pd.Timestamp("2020-03-01"))
    imp.save("imp.nc")
    pd.testing.assert_frame_equal(pmi.load("imp.nc")[1], imp[1])
    for suffix in ("csv", "parquet", "xlsx", "dta", "sav"):
        pmi.export(imp, f"long.{suffix}")
        found = pmi.read_imputations(f"long.{suffix}")[1]
        np.testing.assert_allclose(found.bmi, imp[1].bmi)
        assert found.hyp.tolist() == imp[1].hyp.tolist(), suffix
        assert (found.note[0], str(found.day[0])[:10]) == ("<r>a</r>", "2020-03-01"), suffix
    assert b"&lt;r&gt;a" in zipfile.ZipFile("long.xlsx").read("xl/sharedStrings.xml")
    for name in ("people.rds", "people.dta", "people.sav", "people.sas7bdat", "people.xpt"):
        assert pmi.read_table(PACKAGES / name, na=".a").height[0] == 1.72, name
    assert pmi.read_table(PACKAGES / "odd.rds", na=".a").sex[0] == "male"


def check_analyses(imp: pmi.Imputations) -> None:
    formula = "chl ~ age + scale(bmi) + I(bmi > 25 & hyp == 'no')"
    assert pmi.pool(imp, formula).summary().std_error.gt(0).all()
    assert 0 < pmi.nested_test(imp, formula, "chl ~ age", method="d4").pvalue < 1
    mean = pmi.pool(imp, lambda table: (table.bmi.mean(), table.bmi.sem() ** 2), n_jobs=2)
    np.testing.assert_allclose(mean.estimate, pmi.pool(imp, "bmi ~ 1").estimate)
    pmi.diagnose(imp, "chl ~ age + bmi", draws=80).to_html("report.html")
    assert "data:image" in Path("report.html").read_text("utf-8")


def check_own_model(table: pd.DataFrame) -> None:
    import pymc as pm

    def model(table: pd.DataFrame) -> pm.Model:
        with pm.Model() as built:
            pm.Normal("bmi", pm.Normal("mean", 25, 10), 4, observed=table.bmi)
        return built

    imp = pmi.impute(table[["bmi"]], model=model, m=10, rng=1, chains=2)
    assert abs(imp.tree["posterior"]["mean"].mean() - table.bmi.mean()) < 0.5


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmi.PmiWarning)
    nhanes = pmi.datasets.load("nhanes2")
    imputations = pmi.impute(nhanes, m=5, rng=1)
    check_files(imputations)
    check_analyses(imputations)
    check_own_model(nhanes)
    for arguments in (["--help"], ["demo"], ["pool", "imp.nc", "chl ~ bmi"]):
        subprocess.run([sys.executable, "-m", "pmi", *arguments], check=True, capture_output=True)
    print("The smoke test passed.")
