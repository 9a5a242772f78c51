"""`delta=`, against the closed forms of a normal and of a probit model."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pmi

QUICK = {"m": 5, "rng": 1, "chains": 2, "max_sweeps": 100}
pytestmark = pytest.mark.filterwarnings("ignore:The chains did not converge")


def table(n=1500):
    """w follows y with a slope of 0.8. In a third of the rows both are missing."""
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=n), rng.choice(["a", "b"], n)
    y = rng.normal(x)
    found = pd.DataFrame({"x": x, "arm": arm, "y": y, "w": rng.normal(0.8 * y, 0.5)})
    found.loc[: n // 3, ["y", "w"]] = np.nan
    found.loc[n - 50 :, "w"] = np.nan
    return found.set_axis(found.index[::-1] * 2)


def change(given, delta, **options):
    """Return the mean over the imputations of the shifted less the unshifted."""
    plain, moved = (pmi.impute(given, delta=d, **QUICK, **options) for d in (None, delta))
    numeric = given.select_dtypes("number").columns
    return sum(a[numeric] - b[numeric] for a, b in zip(moved, plain, strict=True)) / plain.m, moved


@pytest.mark.parametrize(
    "options",
    [{}, {"model": pmi.imputers.Latent(copula=False)}, {"by": "arm"}, {"analysis": "w ~ y * x"}],
    ids=["normal", "latent", "groups", "analysis"],
)
def test_a_column_moves_by_delta_in_one_arm_and_another_follows(options):
    given = table()
    found, imp = change(given, {"y": "-2 * (arm == 'a')"}, **options)
    chosen = given.y.isna() & (given.arm == "a")
    np.testing.assert_allclose(found.y, -2.0 * chosen, atol=1e-12)
    assert found.w[chosen].mean() == pytest.approx(-1.6, abs=0.15)
    assert (found.w[~chosen] == 0).all()
    assert f"{chosen.sum()} cells of 'y' shifted" in " ".join(repr(imp).split())


def test_shifts_accumulate_and_a_derived_column_follows():
    given = table().assign(total=lambda d: d.y + d.w)
    found, _ = change(given, {"w": 1, "y": lambda d: 1 + 0 * d.x})
    assert found.w[given.y.isna()].mean() == pytest.approx(1.8, abs=0.1)
    np.testing.assert_allclose(found.total, found.y + found.w, atol=1e-9)


def test_clustered_rows_follow():
    given = table(600).assign(g=np.arange(600) % 40)
    found, _ = change(given, {"y": -2}, cluster="g")
    assert found.w[given.y.isna()].mean() == pytest.approx(-1.6, abs=0.25)


def test_whole_numbers_keep_their_grid_and_their_mean_shift_and_a_limit_is_reported():
    given = table()[["x", "y"]].assign(y=lambda d: (20 + 3 * d.y).round())
    found, imp = change(given, {"y": 0.4})
    assert (imp[0].y % 1 == 0).all()
    assert found.y[given.y.isna()].mean() == pytest.approx(0.4, abs=0.04)
    with pytest.warns(pmi.PmiWarning, match=r"move by only \d\d% of delta"):
        imp = pmi.impute(given, delta={"y": -20}, bounds={"y": (5, None)}, **QUICK)
    assert imp[0].y.min() == 5


def levels(shares, n=3000):
    rng = np.random.default_rng(0)
    values = pd.Categorical(rng.choice(list(shares), n, p=list(shares.values())), list(shares))
    return pd.DataFrame(
        {"x": rng.normal(size=n), "y": pd.Series(values).mask(np.arange(n) < n / 2)}
    )


def shares_drawn(imp):
    return pd.concat([one.y[imp.missing.y] for one in imp]).value_counts(normalize=True, sort=False)


@pytest.mark.parametrize("options", [{}, {"analysis": "y ~ x", "family": "ordinal"}])
def test_ordered_levels_move_on_the_probit_scale(options):
    given = levels({"low": 0.5, "mid": 0.3, "high": 0.2})
    given["y"] = given.y.cat.as_ordered()
    below = given.y.value_counts(normalize=True, sort=False).cumsum()[:2]
    found = shares_drawn(pmi.impute(given, delta={"y": 0.7}, **QUICK, **options)).cumsum()[:2]
    np.testing.assert_allclose(found, special.ndtr(special.ndtri(below) - 0.7), atol=0.025)


@pytest.mark.parametrize("model", [None, pmi.imputers.Categorical()])
def test_cells_that_leave_a_level_take_the_others_by_their_shares(model):
    given = levels({"a": 0.2, "b": 0.5, "c": 0.3}).assign(x=lambda d: d.x > 0)
    seen = given.y.value_counts(normalize=True)
    imp = pmi.impute(given, model=model or pmi.imputers.Latent(), delta={"y": {"b": -1}}, **QUICK)
    found = shares_drawn(imp)
    assert found["b"] == pytest.approx(special.ndtr(special.ndtri(seen["b"]) - 1), abs=0.025)
    assert found["a"] / found["c"] == pytest.approx(seen["a"] / seen["c"], abs=0.1)


def test_what_needs_the_unshifted_model_says_so(tmp_path):
    pmi.impute(table(300), delta={"y": 1}, **QUICK).save(tmp_path / "imp.nc")
    imp = pmi.load(tmp_path / "imp.nc")
    with pytest.raises(pmi.PmiError, match="were shifted"):
        pmi.pool(imp, "w ~ y", variance="robust")
    with pytest.raises(pmi.PmiError, match="not applied to new rows"):
        pmi.impute_new(imp, table(300))
    checks = pmi.diagnose(imp).summary().set_index(["check", "target"])
    assert checks.evidence["propensity", "y"] == "It is meant to depart from MAR."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": -2}, "a dict by column"),
        ({"delta": {"yy": 1}}, "Did you mean 'y'"),
        ({"delta": {"x": 1}}, "no missing cell"),
        ({"delta": {"y": np.inf}}, "finite number"),
        ({"delta": {"y": "w"}}, "undefined in"),
        ({"delta": {"y": "arm"}}, "a number for each row"),
        ({"delta": {"y": {"a": 1}}}, "give an expression"),
        ({"delta": {"word": 1}}, "no order to shift along"),
        ({"delta": {"y": 1}, "exclude": "y"}, "is not modelled"),
        ({"delta": {"sum": 1}, "derived": {"sum": "y + w"}}, "is derived"),
        ({"delta": {"y": 1}, "censored": {"y": (None, 9)}}, "is censored"),
    ],
)
def test_refusals(options, message):
    given = table(300).assign(word=np.resize(["p", "q", "r", None], 300))
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(given, **options)
