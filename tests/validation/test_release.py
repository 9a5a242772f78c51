import pandas as pd
import pytest

import pmi
from tests.support import FIXTURES, regression_table


@pytest.fixture(scope="module")
def imp():
    return pmi.impute(regression_table(), rng=1)


def failed(found):
    return set(found.summary().query("status == 'fail'").check)


def test_a_sound_file_passes(imp, tmp_path):
    imp.save(tmp_path / "imp.nc")
    imp.original.to_csv(tmp_path / "data.csv", index=False)
    found = pmi.check_release(
        tmp_path / "imp.nc", original=tmp_path / "data.csv", bounds={"y": (-9, 9)}
    )
    assert (found.status, found.summary().check.nunique()) == ("pass", 8)


def test_a_file_from_mice_cannot_show_its_convergence():
    found = pmi.check_release(FIXTURES / "nhanes2.csv")
    assert (found.status, list(found.not_checked)) == ("warn", ["convergence"])


@pytest.mark.filterwarnings("ignore::pmi.PmiWarning")
def test_each_fault_fails_its_own_check(imp):
    long = imp.to_long()
    third, lost = long[".imp"] == 3, pd.Series(list(imp.missing.y) * 21)
    faults = {
        "observed cells": long.assign(x=long.x + (long.index == 1000)),
        "holes": long.assign(y=long.y.mask(third & lost)),
        "variation": long.assign(y=long.y.mask(third, long.y.shift(400))),
        "values": long.assign(y=long.y.mask(third & lost, float("inf"))),
        "imputations": long[long[".imp"] < 4],
    }
    for check, table in faults.items():
        assert failed(pmi.check_release(table)) == {check}
    rounded = long.assign(x=long.x.mask(long[".imp"] > 0, long.x.round(1)))
    assert failed(pmi.check_release(rounded)) == {"observed cells"}
    assert failed(pmi.check_release(imp, bounds={"y": (0, None)})) == {"bounds"}
    assert failed(pmi.check_release(imp, original=imp.original * 2)) == {"observed cells"}
    assert "observed cells" in pmi.check_release(long[long[".imp"] > 0]).not_checked
