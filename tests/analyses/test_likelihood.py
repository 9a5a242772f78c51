import functools
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, optimize, stats

import pmi
from pmi.analyses import GLM, Likelihood
from pmi.data._imputations import contents_of
from tests.support import complete_table, hot_deck

pytestmark = pytest.mark.filterwarnings("ignore:The tested parameters lack more")


@functools.cache
def imputed():
    return hot_deck(complete_table()[["x", "z", "y", "b"]].astype(float), ["x", "y", "b"], m=3)


def bind(model, imp=None):
    return model._bind(contents_of(imp or imputed()))


def normal(residuals, variance):
    return -(np.log(2 * np.pi * variance) + residuals**2 / variance) / 2


def mean(p, d):
    """Columns are taken by position, which is several times faster than by name."""
    return p["a"] + d.to_numpy()[:, :2] @ [p["x"], p.get("z", 0)]


def linear(p, d):
    return normal(d.to_numpy()[:, 2] - mean(p, d), p["v"])


def logistic(p, d):
    eta = mean(p, d)
    return d.to_numpy()[:, 3] * eta - np.logaddexp(0, eta)


def location(p, d):
    return normal(d["y"].to_numpy() - p["a"], p.get("v", 1.0))


LINEAR = Likelihood(linear, {"a": 0, "x": 0, "z": 0, "v": 1})
LOGISTIC = Likelihood(logistic, {"a": 0, "x": 0, "z": 0})


def outcome(result):
    return result.statistic, result.riv, result.pvalue


def test_pool_equals_the_logistic_analysis():
    theirs = pmi.pool(imputed(), "b ~ x + z", family="binomial", dfcom=math.inf)
    np.testing.assert_allclose(pmi.pool(imputed(), LOGISTIC).summary(), theirs.summary(), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "d1", "dfcom": math.inf},
        {"method": "d2"},
        {"method": "d3"},
        {"method": "d4"},
        {"method": "smi"},
        {"method": "smi", "statistic": "wald"},
        {"method": "smi", "statistic": "score"},
    ],
)
def test_tests_equal_the_logistic_analysis(options):
    mine = pmi.nested_test(imputed(), LOGISTIC, LOGISTIC.restricted(x=0, z=0), **options)
    theirs = pmi.nested_test(imputed(), "b ~ x + z", "b ~ 1", family="binomial", **options)
    assert outcome(mine) == pytest.approx(outcome(theirs), rel=1e-5)


def test_wald_methods_equal_the_linear_analysis_but_for_its_unbiased_variance():
    mine, theirs = pmi.pool(imputed(), LINEAR), pmi.pool(imputed(), "y ~ x + z")
    np.testing.assert_allclose(mine.estimate[:3], theirs.estimate, rtol=1e-7)
    np.testing.assert_allclose(mine.within[:3, :3], theirs.within * 117 / 120, rtol=1e-5)
    d1 = pmi.nested_test(imputed(), LINEAR, LINEAR.restricted(x=0), method="d1")
    total = theirs.within[1, 1] * 117 / 120 + 4 / 3 * theirs.between[1, 1]
    assert d1.statistic == pytest.approx(theirs.estimate[1] ** 2 / total, rel=1e-5)


@pytest.mark.parametrize("method", ["d3", "d4", "smi"])
def test_likelihood_ratios_equal_the_linear_analysis(method):
    mine = pmi.nested_test(imputed(), LINEAR, LINEAR.restricted(x=0.2), method=method)
    theirs = pmi.nested_test(imputed(), "y ~ x + z", "y ~ z + offset(0.2 * x)", method=method)
    assert (mine.statistic, mine.riv) == pytest.approx((theirs.statistic, theirs.riv))


