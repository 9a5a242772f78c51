"""Every number that R's mitml gives on imputations made by mice; see fixtures/README.md."""

import json
import math

import pytest

import pmi
from pmi.inference import _binding
from pmi.inference._comparison import Comparison, stacking_gap
from pmi.rules import _stacked
from tests.support import FIXTURES, MITML_OPTIONS

CASES = json.loads((FIXTURES / "answers.json").read_text())
OPTIONS = {
    "d1_large_sample": {"method": "d1", "dfcom": math.inf},
    "d1_reiter": {"method": "d1"},
    **MITML_OPTIONS,
}
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case["full"])


def close(value):
    return pytest.approx(value, rel=1e-6, abs=0)


def read(case):
    return pmi.read_imputations(FIXTURES / case["file"])


@each_case
def test_pooled_table(case):
    pooled = pmi.pool(read(case), case["full"], family=case["family"])
    table = pooled.summary()
    assert (pooled.m, pooled.dfcom) == (case["m"], case["dfcom"])
    as_in_r = [name.replace("[T.", "").replace("]", "") for name in table.index]
    assert as_in_r == [row["term"].strip("()") for row in case["pooled"]]
    for column in ("estimate", "std_error", "df", "pvalue", "riv", "fmi"):
        assert list(table[column]) == close([row[column] for row in case["pooled"]])


@pytest.mark.parametrize(("case", "name"), [(c, name) for c in CASES for name in c["tests"]])
def test_d1_to_d4(case, name):
    result = pmi.nested_test(
        read(case), case["full"], case["null"], family=case["family"], **OPTIONS[name]
    )
    for field, expected in case["tests"][name].items():
        assert getattr(result, field) == close(expected), field


@each_case
def test_smi(case):
    imp, family = read(case), case["family"]
    result = pmi.nested_test(imp, case["full"], case["null"], family=family, method="smi")
    assert result.statistic == close(case["smi"]["statistic"])
    comparison = Comparison(*(_binding.bind(imp, case[role], family) for role in ("full", "null")))
    contrasts = _stacked.contrasts(comparison.device("lr"), "jackknife", imp.m)
    assert list(contrasts) == close(case["smi"]["jackknife"])


@each_case
def test_stacked_fit_of_the_full_model(case):
    model, m = _binding.bind(read(case), case["full"], case["family"]), case["m"]
    expected = case["full_model"]
    assert len(model.names) == expected["parameters"]
    assert -2 * model.fit(model.everything).log_likelihood == close(expected["deviance"])
    assert (m + 1) / (m - 1) * stacking_gap(model) == close(expected["trace_correction"])
