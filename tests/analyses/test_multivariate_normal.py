"""The normal model, against closed forms, a general optimiser on the literal stack, and nlme."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmi
from pmi.analyses._multivariate import _column_moments
from pmi.analyses._multivariate._multivariate_normal import MultivariateNormal as Normal
from pmi.analyses._protocol import CurvedEmbedding, LinearEmbedding
from pmi.inference._binding import bind
from pmi.inference._comparison import Comparison
from tests.support import FIXTURES, hot_deck, stack

COLUMNS = list("abcd")
STACKS = [(2,), (0, 1, 2, 3, 4), (0, 1, 3, 4), (0, 1, 1, 2, 3, 4)]
LAGS = np.abs(np.subtract.outer(range(4), range(4)))
KNOWN = 1.5 * 0.4**LAGS
UPPER = np.triu_indices(4)


def symmetric(entries):
    """Variances, then the given covariances, written without the product's help."""

    def build(theta):
        matrix = np.diag(theta[:4])
        for (i, j), value in zip(entries, theta[4:], strict=True):
            matrix[i, j] = matrix[j, i] = value
        return matrix

    return build, [1.0] * 4 + [0.0] * len(entries)


# The option, the mean as a function of its parameters, and how many there are.
MEANS = {
    "free": ("free", lambda b: b, 4),
    "equal": ("equal", lambda b: np.repeat(b, 4), 1),
    "fixed": (0.2, lambda b: np.full(4, 0.2), 0),
    "some": ({"b": 0.2}, lambda b: np.insert(b, 1, 0.2), 3),
    "groups": ([["a", "c"]], lambda b: b[[0, 1, 0, 2]], 3),
}
COVARIANCES = {
    "free": ({}, *symmetric(list(itertools.combinations(range(4), 2)))),
    "diagonal": ({"covariance": "diagonal"}, *symmetric([])),
    "blocks": ({"blocks": [["a", "c"], ["d", "b"]]}, *symmetric([(0, 2), (1, 3)])),
    "cycle": ({"zeros": [("a", "d"), ("c", "b")]}, *symmetric([(0, 1), (0, 2), (1, 3), (2, 3)])),
    "cs": ({"covariance": "compound-symmetry"}, lambda t: t[0] * t[1] ** (LAGS > 0), [1, 0]),
    "ar1": ({"covariance": "ar1"}, lambda t: t[0] * t[1] ** LAGS, [1, 0]),
    "known": ({"covariance": KNOWN}, lambda t: KNOWN, []),
}
MODELS = list(itertools.product(MEANS, COVARIANCES))


def model_of(mean, covariance):
    return Normal(COLUMNS, mean=MEANS[mean][0], **COVARIANCES[covariance][0])


def moments_of(mean, covariance, named):
    _, vector, k = MEANS[mean]
    return vector(named[:k]), COVARIANCES[covariance][1](named[k:])


def slopes(function, point, step=1e-6):
    columns = [(function(point + e) - function(point - e)) / 2 for e in step * np.eye(len(point))]
    return np.array(columns).T / step


@pytest.fixture(scope="module")
def table():
    rows = np.random.default_rng(0).multivariate_normal([0, 0.1, 0.3, 0.2], 0.5**LAGS, 150)
    return pd.DataFrame(rows * [1, 1.3, 0.9, 1.1], columns=COLUMNS)


@pytest.fixture(scope="module")
def imp(table):
    return hot_deck(table, ["a", "b", "d"], share=0.15)


@pytest.mark.parametrize(("mean", "covariance"), MODELS)
def test_a_fit_is_the_maximum_on_the_literal_stack(imp, mean, covariance):
    members, model = (0, 1, 1, 3), bind(imp, model_of(mean, covariance), None)
    rows, fit = stack(imp, members).to_numpy(), model.fit(members)

    def loss(named):
        mu, sigma = moments_of(mean, covariance, named)
        if np.linalg.eigvalsh(sigma)[0] < 1e-3:
            return 1e3
        return -stats.multivariate_normal.logpdf(rows, mu, sigma).mean()

    named = model.basis @ fit.estimates
    assert fit.log_likelihood == pytest.approx(-150 * loss(named), rel=1e-12)
    if len(named):
        start = np.append(np.zeros(MEANS[mean][2]), COVARIANCES[covariance][2])
        best = optimize.minimize(loss, start, method="SLSQP", tol=1e-14)
        np.testing.assert_allclose(named, best.x, atol=1e-5)
        at = model.derivatives(fit.estimates, members)
        np.testing.assert_allclose(at.score, 0, atol=1e-9)
        np.testing.assert_allclose(fit.covariance @ at.information, np.eye(len(named)), atol=1e-11)


