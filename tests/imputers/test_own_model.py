"""`impute` with a function that builds a PyMC model."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmi
from pmi.cli._main import main
from pmi.imputers._own_model import _compiling
from tests.imputers.own_models import imputed, live_of, regression, regression_table

TABLE = regression_table()
X, Y = TABLE.x.to_numpy(), TABLE.y.to_numpy()
SHORT = {"m": 4, "chains": 2, "max_sweeps": 100}
unconverged = pytest.mark.filterwarnings("ignore:The chains did not converge")


def assert_students_law(imp):
    table = imp.original
    design, gone = np.column_stack([np.ones(len(table)), table.x]), table.y.isna().to_numpy()
    fit, squares = np.linalg.lstsq(design[~gone], table.y[~gone])[:2]
    row, df = design[gone][0], (~gone).sum() - 2
    leverage = row @ np.linalg.solve(design[~gone].T @ design[~gone], row)
    law = stats.t(df, row @ fit, np.sqrt(squares[0] / df * (1 + leverage)))
    assert stats.kstest(imputed(imp, "y")[:, 0], law.cdf).pvalue > 0.001
    sd = imp.tree["posterior"]["sd"].to_numpy().ravel()[::8]
    assert stats.kstest(squares / sd**2, stats.chi2(df).cdf).pvalue > 0.001


def test_imputations_follow_the_exact_law_and_other_tables_reuse_the_code(tmp_path):
    imp = pmi.impute(TABLE, model=regression, m=300, rng=1)
    assert_students_law(imp)
    assert imp.provenance["convergence"]["converged"]
    imp.save(tmp_path / "imp.nc")
    posterior = pmi.load(tmp_path / "imp.nc").tree["posterior"]
    assert set(posterior.data_vars) == {"coef", "log_sd", "sd"}
    assert list(posterior["term"]) == ["intercept", "x"]
    model, draw = live_of(imp)
    expected = stats.norm.logpdf(Y, draw["coef"][0] + draw["coef"][1] * X, draw["sd"])
    np.testing.assert_allclose(model.log_likelihood(draw), np.nan_to_num(expected))

    compiled = set(_compiling._cache)
    assert compiled
    assert_students_law(pmi.impute(10 * regression_table(45, 1), model=regression, m=300, rng=2))
    assert set(_compiling._cache) == compiled


def test_the_diagnostics_run_on_it_while_it_is_live(tmp_path):
    table = regression_table(150)
    imp = pmi.impute(table, model=regression, rng=1)
    found = pmi.diagnose(imp, "y ~ x", draws=160)
    assert set(found.not_checked) <= {"terms", "parameter draws"}
    assert "declares no terms" in found.not_checked["terms"]
    assert not found.summary().status.isin(["warn", "fail"]).any()
    imp.save(tmp_path / "imp.nc")
    assert (
        "is code" in pmi.diagnose(pmi.load(tmp_path / "imp.nc"), "y ~ x").not_checked["replicated"]
    )
    declared = pmi.impute(table, model=pmi.imputers.Custom(regression, terms=["x"]), m=2, rng=1)
    with pytest.warns(pmi.PmiWarning, match="no I.x .. 2.*in a model of your own"):
        pmi.pool(declared, "y ~ x + I(x**2)")


@unconverged
def test_seeds_cores_and_cells_left_missing():
    table = TABLE.assign(other=TABLE.y, day=pd.date_range("2020", periods=60))
    options = {"model": regression, "exclude": "other", "where": {"y": table.x > 0}, **SHORT}
    first = pmi.impute(table, rng=1, **options)
    assert first.to_long().equals(pmi.impute(table, rng=1, cores=2, **options).to_long())
    assert not first.to_long().equals(pmi.impute(table, rng=2, **options).to_long())
    assert first[0].y.isna().equals(table.y.isna() & (table.x <= 0))
    assert first[0].other.equals(table.other)
    assert "NOT converged" in str(first)


@unconverged
def test_discrete_predictors_follow_their_exact_posterior():
    """Three levels with an unknown offset, which is integrated out on a grid; and a count."""
    rng = np.random.default_rng(3)
    codes, effects, p = rng.integers(3, size=20), np.array([0.0, 1.0, 2.0]), [0.2, 0.3, 0.5]
    y, count = effects[codes] + rng.normal(size=20), rng.poisson(4, 20).astype(float)
    table = pd.DataFrame({"g": pd.Categorical.from_codes(codes, list("cab")), "y": y})
    table = table.assign(count=pd.array(count, "Int64"), w=count + 2 * rng.normal(size=20))
    table.loc[:7, "g"], table.loc[0, "count"] = np.nan, pd.NA

    def function(table):
        with pm.Model() as model:
            g = pm.Categorical("g", p, observed=pmi.imputers.as_numbers(table.g))
            pm.Normal("y", pm.Normal("offset") + pm.math.as_tensor(effects)[g], observed=table.y)
            c = pm.Poisson("count", 4, observed=pmi.imputers.as_numbers(table["count"]))
            pm.Normal("w", c, 2, observed=table.w)
        return model

    imp = pmi.impute(table, model=function, m=600, rng=1, chains=2, max_sweeps=2000)
    assert imp[0].dtypes.equals(table.dtypes)
    assert imp.provenance["convergence"]["sampler"] == "nuts and Metropolis"
    grid = np.linspace(-3, 3, 601)
    joint = p * stats.norm.pdf(y[:, None], grid[:, None, None] + effects)
    known = joint[:, np.arange(8, 20), codes[8:]]
    weights = stats.norm.pdf(grid) * joint[:, :8].sum(axis=2).prod(axis=1) * known.prod(axis=1)
    chances = np.average(joint / joint.sum(axis=2, keepdims=True), 0, weights)[:8]
    found = (imputed(imp, "g")[..., None] == np.array(list("cab"))).mean(axis=0)
    assert np.abs(found - chances).max() < 4 * np.sqrt(0.25 / 600)
    values = np.arange(40)
    law = special.softmax(
        stats.poisson.logpmf(values, 4) + stats.norm.logpdf(table.w[0], values, 2)
    )
    mean, counts = law @ values, imputed(imp, "count").astype(float)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(law @ (values - mean) ** 2 / 300)
    offset = imp.tree["posterior"]["offset"]
    assert abs(offset.mean() - np.average(grid, weights=weights)) < 4 * offset.std() / np.sqrt(400)


@unconverged
def test_a_transform_that_cuts_the_support_is_respected():
    def function(table):
        with pm.Model() as model:
            below = pm.distributions.transforms.Interval(lower=None, upper=1)
            pm.Normal("y", pm.Normal("mean"), 5, observed=table.y, transform=below)
        return model

    assert imputed(pmi.impute(TABLE, model=function, rng=1, **SHORT), "y").max() < 1


@unconverged
def test_a_run_of_gaps_in_a_series_can_start():
    """A gap between two others starts at their mean, where its gradient is exactly 0."""

    def function(table):
        with pm.Model() as model:
            y = pm.Flat("y", observed=table.y)
            pm.Potential("walk", -0.5 * ((y[1:] - y[:-1]) ** 2).sum())
        return model

    table = pd.DataFrame({"y": [-0.5, np.nan, np.nan, np.nan, 1.5]})
    imp = pmi.impute(table, model=function, m=200, rng=1)
    assert stats.kstest(imputed(imp, "y")[:, 1], stats.norm(0.5, 1).cdf).pvalue > 0.001


def model_of(fill):
    def function(table):
        with pm.Model() as model:
            fill(table)
        return model

    return function


LEVELS = TABLE.assign(y=pd.cut(Y, [-99, 0, 2, 99], labels=["low", "mid", "high"]))


def raw_codes_as_index(table):
    pm.Categorical("y", np.ones(3) / 3, observed=pmi.imputers.as_numbers(table.y))
    pm.Normal("x", pm.Normal("effect", shape=3)[table.y.cat.codes.to_numpy()], observed=table.x)


def raw_column_as_predictor(table):
    pm.Normal("y", pm.Normal("mean"), observed=table.y)
    pm.Normal("x", pm.Normal("slope") * table.y.to_numpy(), observed=table.x)


@pytest.mark.parametrize(
    ("table", "function", "message"),
    [
        (TABLE, lambda table: table["z"], r"line \d+ of .*test_own_model.py, with KeyError: 'z'"),
        (TABLE, lambda: None, "TypeError"),
        (TABLE, lambda table: None, "returned a NoneType"),
        (TABLE, lambda table: regression(table[::-1]), "another order"),
        (TABLE, lambda table: regression(2 * table), "another scale"),
        (TABLE, lambda table: regression(table.dropna()), "No variable accounts"),
        (TABLE.assign(z=Y), regression, "No variable accounts.*'z'"),
        (TABLE, model_of(lambda t: pm.Poisson("y", 3, observed=t.y)), "differs"),
        (TABLE, model_of(raw_column_as_predictor), "'x'.* not finite"),
        (TABLE, model_of(lambda t: pm.Gamma("y", pm.HalfNormal("a"), 1, observed=t.y)), "support"),
        (LEVELS, model_of(raw_codes_as_index), "pandas' code"),
        (
            LEVELS,
            model_of(lambda t: pm.Categorical("y", np.ones(3) / 3, observed=t.y.cat.codes)),
            "pandas' code",
        ),
    ],
)
def test_mistakes_in_a_model_get_one_message(table, function, message):
    with pytest.raises(pmi.PmiError, match=message) as caught:
        pmi.impute(table, model=function, rng=1)
    assert "\n" not in str(caught.value)


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(pmi.PmiError, match="do not apply"):
        pmi.impute(TABLE, model=regression, analysis="y ~ x")
    with pytest.raises(pmi.PmiError, match="a function that builds"):
        pmi.impute(TABLE, model=pm.Model())
    with pytest.raises(pmi.PmiError, match="target_accept"):
        pmi.imputers.Custom(regression, target_accept=95)


def test_the_command_runs_a_model_file(tmp_path, monkeypatch, capsys):
    def run(source, model="mine.py", *options):
        (tmp_path / "mine.py").write_text(source)
        with pytest.raises(SystemExit) as stop:
            main(["impute", "data.csv", "-o", "imp.nc", "--seed", "1", "--model", model, *options])
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    source = "from tests.imputers.own_models import regression\nprint('hello')"
    status, output, _ = run(source, "mine.py:regression", "--json")
    assert (status, json.loads(output)["imputer"]["function"]) == (0, "regression")
    assert pmi.load("imp.nc").m == 20
    for arguments, message in [
        ([source], "defines no 'model'"),
        (["def model(table:"], "SyntaxError"),
        (["def model(table):\n    return 1 / 0"], "line 2 of mine.py"),
        (["model = 3"], "not a int"),
        (["", "absent.py"], "Cannot read"),
        (["", "mine.py", "--ridge", "1"], "do not apply"),
    ]:
        status, output, errors = run(*arguments)
        assert (status, output) == (2, "")
        assert message in " ".join(errors.split())
