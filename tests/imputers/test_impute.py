import os
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmi
from pmi.imputers._factors._collapsed_normal._gibbs import NormalGibbs
from tests.support import complete_table


@pytest.fixture
def table():
    table = complete_table(80)[["x", "z", "g", "y"]]
    rng = np.random.default_rng(1)
    return table.assign(**{name: table[name].mask(rng.random(80) < 0.2) for name in "xy"})


def test_observed_cells_index_order_and_dtypes_are_kept(table):
    table = table.assign(
        g=pd.Categorical(table.g, ["c", "a", "b", "unused"], ordered=True),
        x=table.x.astype("float32"),
        count=pd.array([None, *np.random.default_rng(0).integers(50, 90, 79)], dtype="Int16"),
        flag=np.arange(80) % 3 == 0,
    ).set_axis(["same", "other"] * 40)
    before = table.copy()
    imp = pmi.impute(table, m=3, rng=1)
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(imp.original, before)
    for frame in imp:
        assert not frame.isna().any(axis=None)
        pd.testing.assert_frame_equal(frame.mask(before.isna()), before, check_exact=True)
    assert not imp[0].equals(imp[1])


def test_a_row_with_every_cell_missing_is_imputed_in_place(table):
    table = table[["x", "y"]]
    table.iloc[7] = np.nan
    frame = pmi.impute(table, m=2, rng=1)[0]
    assert frame.index.equals(table.index)
    assert frame.iloc[7].notna().all()


def test_one_seed_gives_one_result_on_one_core_and_two(table, tmp_path):
    """In fresh processes, one pinned to a single core, and through save and load."""
    table.to_csv(tmp_path / "table.csv", index=False)
    here = pmi.impute(table, m=4, rng=7)
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    for cores in (1, 2):
        script = pin if cores == 1 and hasattr(os, "sched_setaffinity") else ""
        script += "import pmi; table = pmi.read_table('table.csv'); "
        script += f"pmi.impute(table, m=4, rng=7, cores={cores}).save('imp.nc')"
        threads = {"OPENBLAS_NUM_THREADS": str(cores)}
        subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | threads, check=True
        )
        there = pmi.load(tmp_path / "imp.nc")
        pd.testing.assert_frame_equal(there.to_long(), here.to_long(), check_exact=True)
    assert not pmi.impute(table, m=4, rng=8)[0].equals(here[0])


def test_the_recorded_seed_repeats_an_unseeded_run(table):
    first = pmi.impute(table, m=2)
    assert pmi.impute(table, m=2, rng=first.provenance["seed"])[1].equals(first[1])


def test_results_follow_a_change_of_units(table):
    scaled = table.assign(x=50_000 + 1e4 * table.x, y=table.y / 1000, z=1e9 + 1e5 * table.z)
    plain, other = (pmi.impute(t, m=2, rng=1)[1] for t in (table, scaled))
    np.testing.assert_allclose((other.x - 50_000) / 1e4, plain.x, atol=1e-8)
    np.testing.assert_allclose(other.y * 1000, plain.y, atol=1e-8)


def test_arviz_reads_the_tree_and_labels_it_rightly(table):
    table = table.assign(x=table.x.mask(table.y.isna()), y=table.y.mask(table.x.isna()))
    summary = az.summary(pmi.impute(table, convergence="parameters", rng=1).tree, round_to="none")
    assert (summary.r_hat <= 1.01).all()
    assert (summary.ess_bulk >= 400).all()
    for name in "xy":
        fit = smf.ols(f"{name} ~ z + g", table).fit()
        for term, label in {"z": "z", "g[T.b]": "g[b]", "g[T.c]": "g[c]"}.items():
            row = summary.loc[f"coef[{name}, {label}]"]
            assert abs(row["mean"] - fit.params[term]) < 4 * row.mcse_mean


@pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated")  # Raised inside ArviZ.
def test_arviz_plots_the_tree(table):
    tree = pmi.impute(table, m=2, rng=1).tree
    for plot in (az.plot_trace_dist, az.plot_forest):
        assert plot(tree, backend="none").viz is not None


def test_the_default_ridge_does_not_swamp_a_well_predicted_column():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200, 8))).mask(rng.random((200, 8)) < 0.4)
    x = rng.normal(size=200)
    table = table.assign(x=x, y=np.where(table.index < 60, np.nan, x + rng.normal(0, 0.02, 200)))
    imp = pmi.impute(table, m=2, rng=1)
    assert "Ridge prior worth 1" in repr(imp)
    assert float(imp.tree["posterior"]["sd"].sel(response="y").mean()) < 0.025
    with pytest.warns(pmi.PmiWarning, match="ridge prior supplies"):
        pmi.impute(table, model=pmi.imputers.Normal(ridge=200), m=2, rng=1)