@pytest.mark.parametrize("members", [(1,), (0, 1, 2), (0, 2), (0, 0, 1)])
def test_fits_and_derivatives_equal_the_exact_ones(members):
    mine, theirs = bind(LOGISTIC), bind(GLM("b ~ x + z", family="binomial"))
    into = np.linalg.solve(theirs.basis, mine.basis)
    fit, exact = mine.fit(members), theirs.fit(members)
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-10)
    np.testing.assert_allclose(into @ fit.estimates, exact.estimates, atol=1e-8)
    point = fit.estimates + 0.3
    found, wanted = mine.derivatives(point, members), theirs.derivatives(into @ point, members)
    np.testing.assert_allclose(found.score, wanted.score @ into, rtol=1e-7)
    np.testing.assert_allclose(found.information, into.T @ wanted.information @ into, atol=1e-5)
    rows = theirs.row_scores(into @ point, 2) @ into
    np.testing.assert_allclose(mine.row_scores(point, 2), rows, atol=1e-7)


def autoregression(p, d):
    e, rho = d["y"].to_numpy() - p["mean"], p["rho"]
    return normal(e[0], p["v"] / (1 - rho**2)) + normal(e[1:] - rho * e[:-1], p["v"]).sum()


def test_a_time_series_is_never_joined_end_to_end():
    y = np.random.default_rng(0).normal(size=60)
    for t in range(1, 60):
        y[t] += 0.8 * y[t - 1]
    imp = hot_deck(pd.DataFrame({"y": y}), ["y"], m=3, share=0.1)
    series = np.array([d.y for d in imp])

    def profile(rho):
        """Generalised least squares with the whole covariance matrix."""
        shape = linalg.toeplitz(rho ** np.arange(60)) / (1 - rho**2)
        weights = np.linalg.inv(shape)
        level = (series @ weights).sum() / (3 * weights.sum())
        variance = np.mean((series - level) @ weights * (series - level))
        value = stats.multivariate_normal.logpdf(series - level, cov=variance * shape).mean()
        return value, [level, rho, variance]

    best = optimize.minimize_scalar(
        lambda rho: -profile(rho)[0], bounds=(0, 0.99), options={"xatol": 1e-10}
    )
    full = Likelihood(autoregression, {"mean": 0, "rho": 0, "v": 1}, bounds={"rho": (-1, 1)})
    model = bind(full, imp)
    fit = model.fit(model.everything)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-9)
    assert list(model.basis @ fit.estimates) == pytest.approx(profile(best.x)[1], rel=1e-6)
    result = pmi.nested_test(imp, full, full.restricted(rho=0), method="d4")
    assert result.statistic * (1 + result.riv) == pytest.approx(2 * (-best.fun - profile(0)[0]))
    with pytest.raises(pmi.PmiError, match="a term for each row"):
        model.row_scores(fit.estimates, 0)


def test_only_d3_depends_on_the_parametrisation():
    def bent(p, d):
        return linear({**p, "x": np.sinh(4 * p["x"]) / 4, "v": np.exp(p["v"])}, d)

    def run(model, method):
        return pmi.nested_test(imputed(), model, model.restricted(x=0), method=method)

    other = Likelihood(bent, dict.fromkeys(LINEAR.start, 0))
    assert outcome(run(other, "d4")) == pytest.approx(outcome(run(LINEAR, "d4")))
    assert outcome(run(other, "smi"))[:2] == pytest.approx(outcome(run(LINEAR, "smi"))[:2])

    def at_mean(terms):
        fits = [smf.ols(f"y ~ {terms}", d).fit() for d in imputed()]
        each = pd.DataFrame([f.params for f in fits]).rename(columns={"Intercept": "a"})
        each["x"] = np.arcsinh(4 * each.get("x", 0)) / 4
        each["v"] = [np.log(f.ssr / 120) for f in fits]
        return np.mean([bent(each.mean(), d).sum() for d in imputed()])

    d3 = run(other, "d3")
    assert d3.statistic * (1 + d3.riv) == pytest.approx(2 * (at_mean("x + z") - at_mean("z")))
    assert d3.riv != pytest.approx(run(LINEAR, "d3").riv, rel=1e-4)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": lambda d: 1e4 * d.x, "z": lambda d: 1e-4 * d.z},
        {"y": lambda d: 1e4 * d.y + 1e6},
        {"y": lambda d: 1e-4 * d.y},
        {"x": lambda d: d.x + 2000},
    ],
)
def test_badly_scaled_parameters(columns):
    imp = imputed().assign(**columns)
    mine, theirs = pmi.pool(imp, LINEAR), pmi.pool(imp, "y ~ x + z")
    np.testing.assert_allclose(mine.estimate[:3], theirs.estimate, rtol=1e-6)
    np.testing.assert_allclose(mine.within[:3, :3], theirs.within * 117 / 120, rtol=1e-5)


