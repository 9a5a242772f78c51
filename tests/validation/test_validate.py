"""`validate`: its verdicts and its numbers. studies/validation.py has the rates."""

import dataclasses
import functools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

import pmi
from pmi.validation._built_in import BUILT_IN
from studies._outside_imputers import FAULTS, chained
from tests.support import FIXTURES, complete_table

QUICK = dataclasses.replace(BUILT_IN["linear"], candidates=[])


@pytest.fixture(scope="module")
def sound():
    return pmi.validate(chained, QUICK, replications=100, rng=1)


def test_a_correct_imputer_passes_and_every_measure_has_its_error(sound):
    sound.assert_passed()
    table = sound.summary()
    assert {"bias", "coverage", "width", "size", "power", "variance", "rank spread"} <= set(
        table.check
    )
    assert table.error.notna().all()
    assert len(sound.plot().axes) == 2
    pyplot.close("all")
    json.dumps(sound.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("name", "count", "message"),
    [
        ("no parameter draw", 100, "Draw the parameters anew"),
        ("no residual noise", 10, "too little noise"),
        ("noise 30% too small", 20, "too little noise"),
        ("a dropped predictor", 20, "'y' follow 'x'. The imputer leaves out that predictor"),
        ("one seed", 2, "one seed for all imputations"),
        ("rows out of order", 2, "rows are out of order"),
    ],
)
def test_a_planted_fault_fails_and_the_first_message_points_to_it(name, count, message):
    result = pmi.validate(FAULTS[name], QUICK, replications=count, rng=1)
    assert message in result.faults[0]
    with pytest.raises(AssertionError, match="FAIL"):
        result.assert_passed()


@pytest.mark.parametrize(
    ("imputer", "message"),
    [
        (lambda t, m, rng: [f.sample(frac=1) for f in chained(t, m, rng)], "out of order"),
        (lambda t, m, rng: [f.assign(z=f.z + 1) for f in chained(t, m, rng)], "alters observed"),
        (lambda t, m, rng: [f.assign(y=t.y) for f in chained(t, m, rng)], "'y' missing"),
        (lambda t, m, rng: chained(t, m - 1, rng), "did not return 10"),
        (lambda t, m, rng: t.fillna(0), "not a list"),
    ],
)
def test_broken_output(imputer, message):
    result = pmi.validate(imputer, QUICK, replications=2, rng=1)
    assert message in result.faults[0]
    assert sum(result.failures.values()) == 2


def test_failed_replications_are_counted_and_do_not_cover():
    def fragile(table, m, rng):
        return chained(table, m, rng) if rng.random() < 0.5 else 1 / 0

    result = pmi.validate(fragile, QUICK, replications=20, rng=1)
    (reason, count), table = *result.failures.items(), result.summary().set_index("check")
    assert "The imputer raised ZeroDivisionError" in reason
    assert (result.status, table.value["failures"]) == ("fail", count / 20)
    assert table.value["coverage"].max() <= 1 - count / 20


def test_the_measures_are_those_of_statsmodels_and_rubins_rules_on_the_same_tables():
    seen = []

    def deleting(table, rng):
        seen.append([table])
        return pmi.ampute(table, columns="y", rng=rng)

    def imputing(table, m, rng):
        seen[-1] += chained(table, m, rng)
        return seen[-1][1:]

    population = complete_table()[["x", "z", "y"]]
    scenario = pmi.Scenario(population, "y ~ x + z", missing=deleting, n=80)
    result = pmi.validate(imputing, scenario, replications=8, m=3, rng=1)
    fits = [[smf.ols("y ~ x + z", table).fit() for table in tables] for tables in seen[1:]]
    estimates, errors = (
        np.array([[getattr(f, a)["x"] for f in row] for row in fits]) for a in ("params", "bse")
    )
    total = (errors[:, 1:] ** 2).mean(axis=1) + 4 / 3 * estimates[:, 1:].var(axis=1, ddof=1)
    pooled, table = estimates[:, 1:].mean(axis=1), result.summary().set_index(["check", "target"])
    assert result.truth == pytest.approx(dict(smf.ols("y ~ x + z", population).fit().params))
    assert table.value["bias", "x"] == pytest.approx(
        (pooled - estimates[:, 0]).mean() / total.mean() ** 0.5
    )
    assert table.value["variance", "x"] == pytest.approx(total.mean() / pooled.var(ddof=1))
    assert 0 <= table.value["selection", ""] <= 1
    assert result.status == "inconclusive"
    assert not result.passed


def test_a_table_that_cannot_be_analysed_is_not_the_imputers_fault():
    table = complete_table()[["x", "y"]].assign(rare=np.arange(120) == 0).astype(float)
    scenario = pmi.Scenario(table, "y ~ x + rare", missing={"columns": "x", "by": "y"})
    result = pmi.validate(functools.partial(chained, drop="rare"), scenario, replications=8, rng=1)
    assert result.status == "inconclusive"
    assert (
        result.summary().set_index("check").value["unusable tables"]
        == sum(result.failures.values()) / 8
        > 0
    )


def test_one_seed_is_found_in_a_binary_column_too():
    def once(table, m, rng):
        return [table.fillna({"b": pd.Series(rng.integers(2, size=len(table)))})] * m

    scenario = pmi.Scenario(complete_table()[["y", "b"]], "y ~ b")
    assert "one seed" in pmi.validate(once, scenario, replications=2, rng=1).faults[0]