@pytest.mark.parametrize("small_memory", [False, True])
@pytest.mark.parametrize("share", [0.0, 0.2, 0.9])
def test_any_stack_has_the_moments_of_the_literal_stack(table, share, small_memory, monkeypatch):
    if small_memory:
        monkeypatch.setattr(_column_moments, "_CHUNK_CELLS", 1)
    imp = hot_deck(table, COLUMNS, share=share)
    model = bind(imp, Normal(), None)
    for members in STACKS:
        rows = stack(imp, members)
        mu, sigma = moments_of("free", "free", model.basis @ model.fit(members).estimates)
        np.testing.assert_allclose(mu, rows.mean(), rtol=1e-12)
        np.testing.assert_allclose(sigma, rows.cov(ddof=0), atol=1e-14)


@pytest.mark.parametrize(("mean", "covariance"), [m for m in MODELS if m != ("fixed", "known")])
def test_derivatives_away_from_the_maximum(imp, mean, covariance):
    model, rows = bind(imp, model_of(mean, covariance), None), imp[1].to_numpy()
    point, structure, data = model.fit((0,)).estimates + 0.05, model.structure, model.data.of((1,))
    named, at = model.basis @ point, model.derivatives(point, (1,))

    def densities(inner):
        moments = moments_of(mean, covariance, model.basis @ inner)
        return stats.multivariate_normal.logpdf(rows, *moments)

    def saturated(named):
        mu, sigma = moments_of(mean, covariance, named)
        return np.append(mu, sigma[UPPER])

    def hessian(*data):
        return slopes(lambda x: structure.derivatives(x, *data, 1).score, named)

    numeric = slopes(densities, point)
    assert at.value == pytest.approx(densities(point).sum(), rel=1e-12)
    np.testing.assert_allclose(model.row_scores(point, 1), numeric, atol=1e-6)
    np.testing.assert_allclose(at.score, numeric.sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(structure.saturated(named), saturated(named))
    np.testing.assert_allclose(structure.jacobian(named), slopes(saturated, named), atol=1e-8)
    observed = structure.derivatives(named, *data, 1, observed=True).information
    np.testing.assert_allclose(observed, -hessian(*data), atol=1e-6)
    expected = -150 * model.basis @ hessian(*structure.moments(named)) @ model.basis
    np.testing.assert_allclose(at.information, expected, atol=1e-5)


def test_outside_the_parameter_space(imp):
    model = bind(imp, model_of("fixed", "ar1"), None)
    for point in ([1, 1.2], [-1, 0.2]):
        assert model.derivatives(np.array(point), (0,)).value == -np.inf


@pytest.mark.parametrize("covariance", ["compound-symmetry", "ar1"])
@pytest.mark.parametrize("mean", ["free", "equal"])
def test_against_nlme(mean, covariance):
    expected = json.loads((FIXTURES / "multivariate.json").read_text())["gls"][covariance][mean]
    imp = pmi.Imputations.from_frames([pd.read_csv(FIXTURES / "repeated.csv")] * 2)
    analysis = Normal(mean=mean, covariance=covariance)
    model = bind(imp, analysis, None)
    value = model.fit((0,)).log_likelihood
    np.testing.assert_allclose(pmi.pool(imp, analysis).estimate, expected["estimates"], rtol=1e-5)
    assert value == pytest.approx(expected["log_likelihood"], rel=1e-10)
    assert 2 * len(model.names) - 2 * value == pytest.approx(expected["aic"], rel=1e-10)


def test_complete_data_tests_are_the_closed_forms(table):
    imp, n = pmi.Imputations.from_frames([table, table]), len(table)
    mean, s = table.mean().to_numpy(), table.cov(ddof=0).to_numpy()

    def chi_square(null, **options):
        result = pmi.nested_test(imp, Normal(), null, **options)
        assert result.pvalue == pytest.approx(
            stats.chi2.sf(result.df1 * result.statistic, result.df1)
        )
        return result.df1 * result.statistic

    for option, rows in ((0, np.eye(4)), ("equal", np.diff(np.eye(4), axis=0))):
        distance = rows @ mean @ np.linalg.solve(rows @ s @ rows.T, rows @ mean)
        null = Normal(mean=option)
        assert chi_square(null, method="d4") == pytest.approx(n * np.log1p(distance))
        assert chi_square(null) == pytest.approx(n * distance)
        score = chi_square(null, method="d2", statistic="score")
        assert score == pytest.approx(n * distance / (1 + distance))
    ratio = np.linalg.det(s[:2, :2]) * np.linalg.det(s[2:, 2:]) / np.linalg.det(s)
    blocks = Normal(blocks=[["a", "b"], ["c", "d"]])
    assert chi_square(blocks, method="d4") == pytest.approx(n * np.log(ratio))


def test_d3_averages_the_mean_and_the_covariance(imp):
    frames = [frame.to_numpy() for frame in imp]

    def deviance(mu, sigma, rows):
        return -2 * stats.multivariate_normal.logpdf(rows, mu, sigma).sum()

    full = [(rows.mean(axis=0), np.cov(rows.T, ddof=0)) for rows in frames]
    null = [(np.zeros(4), rows.T @ rows / 150) for rows in frames]
    own = np.mean(
        [deviance(*b, x) - deviance(*a, x) for a, b, x in zip(full, null, frames, strict=True)]
    )
    a, b = ([np.mean(part, axis=0) for part in zip(*fits, strict=True)] for fits in (full, null))
    common = np.mean([deviance(*b, x) - deviance(*a, x) for x in frames])
    r = 6 * (own - common) / (4 * 4)
    result = pmi.nested_test(imp, Normal(), Normal(mean=0), method="d3")
    assert (result.riv, result.statistic) == pytest.approx((r, common / (4 * (1 + r))))


def test_every_pair_nests_exactly_when_it_should(imp):
    means = {("free", m) for m in MEANS} | {("groups", "equal")} | {(m, "fixed") for m in MEANS}
    covariances = {("free", c) for c in COVARIANCES} | {("ar1", "known")}
    covariances |= {("blocks", "diagonal"), ("cycle", "diagonal"), ("cycle", "blocks")}
    bound = {key: bind(imp, model_of(*key), None) for key in MODELS}
    for (outer, full), (inner, null) in itertools.product(bound.items(), repeat=2):
        embedding = full.embedding(null)
        nested = all(
            a == b or (a, b) in pairs
            for a, b, pairs in zip(outer, inner, (means, covariances), strict=True)
        )
        assert (embedding is not None) == nested, (outer, inner)
        if nested:
            curved = outer[1] == "free" and inner[1] in ("cs", "ar1")
            assert isinstance(embedding, CurvedEmbedding if curved else LinearEmbedding)
            point = null.fit((0,)).estimates
            value = full.derivatives(embedding(point), (0,)).value
            assert value == pytest.approx(null.fit((0,)).log_likelihood, rel=1e-12)
            if len(point):
                numeric = slopes(embedding, point)
                np.testing.assert_allclose(embedding.tangent(point), numeric, atol=1e-8)


@pytest.mark.parametrize(
    ("full", "null", "nested"),
    [
        (Normal(covariance="ar1"), Normal(list("dcba"), covariance="ar1"), True),
        (Normal(covariance="ar1"), Normal(list("bacd"), covariance="ar1"), False),
        (Normal(list("cadb"), mean={"b": 1}), Normal(mean=[0, 1, 2, 3], covariance="ar1"), True),
        (Normal(list("cadb"), mean={"a": 1}), Normal(mean=[0, 1, 2, 3]), False),
        (Normal(list("cadb"), zeros=[("a", "b")]), Normal(zeros=[("b", "a")]), True),
        (Normal(list("cadb"), zeros=[("a", "c")]), Normal(zeros=[("a", "b")]), False),
        (Normal(covariance="diagonal"), Normal(covariance=np.diag([1, 2, 3, 4])), True),
        (Normal(covariance="compound-symmetry"), Normal(covariance=np.eye(4)), True),
        (Normal(covariance="compound-symmetry"), Normal(covariance=np.diag([1, 2, 3, 4])), False),
        (
            Normal(["a", "b"], covariance="ar1"),
            Normal(["a", "b"], covariance="compound-symmetry"),
            True,
        ),
    ],
)
def test_nesting_in_special_cases(imp, full, null, nested):
    full, null = bind(imp, full, None), bind(imp, null, None)
    embedding = full.embedding(null)
    assert (embedding is not None) == nested
    if nested:
        fit = null.fit((0,))
        value = full.derivatives(embedding(fit.estimates), (0,)).value
        assert value == pytest.approx(fit.log_likelihood, rel=1e-12)


METHODS = [{"method": name} for name in ("auto", "d1", "d2", "d3")]
METHODS += [{"method": "d4", "riv": "positive"}]
METHODS += [{"method": "smi", "statistic": name} for name in ("wald", "score")]


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("null", [("equal", "ar1"), ("some", "cycle"), ("fixed", "known")])
def test_every_method_runs_in_any_order_of_columns(imp, null, options):
    one, other = (
        pmi.nested_test(imp, Normal(columns), model_of(*null), **options)
        for columns in (COLUMNS, list("cadb"))
    )
    assert 0 < one.pvalue <= 1
    assert one.statistic == pytest.approx(other.statistic, rel=1e-8)


@pytest.mark.parametrize("options", METHODS)
def test_units_do_not_matter(imp, options):
    other = imp.assign(a=lambda d: d.a * 1e8, b=lambda d: d.b * 1e-7, c=lambda d: d.c + 1e7)
    null = Normal(mean={"a": 0}, zeros=[("a", "d"), ("b", "c")])
    one, two = (pmi.nested_test(i, Normal(), null, **options) for i in (imp, other))
    assert one.statistic == pytest.approx(two.statistic, rel=1e-6)


def test_the_wald_test_of_compound_symmetry_is_that_of_linear_restrictions(imp):
    full, null = bind(imp, Normal(), None), bind(imp, model_of("free", "cs"), None)
    steps = [np.eye(14)[j] - np.eye(14)[j + 1] for j in (4, 5, 6, 8, 9, 10, 11, 12)]
    rows, fit = np.array(steps) @ full.basis, full.fit((0,))
    gap = rows @ fit.estimates
    expected = gap @ np.linalg.solve(rows @ fit.covariance @ rows.T, gap)
    assert Comparison(full, null).device("wald")((0,)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("variances", [(1, 0.5, 2), (2, 1, 0.1), (0.2, 0.21, 30)])
def test_the_highest_of_several_maxima_is_found(variances):
    means, grid = np.array([0.0, 7, 20]), np.linspace(0, 20, 200_001)
    structure = Normal(list("abc"), mean="equal", covariance="diagonal")._structure()
    profile = np.log(variances + (means - grid[:, None]) ** 2).sum(axis=1)
    found = structure.fit(means, np.diag(variances), 50).estimates[0]
    assert found == pytest.approx(grid[profile.argmin()], abs=1e-4)


def test_names_and_labelled_input(imp):
    assert pmi.pool(imp, Normal(["b", "a"])).terms == (
        *("mean[b]", "mean[a]", "var[b]", "var[a]", "cov[b, a]"),
    )
    assert pmi.pool(imp, model_of("groups", "ar1")).terms == (
        *("mean[a, c]", "mean[b]", "mean[d]", "variance", "rho"),
    )
    order = list("cadb")
    labelled = Normal(
        mean=pd.Series([0, 1, 2, 3], COLUMNS)[order],
        covariance=pd.DataFrame(KNOWN, COLUMNS, COLUMNS).loc[order, order[::-1]],
    )
    model = bind(imp, labelled, None)
    expected = stats.multivariate_normal.logpdf(imp[0], [0, 1, 2, 3], KNOWN).sum()
    assert model.fit((0,)).log_likelihood == pytest.approx(expected)
    assert not model.estimates_scale


def test_whole_numbers_and_numbered_columns(table):
    whole = (10 * table).round().astype("Int64").set_axis(range(4), axis=1)
    imp = hot_deck(whole, [0, 2])
    pooled = pmi.pool(imp, Normal([2, 0], blocks=[[0], [2]]))
    np.testing.assert_allclose(pooled.estimate[:2], stack(imp)[[2, 0]].mean().astype(float))


def test_a_union_contains_its_members(imp):
    for one, other in itertools.combinations(MODELS[::3], 2):
        models = [model_of(*one), model_of(*other)]
        union = models[0]._union(models[1:])._structure()
        assert all(union.embedding(model._structure()) is not None for model in models)
    pairs = [Normal(mean=0, blocks=[["a", x], ["d", y]]) for x, y in ("bc", "cb")]
    assert pairs[0]._union(pairs[1:]) == Normal()
    small = pairs[0]._union(pairs[1:], imp._contents)
    assert bind(imp, small, None).names == bind(imp, model_of("fixed", "cycle"), None).names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "a"}, "must be a list"),
        ({"columns": []}, "must be a list"),
        ({"columns": {"a", "b"}}, "no order"),
        ({"columns": ["a", "a"]}, "'a' twice"),
        ({"columns": ["a", "A"]}, "'A', which is no column"),
        ({"mean": "zero"}, "not known"),
        ({"mean": [0, 1]}, "2 values for 4 columns"),
        ({"mean": np.nan}, "not understood"),
        ({"mean": ["a", "b"]}, "not understood"),
        ({"mean": {"e": 0}}, "'e', which is not in the model"),
        ({"mean": [["a", "b"], ["b", "c"]]}, "'b' twice"),
        ({"covariance": "toeplitz"}, "not known"),
        ({"covariance": np.eye(3)}, "4 by 4"),
        ({"covariance": np.ones((4, 4))}, "positive definite"),
        ({"covariance": np.triu(KNOWN)}, "symmetric"),
        ({"covariance": "ar1", "zeros": [("a", "b")]}, "apply only"),
        ({"columns": ["a"], "covariance": "ar1"}, "two or more"),
        ({"zeros": ("a", "b")}, "list of lists"),
        ({"zeros": [("a", "a")]}, "'a' twice"),
        ({"zeros": [("a", "b", "c")]}, "takes pairs"),
        ({"blocks": [["a", "b"]]}, "leaves out 'c', 'd'"),
        ({"mean": 0, "covariance": KNOWN}, "nothing to estimate"),
    ],
)
def test_bad_options(imp, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, Normal(**options))


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (lambda d: "text", {}, "'e' is not numeric"),
        (lambda d: 0.1, {}, "'e' has the same value"),
        (lambda d: d.a - 2 * d.c, {}, "'a', 'c', 'e' are collinear"),
        (lambda d: d.a - 2 * d.c, {"zeros": [("a", "b")]}, "'a', 'c', 'e' are collinear"),
        (lambda d: d.a + 1, {"columns": ["a", "e"], "covariance": "ar1"}, "collinear"),
        (lambda d: d.a.mask(d.index == 3), {}, "'e' is still missing.*index 3"),
    ],
)
def test_data_that_cannot_be_fitted(imp, column, options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp.assign(e=column), Normal(**options))


@pytest.mark.parametrize(
    ("full", "null", "message"),
    [
        (Normal(), Normal(["a", "b", "c"]), "Only one of the models has 'd'"),
        (Normal(), "a ~ b", "different kinds"),
        (Normal(covariance="compound-symmetry"), Normal(covariance="diagonal"), "not nested"),
        (Normal(mean=0), Normal(), "swapped"),
        (Normal(), Normal(list("dcba")), "same model"),
    ],
)
def test_pairs_that_cannot_be_tested(imp, full, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imp, full, null)
