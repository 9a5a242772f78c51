import functools
import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

import pmi
from pmi.analyses import GLM, Mixed
from pmi.analyses._multilevel._mixed_formula import has_random_terms
from pmi.data._imputations import contents_of
from tests.support import FIXTURES, MITML_OPTIONS, hot_deck, stack

R = json.loads((FIXTURES / "mixed.json").read_text())
OPTIONS = {
    "d1": {"method": "d1"},
    "d1_reiter": {"method": "d1", "dfcom": 21},
    **MITML_OPTIONS,
}
SLOPE = "y ~ x + z + (1 + x | g)"
any_riv = pytest.mark.filterwarnings("ignore:The tested parameters lack more")


@functools.cache
def imputed():
    return pmi.read_imputations(FIXTURES / "mixed.csv")


def bind(formula, imp=None, **options):
    return Mixed(formula, **options)._bind(contents_of(imp or imputed()))


def complete(table):
    return pmi.Imputations.from_frames([table, table])


def named(model, members=(0,)):
    return model.basis @ model.fit(members).estimates


def dense_log_likelihoods(table, values):
    """Each cluster's term of SLOPE, from its whole covariance matrix."""
    b0, bx, bz, v0, vx, cov, noise = values
    terms = []
    for _, d in table.groupby("g", sort=False):
        z = np.column_stack([np.ones(len(d)), d.x])
        covariance = z @ [[v0, cov], [cov, vx]] @ z.T + noise * np.eye(len(d))
        terms.append(stats.multivariate_normal.logpdf(d.y, b0 + bx * d.x + bz * d.z, covariance))
    return np.array(terms)


@pytest.mark.parametrize("case", R["estimates"], ids=lambda c: f"{c['formula']} {c['reml']}")
def test_pool_equals_mitml(case):
    table = pmi.pool(imputed(), Mixed(case["formula"], reml=case["reml"])).summary()
    assert list(table.index) == ["Intercept", "x", "z", "w"]
    for column, expected in case["fixed"].items():
        assert list(table[column]) == pytest.approx(expected, rel=1e-5, abs=0), column
    everything = pmi.pool(imputed(), Mixed(case["formula"], reml=case["reml"], components=True))
    assert list(everything.estimate[4:]) == pytest.approx(case["components"], rel=1e-5)
    fits = bind(case["formula"], reml=case["reml"]).for_wald().fit_each()
    assert [f.log_likelihood for f in fits] == pytest.approx(case["log_likelihoods"], abs=1e-8)


@any_riv
@pytest.mark.filterwarnings("ignore:The null model puts a variance at zero")
@pytest.mark.parametrize(
    ("case", "name"), [(case, name) for case in R["comparisons"] for name in case["tests"]]
)
def test_d1_to_d4_equal_mitml(case, name):
    result = pmi.nested_test(imputed(), Mixed(case["full"]), Mixed(case["null"]), **OPTIONS[name])
    for field, expected in case["tests"][name].items():
        assert getattr(result, field) == pytest.approx(expected, rel=1e-5, abs=0), field


@pytest.mark.parametrize("members", [(2,), (0, 1, 2, 3, 4), (0, 1, 3, 4), (0, 0, 3)])
def test_a_stack_equals_statsmodels_with_new_clusters(members):
    table = stack(imputed(), members)
    table["g"] += 100 * np.repeat(np.arange(len(members)), len(imputed()[0]))
    theirs = smf.mixedlm("y ~ x + z", table, groups="g", re_formula="~x")
    theirs = theirs.fit(reml=False, method="bfgs", gtol=1e-7)
    g = theirs.cov_re.to_numpy()
    model = bind(SLOPE)
    expected = [*theirs.fe_params, g[0, 0], g[1, 1], g[0, 1], theirs.scale]
    assert list(named(model, members)) == pytest.approx(expected, abs=1e-5)
    assert model.fit(members).log_likelihood == pytest.approx(theirs.llf / len(members), abs=1e-8)