def test_slow_chains_run_longer_and_are_spaced_by_their_autocorrelation():
    table = complete_table(200)[["z", "y"]]
    table.loc[20:, "y"] = np.nan
    imp = pmi.impute(table, m=40, rng=1)
    record = imp.provenance["convergence"]
    assert record["converged"]
    assert record["sweeps"] > 500
    assert record["spacing"] >= 2 * record["autocorrelation_time"]
    assert int((imp.tree["sample_stats"]["imputation"] > 0).sum()) == 40
    with pytest.warns(pmi.PmiWarning, match="did not converge.*ESS.*max_sweeps"):
        assert "NOT converged" in repr(pmi.impute(table, rng=1, max_sweeps=200))


@pytest.mark.parametrize("at_sweep", [3, 200, 600])
def test_ctrl_c_stops_the_run(table, monkeypatch, at_sweep):
    sweep, calls = NormalGibbs.sweep, iter(range(10**6))

    def interrupted(self, point, rng):
        if next(calls) == at_sweep:
            raise KeyboardInterrupt
        return sweep(self, point, rng)

    monkeypatch.setattr(NormalGibbs, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pmi.impute(table, rng=1)
    assert next(calls) <= at_sweep + 2


def test_progress_shows_on_a_terminal_only(table, capsys, monkeypatch):
    pmi.impute(table, m=2, rng=1)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    pmi.impute(table, m=2, rng=1)
    printed = capsys.readouterr()
    assert "Sampling" in printed.err
    assert printed.out == ""


def test_ids_text_and_dates_are_carried_and_the_user_is_told(table):
    table = table.assign(
        id=[f"p{i}" for i in range(79)] + [None], day=pd.date_range("2020-01-01", periods=80)
    )
    with pytest.warns(pmi.PmiWarning, match="not modelled.*'id', 'day'.*'id' stay missing"):
        imp = pmi.impute(table, m=2, rng=1)
    pd.testing.assert_frame_equal(imp[1][["id", "day"]], table[["id", "day"]])
    assert imp[1].equals(pmi.impute(table, m=2, rng=1, exclude=["id", "day"])[1])


def test_redundant_predictors_and_near_collinearity_do_no_harm(table):
    noise = np.random.default_rng(2).normal(0, 1e-4, 80)
    twin = (complete_table(80).y + noise).mask(table.index % 7 == 0)
    imp = pmi.impute(table.assign(one=0.1, twice=2 * table.z, twin=twin), m=2, rng=1)
    assert "Redundant predictors: 'one', 'twice'" in " ".join(imp.provenance["notes"])
    assert (imp[0].twin - imp[0].y).abs().max() < 1e-3


def test_columns_never_seen_together_are_imputed_with_a_warning(table):
    table = complete_table(200)[["x", "z", "y"]]
    table = table.assign(x=table.x.mask(table.index < 100), y=table.y.mask(table.index >= 100))
    with pytest.warns(pmi.PmiWarning) as caught:
        imp = pmi.impute(table, m=2, rng=1, max_sweeps=500)
    assert "never observed together" in str(caught[0].message)
    assert np.isfinite(imp[0]).all(axis=None)


def test_a_complete_table_comes_back_as_it_is():
    imp = pmi.impute(complete_table(), m=3)
    assert imp.m == 3
    pd.testing.assert_frame_equal(imp[2], complete_table())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({".imp": 1}, "holds imputations already"),
        ({"w": np.nan}, "'w' has no observed value"),
        ({"z": lambda d: d.z.mask(d.index == 4, np.inf)}, r"'z' is infinite in 1 row \(index 4\)"),
        ({"g": lambda d: d.g.mask(d.index < 3)}, "'g' is categorical.*Latent"),
        ({"w": lambda d: d.x * 0 + 2}, "Every observed value of 'w' is 2"),
        ({"w": lambda d: d.y + 2 * d.z}, "'w' is an exact linear function of 'z', 'y'"),
        ({"y": lambda d: d.y.mask(d.g == "b")}, "'y' is never observed where 'g' is 'b'"),
        ({"w": lambda d: d.y.isna() * d.z}, "Where 'y' is observed, 'w' is constant"),
        ({"w": lambda d: (d.z**2).mask(d.index > 4)}, "'w' has 5 observed values"),
    ],
)
def test_tables_that_cannot_be_imputed(table, change, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table.assign(**change), model=pmi.imputers.Normal(), rng=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must be"),
        ({"m": 2.5}, "m must be"),
        ({"rng": -1}, "rng must be"),
        ({"chains": 1}, "chains must be"),
        ({"model": pmi.imputers.Normal}, r"Normal\(\)"),
        ({"exclude": "X"}, "Did you mean 'x'"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table, **options)


def test_a_categorical_whose_levels_never_recur_is_left_for_that_reason():
    table = pd.DataFrame({"c": pd.Categorical(["a", "b", None, "c"]), "x": [1, 2.5, 3, 4.2]})
    with pytest.warns(pmi.PmiWarning, match="no level occurs twice: 'c'.*merge its levels"):
        assert pmi.impute(table)[0].c.hasnans
