"""`impute` on clustered tables."""

import numpy as np
import pandas as pd
import pytest

import pmi
from pmi.imputers import Latent, Multilevel, Normal

SHORT = {"m": 4, "rng": 1, "chains": 2, "max_sweeps": 100}
pytestmark = pytest.mark.filterwarnings("ignore:The chains did not converge")


def schools(count=60, size=8, seed=0):
    """y has a random intercept, and a random slope on x that depends on the school's w."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(count), size))
    w, level, slope, kind = rng.normal(size=(4, count))
    x, z = rng.normal(size=(2, len(g)))
    y = (w + 2 * level)[g] + (w + slope)[g] * x + z**2 + 0.3 * rng.normal(size=len(g))
    columns = {"school": [f"s{i}" for i in g], "w": w[g], "private": pd.array(kind[g] > 0)}
    return pd.DataFrame(columns | {"x": x, "z": z, "y": y}, index=g * 0)


def holes(table, share, seed=1):
    return np.random.default_rng(seed).random(len(table)) < share


def error(imp, table, name):
    """Of the imputations' mean, as a root mean square."""
    lost = imp.missing[name].to_numpy()
    return np.sqrt(
        np.mean((imp.to_xarray()[name].mean("imputation").data - table[name])[lost] ** 2)
    )


def test_each_part_of_the_model_brings_the_imputations_nearer_the_truth():
    table = schools()
    given = table.assign(y=table.y.mask(holes(table, 0.2)))
    errors = [
        error(pmi.impute(given, **SHORT | {"m": 10} | options), table, "y")
        for options in (
            {"exclude": "school"},
            {"cluster": "school"},
            {"cluster": "school", "slopes": ["x"]},
            {"analysis": "y ~ x * w + I(z**2) + (1 + x | school)"},
        )
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.5  # The noise is 0.3.


def test_a_random_slope_on_an_incomplete_column_is_kept():
    table, formula = schools(), "y ~ x * w + I(z**2) + (1 + x | school)"
    imp = pmi.impute(
        table.assign(x=table.x.mask(holes(table, 0.3))),
        analysis=formula,
        rng=1,
        m=10,
        max_sweeps=500,
    )
    assert "Random slopes of 'y' on 'x'" in " ".join(repr(imp).split())
    pooled = pmi.pool(imp, formula).summary()
    whole = pmi.pool(pmi.Imputations.from_frames([table] * 2), formula).summary()
    assert (abs(pooled.estimate - whole.estimate) < 3 * pooled.std_error * pooled.fmi**0.5).all()
    assert pooled.std_error["I(z ** 2)"] < 2 * whole.std_error["I(z ** 2)"]


@pytest.fixture(scope="module")
def imp():
    table = schools()
    lost = table.school.isin([f"s{i}" for i in range(10)]).to_numpy()
    table = table.assign(
        w=table.w.mask(lost | holes(table, 0.3)),
        private=table.private.mask(lost),
        x=table.x.mask(holes(table, 0.2, seed=2)),
        name=table.school.str.upper().astype("category"),
    )
    return pmi.impute(table, model=Multilevel("school", slopes={"y": "x"}), **SHORT)


def test_a_clusters_column_gets_one_value_which_is_the_known_one_if_there_is_one(imp):
    known = imp.original.groupby("school").w.transform("count").to_numpy() > 0
    for frame in imp:
        assert not frame.isna().any(axis=None)
        pd.testing.assert_frame_equal(frame.mask(imp.missing), imp.original, check_exact=True)
        assert (frame.groupby("school")[["w", "private"]].nunique() == 1).all(axis=None)
        np.testing.assert_array_equal(frame.w[known], schools().w[known])
    assert (imp[0].w != imp[1].w)[~known].all()
    assert "another label of the clusters: 'name'" in " ".join(repr(imp).split())


def test_new_rows_join_their_clusters_also_after_saving(imp, tmp_path):
    table = schools()
    imp.save(tmp_path / "imp.nc")
    with pytest.raises(pmi.PmiError, match="'z' was complete"):
        pmi.impute_new(imp, imp.original.assign(z=np.nan).iloc[:100])
    new = imp.original.iloc[:100].assign(x=np.nan)
    live, loaded = (pmi.impute_new(i, new, rng=2) for i in (imp, pmi.load(tmp_path / "imp.nc")))
    pd.testing.assert_frame_equal(live.to_long(), loaded.to_long(), check_exact=True)
    strangers = pmi.impute_new(imp, new.assign(school=np.arange(100).astype(str)), rng=2)
    assert error(live, table.iloc[:100], "x") < error(strangers, table.iloc[:100], "x")
    with pytest.raises(pmi.PmiError, match="'w' describes a whole cluster, but differs"):
        pmi.impute_new(imp, new.assign(w=7.0))


def test_only_a_clusters_column_is_incomplete():
    table = schools()
    table["w"] = table.w.mask(table.school.str.endswith("1"))
    imp = pmi.impute(table, cluster="school", **SHORT)
    assert (imp[0].groupby("school").w.nunique() == 1).all()
    assert "Random intercepts" not in repr(imp)


def test_column_options_apply_at_both_levels_and_few_clusters_warn():
    table = schools(6, 20)[["school", "w", "y"]]
    table = table.assign(
        w=np.exp(table.w).mask(table.school == "s1"), y=table.y.mask(holes(table, 0.2))
    )
    model = Latent(transform={"w": "log"}, bounds={"y": (table.y.min(), None)})
    with pytest.warns(pmi.PmiWarning, match="6 clusters say little"):
        imp = pmi.impute(table, model=model, cluster="school", **SHORT)
    assert imp.to_long().w.min() > 0
    assert imp.to_long().y.min() == table.y.min()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"cluster": "scool"}, "Did you mean 'school'"),
        ({}, {"cluster": ["school", "w"]}, "must name one column"),
        ({}, {"cluster": "school", "exclude": "school"}, "exclude names"),
        ({}, {"cluster": "school", "model": Normal()}, "only be a Latent"),
        ({}, {"cluster": "school", "model": Multilevel("school")}, "its own cluster"),
        ({}, {"slopes": ["x"], "exclude": "school"}, "Give cluster= too"),
        ({}, {"cluster": "school", "slopes": ["x"]}, "whose slope"),
        ({}, {"cluster": "school", "slopes": ["w"]}, "never differs within a cluster"),
        ({}, {"cluster": "school", "slopes": {"y": "x", "x": "z"}}, "'x' both has"),
        ({}, {"cluster": "private", "exclude": "school"}, "2 clusters, too few"),
        ({}, {"cluster": "z", "exclude": "school"}, "no clusters"),
        ({}, {"analysis": "w ~ x * z + (1 | school)"}, "never differs within"),
        ({}, {"analysis": "y ~ x + (1 | w)", "cluster": "school"}, "does not group by"),
        ({"school": lambda d: d.school.mask(d.z > 2)}, {"cluster": "school"}, "is missing in"),
        (
            {"x": lambda d: d.w.mask(d.z > 2) ** 3 + d.w},
            {"cluster": "school"},
            "known from another",
        ),
    ],
)
def test_refusals(change, options, message):
    table = schools()
    table = table.assign(x=table.x.mask(holes(table, 0.2))).assign(**change)
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table, **options)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_response_must_suit_its_family_with_clusters_too(family):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.arange(60) // 3, "x": rng.normal(size=60)})
    table["y"] = np.append(rng.normal(size=59), np.nan)
    with pytest.raises(pmi.PmiError, match="'y'"):
        pmi.impute(table, analysis="y ~ x", family=family, cluster="g")