def test_value_and_cluster_scores_equal_the_dense_likelihood():
    table = imputed()[0].sample(frac=1, random_state=0).iloc[:60]
    assert table.g.value_counts().min() == 1
    model = bind(SLOPE, complete(table))
    point = np.linalg.solve(model.basis, [0.5, 0.2, 0.1, 0.9, 0.4, -0.2, 1.3])

    def dense(parameters):
        return dense_log_likelihoods(table, model.basis @ parameters)

    numeric = np.array([dense(point + e) - dense(point - e) for e in 1e-5 * np.eye(7)]).T / 2e-5
    summed = pd.DataFrame(model.row_scores(point, 0)).groupby(model.row_groups).sum()
    assert model.derivatives(point, (0,)).value == pytest.approx(dense(point).sum(), abs=1e-9)
    np.testing.assert_allclose(summed, numeric, atol=1e-7)


@pytest.mark.parametrize("reml", [False, True])
def test_scores_away_from_the_maximum(reml):
    model, members = bind(SLOPE, reml=reml).for_wald(), (0, 0, 3)
    point = model.fit((1,)).estimates * np.linspace(0.8, 1.3, 7)
    numeric = [
        model.derivatives(point + e, members).value - model.derivatives(point - e, members).value
        for e in 1e-5 * np.eye(7)
    ]
    score = model.derivatives(point, members).score
    np.testing.assert_allclose(score, np.array(numeric) / 2e-5, atol=1e-6)
    rows = model.row_scores(point, 3).sum(axis=0)
    np.testing.assert_allclose(rows, model.derivatives(point, (3,)).score, atol=1e-9)
    for outside in (3, 6):
        assert model.derivatives(point - 9 * np.eye(7)[outside], members).value == -math.inf


