"""Derived columns, skipped questions, censoring and groups, against what is known of each."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmi
from pmi.imputers._logic._rules import Rule
from pmi.imputers._plan._formula_terms import FormulaTerms
from tests.support import joint_model


def stacked(imp):
    return pd.concat(list(imp))


def slope(imp, formula, term):
    return pmi.pool(imp, formula).summary().loc[term]


@pytest.fixture(scope="module")
def scale():
    """Rating items with their total, in clusters and arms."""
    rng, n = np.random.default_rng(1), 120
    trait = rng.normal(size=(n, 1))
    items = 1.0 + np.digitize(0.8 * trait + 0.6 * rng.normal(size=(n, 3)), [-1.5, -0.5, 0.5, 1.5])
    table = pd.DataFrame(items, columns=["q0", "q1", "q2"]).assign(total=items.sum(axis=1))
    table = table.mask(rng.random(table.shape) < 0.15)
    return table.assign(y=rng.normal(trait[:, 0]), g=np.arange(n) // 6, arm=["a", "b"] * (n // 2))


@pytest.mark.parametrize(
    "options",
    [
        {"exclude": "g"},
        {"exclude": "g", "analysis": "y ~ total * arm"},
        {"exclude": "g", "by": "arm"},
        {"cluster": "g"},
    ],
    ids=lambda options: list(options)[-1],
)
def test_a_total_is_the_sum_of_its_items_also_in_new_rows_of_a_saved_model(
    scale, options, tmp_path
):
    imp = pmi.impute(scale, m=3, rng=1, chains=2, **options)
    imp.save(tmp_path / "scale.nc")
    new = pmi.impute_new(pmi.load(tmp_path / "scale.nc"), scale[:20], rng=1)
    for frames in (stacked(imp), stacked(new)):
        assert (frames.total == frames.q0 + frames.q1 + frames.q2).all()
        assert set(frames.q0) <= {1, 2, 3, 4, 5}


def test_a_known_sum_gives_its_parts_the_normal_conditional():
    """With a ~ N(0, 1) and b ~ N(0, 2²), a given the sum s is N(s / 5, 4 / 5)."""
    a, b = np.random.default_rng(0).normal(0, [1, 2], (1500, 2)).T
    table = pd.DataFrame({"a": a, "b": b, "s": a + b})
    table.loc[:299, ["a", "b"]] = table.loc[1499, "s"] = np.nan
    drawn = stacked(pmi.impute(table, m=8, chains=2, rng=1)).loc[range(300)]
    fit = stats.linregress(drawn.s, drawn.a)
    assert fit.slope == pytest.approx(0.2, abs=0.035)
    assert np.var(drawn.a - drawn.s / 5) == pytest.approx(0.8, abs=0.1)


def test_a_single_unknown_is_solved_for_and_a_missing_column_is_added():
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"m": rng.normal(1.7, 0.1, 80), "kg": rng.normal(75, 9, 80)})
    table = full.assign(bmi=full.kg / full.m**2, m=full.m.mask(full.index < 9))
    imp = pmi.impute(table, derived={"bmi": "kg / m^2", "heavy": "bmi >= 30"}, m=2, rng=1)
    np.testing.assert_allclose(imp[0].m, full.m, rtol=1e-6)
    assert (imp[1].heavy == (table.bmi >= 30)).all()


def test_a_square_leaves_the_sign_to_the_other_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    table = pd.DataFrame({"x": x, "square": x**2, "y": rng.normal(x)})
    table.loc[:99, "x"] = np.nan
    drawn = stacked(pmi.impute(table, m=8, chains=2, rng=1)).loc[range(100)]
    np.testing.assert_allclose(drawn.x**2, drawn.square, rtol=1e-5)
    chances = 1 / (1 + np.exp(-2 * np.sqrt(drawn.square) * drawn.y.abs()))
    assert (drawn.x * drawn.y > 0).mean() == pytest.approx(chances.mean(), abs=0.05)


def test_a_function_serves_as_an_expression_but_is_not_saved(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("abc"))
    table.loc[:9, "a"] = np.nan
    imp = pmi.impute(table, derived={"top": lambda t: np.maximum(t.a, t.b)}, m=2, rng=1)
    assert (imp[0].top == imp[0][["a", "b"]].max(axis=1)).all()
    imp.save(tmp_path / "top.nc")
    loaded = pmi.load(tmp_path / "top.nc")
    pd.testing.assert_frame_equal(loaded[1], imp[1])
    with pytest.raises(pmi.PmiError, match="function"):
        pmi.impute_new(loaded, table[:5])


@pytest.mark.parametrize("text", ["open(a)", "__import__('os').getcwd() + a", "a.tofile('x')"])
def test_a_saved_expression_cannot_call_anything_else(text):
    with pytest.raises(pmi.PmiError):
        Rule(column="d", sources=("a",), text=text).value({"a": np.ones(3)})
    sample = pd.DataFrame({"a": [1.0, 2.0, 4.0]})
    terms = dataclasses.replace(FormulaTerms.fitted("a", sample), text=f"I({text})")
    with pytest.raises(pmi.PmiError):
        terms.matrix(sample)


def test_a_model_is_fitted_where_its_column_applies():
    rng = np.random.default_rng(0)
    owns, x = rng.random(1000) < 0.3, rng.normal(size=1000)
    profit = np.where(owns, rng.normal(5 + 5 * x, 4), 0)
    table = pd.DataFrame({"owns": owns, "x": x, "profit": profit})
    table.loc[owns & (rng.random(1000) < 0.4), "profit"] = np.nan
    imp = pmi.impute(table, applies={"profit": "owns"}, rng=1)
    owners = pmi.Imputations.from_frames([frame[owns] for frame in imp], table[owns])
    found, seen = slope(owners, "profit ~ x", "x"), table[owns].dropna()
    assert found.estimate == pytest.approx(np.polyfit(seen.x, seen.profit, 1)[0], abs=0.2)
    assert found.ci_low < 5 < found.ci_high


@pytest.fixture(scope="module")
def smoking():
    rng, n = np.random.default_rng(1), 200
    smokes = rng.random(n) < 0.4
    table = pd.DataFrame(
        {
            "age": rng.normal(50, 8, n),
            "smoker": np.where(smokes, "yes", "no"),
            "cigs": np.where(smokes, 1 + rng.poisson(14, n), np.nan),
        }
    )
    return table.mask(rng.random(table.shape) < [0, 0.2, 0.2])


@pytest.mark.parametrize("otherwise", [None, 0])
def test_a_question_follows_its_imputed_gate(smoking, otherwise):
    imp = pmi.impute(smoking, applies={"cigs": ("smoker == 'yes'", otherwise)}, m=6, rng=1)
    frames = stacked(imp)
    asked = frames.smoker == "yes"
    assert (frames.cigs[asked] > 0).all()
    assert frames.cigs[~asked].isna().all() if otherwise is None else not frames.cigs[~asked].any()
    assert len({(frame.smoker == "yes").sum() for frame in imp}) > 1


def test_a_level_without_values_is_imputed_as_the_others_and_gets_both_readings(smoking):
    with pytest.warns(pmi.PmiWarning, match="not measured there.*applies={'cigs': \"smoker !="):
        frames = stacked(pmi.impute(smoking, m=10, rng=1))
    means = frames.groupby("smoker").cigs.agg(["mean", "std"])
    np.testing.assert_allclose(means.loc["no"], means.loc["yes"], atol=0.8)


def test_where_is_silent_on_cells_that_it_leaves_alone_but_not_on_a_constant(smoking):
    table = smoking.dropna(subset="smoker")
    smokes = table.smoker == "yes"
    frame = pmi.impute(table, where={"cigs": smokes}, m=2, rng=1)[0]
    assert frame.cigs.isna().equals(~smokes)
    with pytest.warns(pmi.PmiWarning, match="applies="):
        pmi.impute(table.assign(cigs=table.cigs.where(smokes, 0)), where={"cigs": smokes}, m=2)


def test_a_detection_limit_agrees_with_tobit_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    logged = rng.normal(x / 2)
    is_below = logged < -0.4
    table = pd.DataFrame({"x": x, "crp": np.where(is_below, np.nan, np.exp(logged))})
    imp = pmi.impute(table, censored={"crp": (0, np.exp(-0.4))}, rng=1)
    drawn = stacked(imp).crp.loc[np.flatnonzero(is_below)]
    assert drawn.between(0, np.exp(-0.4), inclusive="right").all()

    def deviance(p):
        law = stats.norm(p[0] + p[1] * x, np.exp(p[2]))
        return -np.where(is_below, law.logcdf(-0.4), law.logpdf(logged)).sum()

    found = pmi.pool(imp, "log(crp) ~ x").summary()
    assert (
        abs(found.estimate - optimize.minimize(deviance, [0, 0, 0]).x[:2]) < found.std_error / 2
    ).all()


def test_a_column_that_is_only_known_by_brackets_stays_in_them():
    rng = np.random.default_rng(0)
    x, edges = rng.normal(size=200), np.array([0, 0.5, 1, 2, 4, np.inf])
    bracket = np.searchsorted(edges, rng.lognormal(x / 2))
    table = pd.DataFrame({"x": x, "pay": np.nan, "low": edges[bracket - 1], "high": edges[bracket]})
    imp = pmi.impute(table, censored={"pay": ("low", "high")}, m=10, chains=2, rng=1)
    frames, found = stacked(imp), slope(imp, "log(pay) ~ x", "x")
    assert frames.pay.between(frames.low, frames.high).all()
    assert found.ci_low < 0.5 < found.ci_high


def test_groups_get_slopes_of_their_own_and_the_term_check_knows_it():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=400), np.arange(400) % 2
    table = pd.DataFrame({"x": x, "arm": arm, "y": rng.normal(x * (2 * arm - 1), 0.5)})
    table.loc[:199, "y"] = np.nan
    # A warning that the imputer lacks the interaction would be an error here.
    found = slope(pmi.impute(table, by="arm", rng=1), "y ~ x * arm", "x:arm")
    assert found.estimate == pytest.approx(2, abs=3 * found.std_error)
    assert found.std_error < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": "age + 1"}, "must be a dict by column"),
        ({"derived": {"d": "height + 1"}}, "height"),
        ({"derived": {"cigs": "age + 1"}}, "does not hold .* Correct derived="),
        ({"derived": {"d": "age - mean(age)"}}, "row's own columns|mean"),
        ({"derived": {"d": lambda t: t.age - t.age.mean()}}, "from that row alone"),
        ({"applies": {"cigs": "age"}}, "true or false"),
        ({"applies": {"cigs": "age > 500"}}, "applies in no row"),
        ({"applies": {"cigs": ("age > 50", "none")}}, "column's own type"),
        ({"applies": {"cigs": "smoker == 'yes'", "smoker": "cigs > 0"}}, "in a circle"),
        ({"censored": {"cigs": 5}}, "a pair"),
        ({"censored": {"cigs": (5, 1)}}, "is empty"),
        ({"censored": {"smoker": (0, 1)}}, "not numeric"),
        ({"by": "smoker"}, "needs every row's group"),
        ({"by": "age"}, "too many for by="),
    ],
)
def test_bad_logic_is_refused_with_its_cause(smoking, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(smoking, **options)


def test_diagnose_passes_a_model_that_keeps_a_total(scale):
    imp = pmi.impute(scale, exclude="g", m=10, rng=1, chains=2)
    found = pmi.diagnose(imp, "y ~ total", draws=80, skip=["loo", "loo-pit"], rng=1).summary()
    assert found.query("check == 'relations'").status.tolist() == ["pass"]
    assert "fail" not in found.status.tolist()


@pytest.mark.parametrize("options", [{}, {"by": "arm"}], ids=["whole", "by"])
def test_a_few_new_rows_do_not_decide_what_values_a_column_has(options):
    rng, n = np.random.default_rng(1), 300
    table = pd.DataFrame({"z": rng.normal(size=n), "arm": ["a", "b"] * (n // 2)})
    table["weeks"] = rng.normal(38 + 2 * table.z, 2)
    table["x"] = rng.normal(table.z, 0.5)
    table = table.assign(early=1.0 * (table.weeks <= 36), square=table.x**2)
    table.loc[:29, ["weeks", "x"]] = np.nan
    derived = {"early": "weeks <= 36", "square": "x**2"}
    imp = pmi.impute(table, derived=derived, m=6, chains=2, rng=1, **options)
    new = pd.DataFrame({"z": -2.0, "arm": "a", "weeks": [np.nan, 40.3, 29.2], "x": [np.nan, 1, 3]})
    new = new.assign(early=[1.0, 0.0, 1.0], square=[4.0, 1.0, 9.0])
    drawn = stacked(pmi.impute_new(imp, new, rng=1)).loc[0]
    assert drawn.weeks.nunique() == 6
    assert drawn.weeks.max() <= 36
    np.testing.assert_allclose(drawn.x, -2)


def test_new_rows_whose_relation_the_fitted_model_cannot_keep_are_counted():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=list("abz"))
    table.loc[:19, ["a", "b"]] = np.nan
    imp = pmi.impute(table, derived={"total": "a + b"}, m=2, rng=1)
    with pytest.warns(pmi.PmiWarning, match="In 3 rows, 'total' is known but cannot inform"):
        pmi.impute_new(imp, table[:3].assign(total=1.0), rng=1)


@pytest.mark.parametrize(
    ("expression", "values", "statistic"),
    [
        ("a + b", lambda rng, n: rng.normal(size=n).clip(0), lambda a, b: 1.0 * (a * b == 0)),
        (
            "a * b",
            lambda rng, n: 1.0 + rng.negative_binomial(3, 0.3, n),
            lambda a, b: np.abs(np.log(a / b)),
        ),
    ],
    ids=["parts with many zeros", "whole factors"],
)
def test_the_step_keeps_an_exact_draw_exact(expression, values, statistic):
    rng, n, hidden = np.random.default_rng(1), 300, 4000
    table = pd.DataFrame({"z": rng.normal(size=n), "a": values(rng, n), "b": values(rng, n)})
    table["total"] = table.eval(expression)
    table.loc[:1, ["a", "b"]] = np.nan
    model = joint_model(table, derived={"total": expression}, detect=False, curves=False)
    states = model.start(rng)
    for _ in range(30):
        model.sweep(states, rng)
    draw, rows = model.parameters(states), table[2:].sample(hidden, replace=True, random_state=rng)
    completion, truth = model.for_rows(rows.reset_index(drop=True)).simulate(draw, rng)
    blanked = model.for_rows(truth.assign(a=np.nan, b=np.nan))
    states = blanked.state_at(draw, completion, rng)
    for _ in range(80):
        blanked.sweep(states, rng, parameters=False)
    cells = blanked.cells(blanked.complete(states, rng))
    assert np.mean(cells["a"] != truth.a) > 0.25
    changes = statistic(cells["a"], cells["b"]) - statistic(truth.a, truth.b)
    assert abs(changes.mean()) < 3.5 * changes.sem()


def test_redrawing_a_remainder_leaves_a_cluster_one_value():
    rng, g = np.random.default_rng(1), np.arange(300) // 10
    table = pd.DataFrame(100 * rng.dirichlet([1, 1, 1], 300), columns=list("abc"))
    table = table.assign(g=g, u=rng.normal(size=30)[g])
    table.loc[g < 5, "u"] = np.nan
    table.loc[::3, ["a", "b", "c"]] = np.nan
    for completed in pmi.impute(table, cluster="g", m=4, chains=2, rng=1):
        assert (completed.groupby("g").u.nunique() == 1).all()
        assert (completed[["a", "b", "c"]] >= 0).all(axis=None)
