import numpy as np
import pandas as pd
import pytest

import pmi
from tests.support import FIXTURES, hot_deck

SCOPE = "y ~ a * b + c + d"


@pytest.fixture(scope="module")
def imp():
    """y depends on a:b and c, but on neither a nor b alone."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("abcd"))
    table["y"] = table.a * table.b + table.c + rng.normal(size=300)
    return hot_deck(table, ["c", "d"], m=6, share=0.1)


@pytest.mark.parametrize(
    "options",
    [{"by": "bic"}, {"by": "bic", "correction": "equating"}, {"by": "test", "alpha": 0.001}],
)
def test_marginality_holds_in_both_directions(imp, options):
    assert pmi.select(imp, SCOPE, **options).terms == ("a", "b", "c", "a:b")
    assert pmi.select(imp, SCOPE, direction="forward", **options).terms == ("c",)
    kept = pmi.select(imp, SCOPE, direction="forward", keep=["b", "a"], **options)
    assert set(kept.summary().term) == {"c", "a:b"}


def test_steps_report_what_compare_and_nested_test_give(imp):
    smaller = "y ~ a * b + c"
    criteria = pmi.compare(imp, [SCOPE, smaller], criterion="bic").summary().criterion
    chosen = pmi.select(imp, SCOPE, by="bic")
    assert chosen.summary().iloc[0].tolist() == ["drop", "d", pytest.approx(np.diff(criteria)[0])]
    assert pmi.pool(imp, chosen.analysis).terms == pmi.pool(imp, chosen.formula).terms
    step = pmi.select(imp, SCOPE, by="test", alpha=0.001, method="d1").summary().iloc[0]
    assert step.pvalue == pytest.approx(pmi.nested_test(imp, SCOPE, smaller, method="d1").pvalue)


def test_keeping_an_interaction_keeps_its_parts(imp):
    chosen = pmi.select(imp, "y ~ c + a * d + offset(b)", by="bic", keep="d:a")
    assert chosen.formula == "y ~ c + a + d + a:d + offset(b)"
    assert "(no rows)" in str(chosen)


def test_with_complete_data_the_path_is_that_of_rs_step():
    """step(lm(ozone ~ (solar + wind + temp)^2 + month)) on imputation 1."""
    frame = pmi.read_imputations(FIXTURES / "airquality.csv")[0]
    chosen = pmi.select(hot_deck(frame, []), "ozone ~ (solar + wind + temp)^2 + month")
    assert chosen.summary().term.tolist() == ["solar:temp"]
    assert chosen.summary().change.tolist() == pytest.approx([-0.5960516071], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0.1}, "alpha= applies to by='test'"),
        ({"by": "test", "correction": "mean"}, "correction= applies to"),
        ({"by": "test", "alpha": 5}, "alpha must lie between"),
        ({"keep": "c:d"}, "no term of the model"),
        ({"direction": "both"}, "not known"),
    ],
)
def test_bad_options(imp, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.select(imp, SCOPE, **options)