def balanced(between, clusters=8, size=5):
    """One-way data whose cluster means are spread by `between`."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(clusters, size))
    y = noise - noise.mean(axis=1, keepdims=True) + between * rng.normal(size=(clusters, 1))
    g = np.repeat(np.arange(clusters), size)
    return pd.DataFrame({"y": y.ravel(), "g": g, "x": np.tile(np.arange(size) - 2.0, clusters)})


@pytest.mark.parametrize("between", [1, 1e4])
def test_balanced_reml_equals_the_analysis_of_variance(between):
    table = balanced(between)
    within, among = table.groupby("g").y.var().mean(), 5 * table.groupby("g").y.mean().var()
    pooled = pmi.pool(complete(table), Mixed("y ~ (1 | g)", components=True)).summary()
    assert list(pooled.index) == ["Intercept", "var(Intercept | g)", "sigma2"]
    assert list(pooled.estimate) == pytest.approx([table.y.mean(), (among - within) / 5, within])
    variances = [among / 40, 2 * (among**2 / 7 + within**2 / 32) / 25, 2 * within**2 / 32]
    assert list(pooled.std_error**2) == pytest.approx(variances)


def test_a_variance_at_zero_gives_the_linear_model():
    imp = complete(balanced(0.05))
    model, linear = bind("y ~ x + (1 | g)", imp), GLM("y ~ x")._bind(contents_of(imp))
    assert named(model)[2] == 0
    assert model.fit((0,)).log_likelihood == pytest.approx(linear.fit((0,)).log_likelihood, 1e-12)
    assert np.linalg.eigvalsh(model.fit((0,)).covariance).min() > 0
    pooled = pmi.pool(imp, Mixed("y ~ x + (1 | g)"))
    np.testing.assert_allclose(pooled.within, pmi.pool(imp, "y ~ x").within, atol=1e-10)


def test_a_variance_at_zero_adds_nothing_to_the_score_test():
    imp, options = complete(balanced(0.05)), {"method": "d2", "statistic": "score"}
    mixed = pmi.nested_test(imp, Mixed("y ~ x + (1 | g)"), Mixed("y ~ (1 | g)"), **options)
    linear = pmi.nested_test(imp, "y ~ x", "y ~ 1", **options)
    assert mixed.statistic == pytest.approx(linear.statistic)


def test_a_correlation_of_one_is_a_maximum():
    table = balanced(1)
    slopes = table.assign(xy=table.x * table.y).groupby("g").xy.transform("sum") / 10
    table["y"] += table.x * (table.groupby("g").y.transform("mean") / 2 - slopes)
    model = bind("y ~ x + (x | g)", complete(table))
    fit, (v0, vx, cov) = model.fit((0,)), named(model)[2:5]
    assert cov / math.sqrt(v0 * vx) == pytest.approx(1, abs=1e-12)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    # Optimal on the cone: the gradient in G is negative semidefinite and orthogonal to G.
    s0, sx, sc = np.linalg.solve(model.basis.T, model.derivatives(fit.estimates, (0,)).score)[2:5]
    gradient = np.array([[s0, sc / 2], [sc / 2, sx]])
    assert np.linalg.eigvalsh(gradient)[1] < 1e-7
    np.testing.assert_allclose(gradient @ [[v0, cov], [cov, vx]], 0, atol=1e-7)


@any_riv
@pytest.mark.parametrize("method", ["d1", "d3", "d4", "smi"])
def test_units_labels_and_order_do_not_matter(method):
    order = np.random.default_rng(0).permutation(len(imputed()[0]))
    frames = [
        d.assign(y=1e6 * d.y + 1e9, x=1e-4 * d.x + 0.2, g="s" + d.g.astype(str)).iloc[order]
        for d in list(imputed())[::-1]
    ]
    first, second = (
        pmi.nested_test(imp, Mixed(SLOPE), Mixed("y ~ x + (x | g)"), method=method)
        for imp in (imputed(), pmi.Imputations.from_frames(frames))
    )
    assert (first.statistic, first.pvalue) == pytest.approx((second.statistic, second.pvalue))


@pytest.mark.parametrize(("null", "tested"), [("y ~ x + (x | g)", 2), ("y ~ x + z + (x || g)", 5)])
def test_the_score_test_equals_that_of_the_dense_likelihood(null, tested):
    table = imputed()[1]
    point = np.insert(named(bind(null, complete(table))), tested, 0.0)
    x = np.column_stack([np.ones(len(table)), table.x, table.z])
    same, u = np.equal.outer(table.g.to_numpy(), table.g.to_numpy()), x[:, 1]
    slopes = np.array([same, same * np.outer(u, u), same * np.add.outer(u, u), np.eye(len(u))])
    inverse = np.linalg.inv(np.tensordot(point[3:], slopes, 1))
    pulls, relative = inverse @ (table.y - x @ point[:3]), inverse @ slopes
    score = np.append(pulls @ x, (slopes @ pulls @ pulls - np.einsum("kaa->k", relative)) / 2)
    of_variances = np.einsum("kab,lba->kl", relative, relative) / 2
    covariance = np.linalg.inv(linalg.block_diag(x.T @ inverse @ x, of_variances))
    expected = (covariance @ score)[tested] ** 2 / covariance[tested, tested]
    options = {"method": "smi", "statistic": "score"}
    result = pmi.nested_test(complete(table), Mixed(SLOPE), Mixed(null), **options)
    assert result.statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("null", "k"), [("y ~ x + z", 3), (Mixed("y ~ x + (1 | g)"), 3), (Mixed("y ~ (0 + x | g)"), 4)]
)
def test_dropping_a_random_term_is_a_boundary_test(null, k):
    with pytest.warns(pmi.PmiWarning, match="conservative"):
        assert pmi.nested_test(imputed(), Mixed(SLOPE), null).df1 == k
    with pytest.warns(pmi.PmiWarning), pytest.raises(pmi.PmiError, match="do not apply"):
        pmi.nested_test(imputed(), Mixed(SLOPE), null, method="d1")


def test_with_nothing_imputed_the_likelihood_ratio_comes_out():
    table = imputed()[0]
    mixed = smf.mixedlm("y ~ x", table, groups="g").fit(reml=False, gtol=1e-7)
    ratio = 2 * (mixed.llf - smf.ols("y ~ x", table).fit().llf)
    with pytest.warns(pmi.PmiWarning, match="conservative"):
        result = pmi.nested_test(complete(table), Mixed("y ~ x + (1 | g)"), "y ~ x", method="d4")
    assert (result.statistic, result.pvalue) == pytest.approx((ratio, stats.chi2.sf(ratio, 1)))


def test_an_imputed_random_slope_uses_each_imputation():
    imp = hot_deck(imputed()[0], ["x"], m=3)
    formula = "y ~ z + (x | g)"
    expected = named(bind(formula, complete(imp[2])))
    assert named(bind(formula, imp), (2,)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ x + (x || g)", "y ~ (1|g) + x + (0 + x|g)"),
        ("y ~ 0 + x + (1 | g)", "y ~ x + (1 | factor(g)) - 1"),
        ("y ~ x + (1 | g)", "y ~ x + (1 | g:w)"),
        ("y ~ x + offset(z) + (1 | g)", "y - z ~ x + (1 | g)"),
        ("y ~ 0 + offset(z) + (1 | g)", "y - z ~ 0 + (1 | g)"),
    ],
)
def test_spellings_of_one_model(first, second):
    assert named(bind(first).for_wald()) == pytest.approx(named(bind(second).for_wald()))


def test_has_random_terms():
    assert all(map(has_random_terms, ["y~(1|g)", "y ~ x + (log(x) || g)", "y ~ x * (1 | a/b)"]))
    plain = ["y ~ x", "y ~ I((a > 0) | (b > 0))", "y ~ (`a|b` + x)", "(a | b) ~ x", "y ~ {(a | b)}"]
    assert not any(map(has_random_terms, plain))


def test_new_predictors_keep_the_random_terms():
    model, contents = Mixed("y ~ x + (x || g) + z", reml=False), contents_of(imputed())
    assert model._sides(contents).predictors == "x + z"
    assert model._with_predictors(contents, "w") == Mixed("y ~ w + (x || g)", reml=False)


def test_predictions_are_of_the_fixed_part():
    model = bind(SLOPE)
    predictor = model.predictor(pd.DataFrame({"x": [2.0], "z": [-1.0]}))
    assert predictor.at(model.fit((0,)).estimates) == pytest.approx(named(model)[:3] @ [1, 2, -1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("y ~ x + (1 | g) + (1 | w)", "crossed or nested"),
        ("y ~ x + (1 | g/w)", "crossed or nested"),
        ("y ~ x * (1 | g)", "Cannot read the random terms"),
        ("y ~ x + (1 | g", "Cannot read the random terms"),
        ("y ~ x + ((1 | g))", "Cannot read the random terms"),
        ("y ~ x + ( | g)", "Cannot read the random terms"),
        ("y ~ x + (1 | G)", "Did you mean 'g'"),
        ("y ~ x + (1 | z)", "'z' has imputed cells"),
        ("y ~ x + (1 | one)", "one cluster"),
        ("y ~ x + (1 | id)", "a cluster for each row"),
        ("y ~ x + (0 | g)", "must hold effects"),
        ("y ~ x + (x^2 | g)", "For the power"),
        ("y ~ x + (1 | g) + (x | g)", "'Intercept' is collinear"),
        ("y ~ x + (kind || g)", "ambiguous"),
        ("y ~ x + (I(1 * (w > 0)) | g)", "cannot tell"),
        ("y ~ C(g) + (1 | g)", r"cannot tell 'var\(Intercept"),
        ("w ~ x + (1 | g)", "exactly within each cluster"),
        ("kind ~ x + (1 | g)", "numeric response"),
    ],
)
def test_refusals(formula, message):
    imp = imputed().assign(
        one=1, id=lambda d: np.arange(len(d)), kind=lambda d: np.where(d.x > 0, "a", "b")
    )
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, Mixed(formula))


@pytest.mark.parametrize(
    ("full", "null", "message"),
    [
        (Mixed("y ~ x + (1 | g)"), Mixed(SLOPE), "swapped"),
        (Mixed("y ~ x + z + (x || g)"), Mixed("y ~ x + (x | g)"), "not nested"),
        (Mixed(SLOPE), Mixed("y ~ x + (z | g)"), "not nested"),
        (Mixed(SLOPE), Mixed("y ~ x + (1 | pair)"), "not nested"),
        (Mixed("y ~ x + (1 | g)"), "y ~ x + z", "not nested"),
        ("y ~ x + z + w", Mixed("y ~ x + (1 | g)"), "different families"),
        (Mixed(SLOPE), "z ~ x", "different responses"),
        (Mixed(SLOPE), GLM("y ~ x", weights="g"), "weights"),
        (Mixed(SLOPE), Mixed("y ~ z + x + (I(x + 1) | g)"), "same model"),
    ],
)
def test_refused_comparisons(full, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imputed().assign(pair=lambda d: d.g // 2), full, null)


@pytest.mark.parametrize("option", ["weights", "reml", "components"])
def test_refused_options(option):
    with pytest.raises(pmi.PmiError, match=option):
        Mixed(SLOPE, **{option: "w"})
