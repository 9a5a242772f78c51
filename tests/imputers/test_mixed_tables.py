"""`impute` on tables of any type, and what can be done with the fitted model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmi
from pmi.imputers import Categorical, Latent, Normal
from tests.support import joint_model


def mixed_table(n=200, seed=0):
    rng = np.random.default_rng(seed)
    z = 0.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, 8))
    return pd.DataFrame(
        {
            "x": z[:, 0],
            "flag": pd.array(z[:, 1] > 0, dtype="boolean"),
            "word": np.array(["p", "q", "r"])[np.digitize(z[:, 2], [-0.5, 0.5])],
            "grade": pd.Categorical.from_codes(
                np.digitize(z[:, 3], [-1, 0, 1]), list("dcbaX"), True
            ),
            "count": pd.array(rng.poisson(np.exp(0.5 + z[:, 4] / 2)), dtype="UInt8"),
            "income": 5e4 * np.exp(z[:, 5]),
            "rating": 1.0 + np.digitize(z[:, 6], [-1, 0, 1]),
            "spend": np.maximum(z[:, 7], 0),
        },
        index=[f"r{i}" for i in range(n)],
    )


@pytest.fixture(scope="module")
def table():
    holes = np.random.default_rng(1).random((200, 8)) < np.append(0, np.full(7, 0.15))
    return mixed_table().mask(holes)


@pytest.fixture(scope="module")
def imp(table):
    return pmi.impute(table, m=10, rng=1)


def test_every_type_gets_valid_values_and_keeps_its_dtype(table, imp):
    for frame in imp:
        assert not frame.isna().any(axis=None)
        pd.testing.assert_frame_equal(frame.mask(table.isna()), table, check_exact=True)
        assert set(frame.word) == set("pqr")
        assert set(frame.grade) == set("abcd")
        assert set(frame.rating) == {1, 2, 3, 4}
        assert (frame.income > 0).all()
    spend = imp.to_long(include_original=False).spend[np.tile(table.spend.isna(), 10)]
    assert spend.min() == 0
    assert abs((spend == 0).mean() - 0.5) < 0.2
    printed = " ".join(repr(imp).split())
    for words in (
        "'flag' (binary)",
        "'word' (nominal)",
        "'grade' (ordinal)",
        "'income' (positive, copula)",
    ):
        assert words in printed


def test_a_saved_model_imputes_new_rows_as_the_live_one_does(imp, tmp_path):
    new = mixed_table(6, seed=5).assign(word=None, income=np.nan, note="kept")
    imp.save(tmp_path / "imp.nc")
    live, loaded = (pmi.impute_new(i, new, rng=2) for i in (imp, pmi.load(tmp_path / "imp.nc")))
    pd.testing.assert_frame_equal(live.to_long(), loaded.to_long(), check_exact=True)
    assert live.m == 10
    assert set(live[3].word) <= set("pqr")
    assert (live[3].income > 0).all()
    assert live[3].drop(columns=["word", "income"]).equals(new.drop(columns=["word", "income"]))
    for bad, message in [
        (new.assign(word="zz"), "'word' holds 'zz'"),
        (new.assign(x=np.nan), "'x' was complete"),
        (new.drop(columns="flag"), "lacks 'flag'"),
        (new.assign(income=-1), "rule out"),
        (new.assign(spend="much"), "'spend' was numeric"),
    ]:
        with pytest.raises(pmi.PmiError, match=message):
            pmi.impute_new(imp, bad)


def test_new_rows_follow_the_exact_predictive_law():
    rng = np.random.default_rng(2)
    x = rng.normal(5, 2, 40)
    table = pd.DataFrame({"x": x, "y": np.where(np.arange(40) < 5, np.nan, rng.normal(-x))})
    imp = pmi.impute(table, m=1000, rng=1)
    draws = pmi.impute_new(imp, pd.DataFrame({"x": [20.0], "y": np.nan}), rng=1).to_xarray()["y"]
    design, new = np.column_stack([np.ones(35), x[5:]]), np.array([1, 20])
    estimate, squares = np.linalg.lstsq(design, table.y[5:])[:2]
    scale = np.sqrt(squares[0] / 33 * (1 + new @ np.linalg.solve(design.T @ design, new)))
    assert stats.kstest(draws[:, 0], stats.t(33, new @ estimate, scale).cdf).pvalue > 0.001


def test_the_default_follows_the_columns(table):
    def chosen(frame):
        return pmi.impute(frame, m=2, rng=1).provenance["imputer"]["name"]

    assert chosen(table[["x"]].assign(y=np.log(table.income))) == "Normal"
    assert chosen(table[["x", "income"]]) == "Latent"
    assert chosen(pmi.datasets.load("care_survival")) == "Categorical"


def test_draws_that_leave_a_positive_range_warn_and_one_option_mends_it(table):
    table = table[["x", "income"]]
    with pytest.warns(pmi.PmiWarning, match=r"never negative.*Latent\(copula=\['income'\]\)"):
        pmi.impute(table, model=Normal(), m=5, rng=1)
    for model in (Latent(copula=["income"]), Latent(transform={"income": "log"})):
        assert pmi.impute(table, model=model, m=5, rng=1).to_long().income.min() > 0
    top = table.income.max()
    bounded = pmi.impute(table, model=Latent(bounds={"income": (0, top)}), m=5, rng=1)
    assert bounded.to_long().income.dropna().between(0, top).all()


def test_latent_results_follow_a_change_of_units_and_not_the_cores(table):
    table = table[["x", "flag", "income"]]
    plain = pmi.impute(table, m=2, rng=1)[1]
    other = pmi.impute(table.assign(x=1e3 + 50 * table.x, income=table.income / 1e7), m=2, rng=1)[1]
    np.testing.assert_allclose(other.income * 1e7, plain.income, rtol=1e-6)
    assert pmi.impute(table, m=2, rng=1, cores=2)[1].equals(plain)


def test_where_leaves_cells_missing_by_design(table):
    table = table[["x", "spend"]]
    imp = pmi.impute(table, where=lambda d: {"spend": d.x > 0}, m=2, rng=1)
    assert imp[1].spend.isna().equals(table.spend.isna() & (table.x <= 0))
    with pytest.raises(pmi.PmiError, match="True or False for each"):
        pmi.impute(table, where={"spend": table.x})


def test_the_categorical_imputer_matches_its_conjugate_posterior():
    """Only the clinic is missing, so its share in each margin has a beta posterior."""
    table = pmi.datasets.load("care_survival")
    imp = pmi.impute(table, model=Categorical(), m=1000, rng=1)
    rows = np.flatnonzero(table.clinic.isna() & (table.care == "less") & (table.survival == "died"))
    in_a = (imp.to_xarray()["clinic"].isel(row=rows) == "A").sum("row").to_numpy()
    law = stats.betabinom(10, 3.5, 17.5)
    expected = 1000 * np.append(law.pmf(range(5)), law.sf(4))
    assert stats.chisquare(np.bincount(np.minimum(in_a, 5)), expected).pvalue > 0.001


def test_the_categorical_logp_and_row_likelihood():
    import pytensor
    from pymc.model.transform.conditioning import remove_value_transforms

    table = pd.DataFrame({"a": ["x", "x", "y", None], "b": ["u", None, "v", "v"]})
    point = {"probability": np.array([0.1, 0.2, 0.3, 0.4])}
    rows = np.log([0.1, 0.3, 0.4, 0.6])
    np.testing.assert_allclose(joint_model(table, Categorical()).log_likelihood(point), rows)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = remove_value_transforms(Categorical().build(table))
        logp = model.compile_logp()(point)
    assert logp == pytest.approx(
        rows.sum() + stats.dirichlet([0.5] * 4).logpdf(point["probability"])
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Latent(transform={"spend": "log"}), "'spend' holds 0.0"),
        (lambda: Latent(transform={"spend": "sqrt"}), "not known"),
        (lambda: Latent(bounds={"income": (0, 10)}), "rule out"),
        (lambda: Latent(bounds={"income": 0}), r"must be \(low, high\)"),
        (lambda: Latent(copula="word"), "'word' is categorical"),
        (lambda: Latent(copula=["x"]), "no missing cell"),
        (lambda: Latent(copula=["incme"]), "Did you mean 'income'"),
        (Categorical, "above the limit"),
    ],
)
def test_bad_options(table, model, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table, model=model())


@pytest.mark.parametrize("additive", [True, False])
def test_a_skewed_column_that_follows_a_skewed_one_stays_sane_in_the_tail(additive):
    """The largest values of y are the missing ones, so the model must extrapolate."""
    rng = np.random.default_rng(4)
    p = np.sort(np.exp(0.8 * rng.normal(size=300)))
    y = p + rng.gamma(4, 0.25, 300) if additive else p * np.exp(0.3 * rng.normal(size=300))
    imp = pmi.impute(pd.DataFrame({"p": p, "y": np.where(np.arange(300) < 290, y, np.nan)}), rng=1)
    ratios = imp.to_xarray()["y"].mean("imputation").to_numpy()[290:] / (p + additive)[290:]
    assert (ratios > 1 / 2).all()
    assert (ratios < 2).all()