def test_with_nothing_imputed_and_nothing_free_the_z_test_comes_out():
    table = complete_table()
    imp, full = pmi.Imputations.from_frames([table, table]), Likelihood(location, {"a": 0})
    for method in ("auto", "d3", "d4", "smi"):
        result = pmi.nested_test(imp, full, full.restricted(a=0.3), method=method)
        assert result.statistic == pytest.approx(120 * (table.y.mean() - 0.3) ** 2)


def test_a_null_by_name_is_verified():
    smaller = Likelihood(linear, {"v": 2, "x": 0, "a": 0})
    by_name, restricted = (
        pmi.nested_test(imputed(), LINEAR, null, method="d2")
        for null in (smaller, LINEAR.restricted(z=0))
    )
    assert outcome(by_name) == pytest.approx(outcome(restricted))
    for wrong in (lambda p, d: linear(p, d) + 1e-3, lambda p, d: linear({**p, "x": -p["x"]}, d)):
        with pytest.raises(pmi.PmiError, match="not nested by name"):
            pmi.nested_test(imputed(), LINEAR, Likelihood(wrong, smaller.start))


def test_a_null_that_the_user_vouches_for():
    def equal_slopes(p, d):
        return linear({**p, "x": p["both"], "z": p["both"]}, d)

    start = {"a": 0, "both": 0, "v": 1}
    with pytest.raises(pmi.PmiError, match="assume_nested=True"):
        pmi.nested_test(imputed(), LINEAR, Likelihood(equal_slopes, start))
    null = Likelihood(equal_slopes, start, assume_nested=True)
    with pytest.warns(pmi.PmiWarning, match="assumed, not verified"):
        mine = pmi.nested_test(imputed(), LINEAR, null, method="d4")
    theirs = pmi.nested_test(imputed(), "y ~ x + z", "y ~ I(x + z)", method="d4")
    assert outcome(mine) == pytest.approx(outcome(theirs))
    with pytest.warns(pmi.PmiWarning), pytest.raises(pmi.PmiError, match="do not apply"):
        pmi.nested_test(imputed(), LINEAR, null, method="d1")


@pytest.mark.parametrize(
    ("full", "null", "message"),
    [
        (LOGISTIC.restricted(z=0), LOGISTIC, "swapped"),
        (LOGISTIC, LOGISTIC, "same model"),
        (LOGISTIC.restricted(z=0), LOGISTIC.restricted(z=1, x=0), "not nested"),
        (LOGISTIC, GLM("b ~ x", family="binomial"), "Write both as a Likelihood"),
    ],
)
def test_refused_comparisons(full, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imputed(), full, null)


def test_estimates_on_a_bound():
    means = np.array([d.y.mean() for d in imputed()])
    floor = np.sort(means)[:2].mean()

    def guarded(p, d):
        assert p["a"] >= floor
        return location(p, d)

    full = Likelihood(guarded, {"a": 5, "v": 9}, bounds={"a": (floor, None), "v": (0, None)})
    with pytest.warns(pmi.PmiWarning, match="'a' lies on a bound"):
        pooled = pmi.pool(imputed(), full)
    levels = np.maximum(means, floor)
    variances = [((d.y - a) ** 2).mean() for d, a in zip(imputed(), levels, strict=True)]
    assert list(pooled.estimate) == pytest.approx([levels.mean(), np.mean(variances)])
    assert "conservative" in bind(full).embedding(bind(full.restricted(a=floor))).caveat


