"""Reference-based imputation, on the antidepressant trial and against its formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmi
from pmi.imputers import ReferenceBased
from pmi.imputers._factors._reference_based import after_event
from tests.support import joint_model

VISITS = ["change4", "change5", "change6", "change7"]
FORMULA, TERM = "change7 ~ therapy + basval", "therapy[T.PLACEBO]"
# Placebo less drug, by conditional means under one REML covariance. That of jump is in the vignette
# of R's rbmi, with a jackknife standard error of 0.858, and one of 1.12 by Rubin's rules.
CONDITIONAL_MEANS = {
    "mar": 2.802,
    "jump": 2.126,
    "copy": 2.371,
    "increments": 2.449,
    "last-mean": 2.514,
}


def trial():
    return pmi.datasets.load("antidepressant").drop(columns=["patient", "gender"])


def model(**options):
    return ReferenceBased(VISITS, **{"arm": "therapy", "reference": "PLACEBO"} | options)


@pytest.mark.parametrize("strategy", CONDITIONAL_MEANS)
def test_the_trials_estimates(strategy):
    pooled = pmi.pool(pmi.impute(trial(), model=model(strategy=strategy), m=200, rng=1), FORMULA)
    error = np.sqrt(pooled.between[1, 1] / pooled.m)
    assert abs(pooled.summary().estimate[TERM] - CONDITIONAL_MEANS[strategy]) < 3 * error


def test_both_variances_and_the_diagnosis():
    imp = pmi.impute(trial(), model=model(), m=200, rng=1)
    anchored, frequentist = (
        pmi.pool(imp, FORMULA, variance=name) for name in ("information-anchored", "frequentist")
    )
    assert anchored.summary().std_error[TERM] == pytest.approx(1.12, abs=0.025)
    assert frequentist.summary().std_error[TERM] == pytest.approx(0.858, abs=0.05)
    assert "this variance is information-anchored" in " ".join(anchored.notes)
    found = pmi.diagnose(imp, FORMULA)
    assert found.status == "pass"
    assert found.variance.ratio[TERM] > 1.5


def test_the_covariance_after_a_jump_is_that_of_carpenter_roger_and_kenward():
    a, r = stats.wishart(6, np.eye(4), seed=0).rvs(2)
    means = np.zeros((1, 4))
    found = after_event("jump", 2, (means, a), (means, r))[1]
    slopes = r[2:, :2] @ np.linalg.inv(r[:2, :2])
    later = r[2:, 2:] - slopes @ (r[:2, :2] - a[:2, :2]) @ slopes.T
    expected = np.block([[a[:2, :2], (slopes @ a[:2, :2]).T], [slopes @ a[:2, :2], later]])
    np.testing.assert_allclose(found, expected)


def test_each_row_follows_its_own_strategy_from_its_own_event():
    """The visits are independent here, and the arms are far apart, so a draw shows its mean."""
    rng, arms = np.random.default_rng(0), np.repeat(["drug", "placebo"], 100)
    means = np.where(arms[:, None] == "drug", [100, 200, 300, 400], [10, 20, 30, 40])
    table = pd.DataFrame(rng.normal(means), columns=VISITS).assign(therapy=arms)
    table = table.assign(how=pd.Series(dtype=object), event=pd.Series(dtype=object))
    table.loc[:4, ["how", "event"]] = [[how, "change6"] for how in CONDITIONAL_MEANS]
    table.loc[:4, ["change6", "change7"]] = np.nan
    table.loc[2, "change4"] = np.nan  # A gap before the event.
    table.loc[5, ["change6", "change7", "how", "event"]] = [30.0, np.nan, "jump", "change6"]
    table.loc[6, "change7"] = np.nan  # No event.
    options = {"reference": "placebo", "strategy": "how", "event": "event", "covariance": "by-arm"}
    imp = pmi.impute(table, model=model(**options), m=5, rng=1)
    drawn = pd.concat(imp)[VISITS].groupby(level=0).mean()
    np.testing.assert_allclose(
        drawn.change7[[0, 1, 3, 4, 5, 6]], [400, 40, 220, 200, 40, 400], atol=3
    )
    assert drawn.change4[2] == pytest.approx(100, abs=3)
    assert imp[0].event.isna().sum() == table.event.isna().sum()
    assert "Left out of the fit: 1 outcome" in " ".join(repr(imp).split())
    assert imp.tree["posterior"]["group1_sd"].mean(["chain", "draw"]).max() < 1.3


def test_new_rows_of_one_arm_and_an_incomplete_covariate_after_saving(tmp_path):
    table = trial().assign(basval=lambda d: d.basval.mask(d.index % 20 == 0))
    imp = pmi.impute(table, model=model(covariance="by-arm"), m=3, rng=1)
    imp.save(tmp_path / "imp.nc")
    new = table[table.therapy == "DRUG"]
    live, loaded = (pmi.impute_new(i, new, rng=1)[2] for i in (imp, pmi.load(tmp_path / "imp.nc")))
    pd.testing.assert_frame_equal(live, loaded, check_exact=True)
    assert not live.isna().any(axis=None)


def test_how_the_arm_and_a_covariate_are_given_does_not_change_the_estimate():
    table = trial()
    table.insert(0, "drug", 1 * (table.therapy == "DRUG"))
    table["basval"] += 8 * table.drug  # An imbalance, which would show in a wrong centring.
    lacking = table.assign(basval=table.basval.mask(table.index == 0))
    pooled = [
        pmi.pool(pmi.impute(t, model=model(), m=100, rng=1), FORMULA) for t in (table, lacking)
    ]
    error = np.sqrt(sum(one.between[1, 1] / one.m for one in pooled))
    assert abs(pooled[0].estimate[1] - pooled[1].estimate[1]) < 3 * error
    assert "another coding of the arms: 'drug'" in joint_model(table, model()).description
    doses = trial().assign(therapy=np.resize([0, 10, 20], len(table)))
    assert len(joint_model(doses, model(reference=0)).coords["predictor"]) == 3


def test_the_pymc_model_is_the_normal_one():
    assert {"mean", "sd", "corr"} <= set(model().build(trial()).named_vars)
    assert joint_model(trial(), model()).plan.declared.departing == VISITS


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"strategy": "jmp"}, "strategy must be one of"),
        ({}, {"reference": "placebo"}, "'DRUG', 'PLACEBO'"),
        ({}, {"arm": "terapy"}, "Did you mean 'therapy'"),
        ({}, {"covariance": "each"}, "by-arm"),
        ({"therapy": lambda d: d.therapy.mask(d.index == 3)}, {}, "Give each its arm"),
        ({"pill": lambda d: d.therapy.astype(str) + (d.index % 2).astype(str)}, {}, "determine"),
        ({"how": "jumps"}, {"strategy": "how"}, "gives no strategy"),
        ({"at": "week 2"}, {"event": "at"}, "names no visit"),
        ({"at": "change4"}, {"event": "at", "strategy": "last-mean"}, "no mean to carry"),
        (
            {"sex": lambda d: d.therapy.sample(frac=0.9, random_state=0)},
            {},
            "make its missing cells",
        ),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(trial().assign(**change), model=model(**options))
