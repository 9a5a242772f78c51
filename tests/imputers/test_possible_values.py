"""Imputations keep to the values that their column can take."""

import numpy as np
import pandas as pd
import pytest

import pmi
from pmi.imputers._plan._scales import Grid
from pmi.imputers._planning._support import find_grid

RNG = np.random.default_rng(1)
X, NOISE = RNG.normal(size=(2, 400))
Z = 0.6 * X + 0.8 * NOISE
LOST = np.arange(400) < 120


def drawn(values, m=20, **options):
    imp = pmi.impute(
        pd.DataFrame({"x": X, "v": np.where(LOST, np.nan, values)}), m=m, rng=1, **options
    )
    return imp.to_xarray()["v"].to_numpy()[:, LOST].ravel()


@pytest.mark.parametrize(
    ("values", "step", "low", "high"),
    [
        (np.clip(90 + 12 * Z, 0, 100).round(), 1, 0, 100),
        (np.clip(np.round(5.5 + 2.8 * Z), 0, 10), 1, 0, 10),
        (np.round(2 * (70 + 4 * Z)) / 2, 0.5, 0, np.inf),
        (5 * np.round(24 + 4 * Z), 5, 0, np.inf),
        (np.round(-3 + 20 * Z), 1, -np.inf, np.inf),
        (1.0 + np.arange(400) % 12, 1, 1, 12),
        (np.round(np.exp(0.8 + Z)) + 1, 1, 1, np.inf),
    ],
    ids=["percent", "rating", "halves", "fives", "signed", "month", "count"],
)
def test_a_grid_and_its_ends_are_kept(values, step, low, high):
    found = drawn(values)
    assert (found % step == 0).all()
    assert low <= found.min() < found.max() <= high
    assert abs(found.mean() - values[LOST].mean()) < 4 * values.std() / LOST.sum() ** 0.5


def test_a_proportion_stays_inside_and_a_positive_column_positive():
    shares = drawn(np.random.default_rng(2).beta(5, 1, 400))
    assert 0 < shares.min() < shares.max() < 1
    assert drawn(np.abs(Z) + 0.001).min() > 0.0001


@pytest.mark.parametrize("spike", [0.0, 3.25, 40.0])
def test_a_spike_keeps_its_share_wherever_it_lies(spike):
    values = np.where(np.abs(Z - 0.2) < 0.5, spike, spike + 3 * (Z - 0.2))
    assert np.mean(drawn(values) == spike) == pytest.approx(np.mean(values == spike), abs=0.07)


def test_nothing_is_imputed_between_a_code_and_the_measurements():
    values = np.where(Z < -0.5, 0, 8 + Z)
    found = drawn(values)
    assert np.mean(found == 0) == pytest.approx(np.mean(values == 0), abs=0.07)
    assert found[found > 0].min() > 7


def test_tails_stay_near_the_observed_range():
    values = np.exp(2 * Z)
    assert drawn(values, m=100).max() < 1.5 * values[~LOST].max()


def test_an_edge_is_no_ceiling_if_the_predictors_say_otherwise():
    x = np.linspace(0, 30, 400)
    y = np.round(x + 0.5 * NOISE)
    imp = pmi.impute(pd.DataFrame({"x": x, "y": np.where(y > 20, np.nan, y)}), m=5, rng=1)
    assert imp[0].y.max() > 27


def test_bounds_hold_and_keep_whole_numbers_whole():
    values = np.clip(np.round(50 + 20 * Z), 21, 79)
    for options in (
        {"bounds": {"v": (20.5, 79.5)}},
        {"model": pmi.imputers.Latent(bounds={"v": (20.5, 79.5)})},
        {"bounds": {"v": (20.5, 79.5), "x": (None, 9)}, "analysis": "x ~ v"},
        {"bounds": {"v": (20.5, 79.5)}, "analysis": "v ~ x"},
    ):
        found = drawn(values, **options)
        assert (found.min(), found.max()) == (21, 79)
        assert (found % 1 == 0).all()
    assert drawn(values, bounds={"v": (None, None)}).max() > 79


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"w": (0, 1)}}, "bounds names 'w'"),
        ({"bounds": {"v": (0, 1)}}, "rule out"),
        ({"bounds": {"x": (0, 1)}}, "'x' holds"),
        ({"bounds": (0, 1)}, "must be a dict"),
        ({"bounds": {"v": (-9, 9)}, "model": pmi.imputers.Normal()}, "only be a Latent"),
        ({"bounds": {"v": (-9, 9)}, "model": lambda table: None}, "do not apply"),
        ({"bounds": {"v": (-9, 9)}, "model": pmi.imputers.Latent(bounds={"v": (-9, 9)})}, "once"),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises(pmi.PmiError, match=message):
        drawn(Z, **options)


def test_an_explicit_normal_model_draws_as_it_comes_and_the_diagnosis_notices():
    table = pd.DataFrame(
        {"x": X, "v": np.where(LOST, np.nan, np.clip(90 + 12 * Z, 0, 100).round())}
    )
    for model, status in ((pmi.imputers.Normal(), "warn"), (None, "pass")):
        imp = pmi.impute(table, model=model, rng=1)
        found = pmi.check_release(imp).summary().query("check == 'values'").iloc[0]
        assert found.status == status
        assert ("above 100" in found.evidence) == (status == "warn")


@pytest.mark.parametrize(
    ("values", "grid"),
    [
        ([3, 4, 9, 11], Grid(1, 0, 0)),
        ([0.1, 0.3, 0.7, 1.2], Grid(0.1, 0, 1)),
        (np.float32([3.15, 2.71, 3.99, 3.2]).astype(float), Grid(0.01, 0, 2)),
        ([10, 15, 50], Grid(1, 0, 0)),  # Three values are too few to show steps of 5.
        (np.arange(2.5, 40, 5), Grid(5, 2.5, 1)),
        (np.round(np.arange(3, 16) / 3, 4), Grid(1 / 3, 1, 4)),
        (X, None),
    ],
)
def test_grids(values, grid):
    assert find_grid(np.unique(np.array(values, float))) == grid


def test_no_draw_of_a_positive_column_underflows_to_zero():
    table = pd.DataFrame({"x": X, "v": np.where(LOST, np.nan, np.exp(20 + 3 * Z))})
    (margin,) = pmi.imputers.Latent()._plan(table).factors[0].margins
    assert margin.values(np.array([[-1e4]])) >= table.v.min() / 1e4


def test_a_proportion_stays_one_where_its_predictor_points_beyond():
    share = 1 / (1 + np.exp(-1.2 * X - 0.2 * NOISE))
    imp = pmi.impute(pd.DataFrame({"x": X, "v": np.where(X > 2, np.nan, share)}), rng=1)
    assert 0.9 < imp.to_long().v.max() <= 1