def test_ties_are_broken_at_random():
    def by_chance(table, m, rng):
        return [table.fillna({"b": pd.Series(rng.integers(2, size=len(table)))}) for _ in range(m)]

    def coins(rng):
        return pd.DataFrame({"y": rng.normal(size=500), "b": rng.integers(2, size=500)})

    scenario = pmi.Scenario(coins, "y ~ b", truth={"b": 0}, candidates=[])
    table = pmi.validate(by_chance, scenario, replications=20, rng=1).summary().set_index("check")
    assert abs(table.value["rank level"]) < 4 * table.error["rank level"]
    assert abs(table.value["rank spread"] - 1) < 4 * table.error["rank spread"]


def test_a_baseline_supplies_the_seeds_and_shows_what_got_worse(sound, tmp_path):
    sound.save(tmp_path / "baseline.json")
    assert pmi.Validation.load(tmp_path / "baseline.json").to_dict() == sound.to_dict()
    same = sound.compare(tmp_path / "baseline.json").summary().set_index("check")
    assert set(same.value["width / baseline"]) == {1}
    assert "fail" not in set(same.status)
    wider = functools.partial(chained, noise=1.1)
    result = pmi.validate(wider, QUICK, baseline=tmp_path / "baseline.json")
    assert any("width of 'x' is larger than the baseline's" in fault for fault in result.faults)
    with pytest.raises(pmi.PmiError, match="another 'seed'"):
        pmi.validate(chained, QUICK, rng=2, baseline=sound)


def test_a_baseline_of_format_version_1_opens_and_its_data_are_drawn_again():
    path = FIXTURES / "format-1-validation.json"
    saved = json.loads(path.read_text())
    assert pmi.Validation.load(path).summary().value[2] == pytest.approx(
        saved["checks"][2]["value"]
    )
    assert "Compared with the baseline" in repr(pmi.validate(chained, "linear", baseline=path))
    other = dataclasses.replace(QUICK, missing={"columns": ["x"]})
    with pytest.raises(pmi.PmiError, match="other data than in the baseline"):
        pmi.validate(chained, other, baseline=path)
    with pytest.raises(pmi.PmiError, match="no saved validation"):
        pmi.Validation.load(FIXTURES / "answers.json")


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    calls, path = [], tmp_path / "run.jsonl"

    def imputer(table, m, rng):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return chained(table, m, rng)

    with pytest.raises(KeyboardInterrupt):
        pmi.validate(imputer, QUICK, replications=6, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])  # The fourth was being written.
    resumed = pmi.validate(imputer, QUICK, replications=6, checkpoint=path)
    assert len(calls) == 5 + 1 + 3  # One is repeated, to see that the code is the same.
    assert (
        resumed.to_dict()
        == pmi.validate(imputer, QUICK, replications=6, rng=resumed.seed).to_dict()
    )

    def imputer(table, m, rng):
        return chained(table, m, rng, noise=2)

    with pytest.raises(pmi.PmiError, match="another imputer or scenario"):
        pmi.validate(imputer, QUICK, replications=6, checkpoint=path)
    path.write_text("my notes\n")
    with pytest.raises(pmi.PmiError, match="no checkpoint"):
        pmi.validate(imputer, QUICK, checkpoint=path)
    assert path.read_text() == "my notes\n"


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_built_in_scenario_has_its_stated_truth(name):
    scenario, rng = BUILT_IN[name], np.random.default_rng(0)
    tables = (pmi.Imputations.from_frames([scenario.data(rng)] * 2) for _ in range(25))
    fits = pd.DataFrame(
        pmi.pool(t, scenario.analysis, family=scenario.family).summary().estimate for t in tables
    )
    assert (abs(fits.mean() - pd.Series(scenario.truth)) < 4 * fits.sem()).all()


def test_pmis_imputers_and_model_functions_are_called_through_impute(capsys):
    options = {"chains": 2, "max_sweeps": 100, "convergence": "parameters"}
    result = pmi.validate(
        pmi.imputers.Normal(), QUICK, replications=2, rng=1, options=options, progress=True
    )
    assert (result.status, result.failures) == ("inconclusive", {})
    assert "Warned in 2 of 2: The chains did not converge" in " ".join(result.notes)
    failed = pmi.validate(lambda table: None, QUICK, replications=2, rng=1)
    assert "The model function returned a NoneType" in failed.faults[0]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((chained, "liner"), {}, "Did you mean 'linear'"),
        ((chained, complete_table()), {}, "give the analysis"),
        ((chained, complete_table()), {"analysis": "y ~ w"}, "'w'"),
        ((chained, "linear"), {"analysis": "y ~ x"}, "a scenario has its own"),
        ((chained, lambda rng: 1 / 0), {"analysis": "y ~ x"}, "ZeroDivisionError"),
        ((lambda a, b: None,), {}, r"must take \(table, m, rng\)"),
        (("normal",), {}, "must be one from"),
        ((None,), {"options": {"m": 3}}, "cannot hold 'm'"),
        ((chained,), {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.validate(*arguments, **options)


def test_checkpoints_of_format_version_1_resume(tmp_path):
    def hot_deck(table, m, rng):
        return [
            table.apply(lambda c: c.mask(c.isna(), rng.choice(c.dropna(), len(c))))
            for _ in range(m)
        ]

    def resumed(imputer, name):
        saved, path = (FIXTURES / name).read_text(), tmp_path / name
        path.write_text(saved)
        result = pmi.validate(imputer, "linear", replications=3, checkpoint=path)
        assert path.read_text().startswith(saved)
        assert path.read_text().count("\n") == 1 + result.replications == 4

    resumed(hot_deck, "format-1-checkpoint-function.jsonl")
    with pytest.warns(pmi.PmiWarning, match="another release of pmi.*describes both"):
        resumed(pmi.imputers.Normal(), "format-1-checkpoint.jsonl")