def test_an_open_bound_may_raise():
    def strict(p, d):
        return -120 * math.log(p["sd"]) - float((d["y"] ** 2).sum()) / (2 * p["sd"] ** 2)

    pooled = pmi.pool(imputed(), Likelihood(strict, {"sd": 500}, bounds={"sd": (0, None)}))
    assert pooled.estimate[0] == pytest.approx(np.mean([np.mean(d.y**2) ** 0.5 for d in imputed()]))


@pytest.mark.parametrize("outside", [math.nan, -math.inf])
def test_impossible_values_need_no_bounds(outside):
    model = Likelihood(lambda p, d: location(p, d) if p["v"] > 0 else outside, {"a": 0, "v": 1e3})
    expected = np.mean([[d.y.mean(), d.y.var(ddof=0)] for d in imputed()], axis=0)
    assert pmi.pool(imputed(), model).estimate == pytest.approx(expected)
    assert bind(model).derivatives(np.array([0, -1.0]), (0,)).value == -math.inf


def test_a_function_may_change_its_arguments():
    def vandal(p, d):
        terms = location(p, d)
        d.loc[:, "y"] += 1
        d["y"].array[0] = 99
        del d["x"]
        p.clear()
        return terms

    found = pmi.pool(imputed(), Likelihood(vandal, {"a": 0})).estimate[0]
    assert found == pytest.approx(np.mean([d.y.mean() for d in imputed()]))


def test_an_exception_names_the_imputation():
    second = imputed()[1].y

    def picky(p, d):
        return d["absent"] if d["y"].equals(second) else location(p, d)

    with pytest.raises(pmi.PmiError, match="KeyError.*imputation 2, at a = 0") as caught:
        pmi.pool(imputed(), Likelihood(picky, {"a": 0}))
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, d: None, "NoneType"),
        (lambda p, d: location(p, d)[1:], r"shape \(119,\)"),
        (lambda p, d: location(p, d).astype("float32"), "too coarse"),
        (lambda p, d: math.nan, "not finite at the start"),
        (location, "maximum was found along 'c'"),
        (lambda p, d: location({"a": p["a"] + p["c"]}, d), "along 'a', 'c'"),
        (lambda p, d: location(p, d) - np.exp(p["c"]), "along 'c'"),
        (lambda p, d: location(p, d) - abs(p["c"] - 1), "along 'c'"),
        (lambda p, d: -location(p, d) - p["c"] ** 2, "no smooth maximum"),
    ],
)
def test_functions_that_cannot_be_fitted(function, message):
    imp = pmi.Imputations.from_frames([imputed()[0][["y"]]] * 2)
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, Likelihood(function, {"a": 0, "c": 0}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Likelihood("y ~ x", {"a": 0}), "needs a function"),
        (lambda: Likelihood(location, [0]), "start must be a dict"),
        (lambda: Likelihood(location, {}), "start is empty"),
        (lambda: Likelihood(location, {"a": math.nan}), "finite number"),
        (lambda: Likelihood(location, {"a": 0}, bounds={"A": (0, 1)}), "Did you mean 'a'"),
        (lambda: Likelihood(location, {"a": 0}, bounds={"a": 1}), "lower, upper"),
        (lambda: Likelihood(location, {"a": 0}, bounds={"a": (0, 1)}), "starts at 0"),
        (lambda: Likelihood(location, {"a": 1}, bounds={"a": (0, 2)}).restricted(a=3), "fixed at"),
        (lambda: LINEAR.restricted(X=0), "Did you mean 'x'"),
        (lambda: LINEAR.restricted(), "needs parameters"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(pmi.PmiError, match=message):
        make()
