import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pmi
from pmi.analyses import MultivariateNormal

CORRELATION = [[1, 0.6, 0.3, 0], [0.6, 1, 0, 0.3], [0.3, 0, 1, 0.5], [0, 0.3, 0.5, 1]]


def waldman(n, rng, **losses):
    table = pd.DataFrame(rng.multivariate_normal(np.zeros(4), CORRELATION, n), columns=list("abcd"))
    for name, (intercept, slope, driver) in losses.items():
        table.loc[rng.random(n) < special.ndtr(intercept + slope * table[driver]), name] = np.nan
    return table


@pytest.fixture(scope="module")
def table():
    return waldman(400, np.random.default_rng(0), a=(-0.5, 0.4, "c"), b=(-0.5, 0.4, "d"))


def test_em_finds_the_maximum_and_the_information_is_its_hessian(table):
    table = table[["a", "b", "c"]] * [2, 0.5, 1] + 1
    exact = pmi.exact_normal(table)
    groups = [g.dropna(axis=1) for _, g in table.groupby([table.a.isna(), table.b.isna()])]

    def log_likelihood(theta):
        sigma, total = (
            theta[np.array([[3, 6, 7], [6, 4, 8], [7, 8, 5]])],
            0.0,
        )  # Variances come first.
        for group in groups:
            seen = table.columns.isin(group.columns)
            total += (
                stats.multivariate_normal(theta[:3][seen], sigma[seen][:, seen]).logpdf(group).sum()
            )
        return total

    estimate = exact.summary().estimate.to_numpy()
    assert exact.summary().estimate["cov[a, c]"] == pytest.approx(exact.covariance.a.c)
    assert exact.log_likelihood == pytest.approx(log_likelihood(estimate), rel=1e-12)
    assert np.abs(approx_fprime(estimate, log_likelihood, centered=True)).max() < 1e-4
    np.testing.assert_allclose(
        exact.observed_information, -approx_hess(estimate, log_likelihood), atol=2e-3, rtol=1e-4
    )
    assert exact.design_imbalance is None
    json.dumps(exact.to_dict(), allow_nan=False)


def test_design_imbalance_is_formula_13():
    table = waldman(500, np.random.default_rng(1), a=(0, 1, "c"))[["a", "c"]]
    lost, x = table.a.isna().to_numpy(), np.column_stack([np.ones(500), table.c])
    q_mis, q_obs = (x[rows].T @ x[rows] / rows.sum() for rows in (lost, ~lost))
    expected = lost.sum() / (~lost).sum() * (1 - np.trace(q_mis @ np.linalg.inv(q_obs)) / 2)
    assert pmi.exact_normal(table).design_imbalance == pytest.approx(expected, rel=1e-7)


def test_the_published_traces():
    """Means of 10 data sets, against the limits 2.61 and 8.41; Waldman prints 2.64 and 8.5."""
    rng, null = np.random.default_rng(2), MultivariateNormal(mean={"a": 0})
    fits = [pmi.exact_normal(waldman(50_000, rng, a=(0.8, 1.2, "c"))) for _ in range(10)]
    found = np.array([(fit.projected_trace(null), fit.naive_difference(null)) for fit in fits])
    assert (np.abs(found.mean(axis=0) - [2.61, 8.41]) < 4 * stats.sem(found)).all()


MODELS = {
    "diagonal": MultivariateNormal(covariance="diagonal"),
    "ar1": MultivariateNormal(list("abdc"), covariance="ar1", mean="equal"),
    "true": MultivariateNormal(zeros=[("a", "d"), ("b", "c")]),
    "free": MultivariateNormal(),
}


@pytest.mark.parametrize("correction", ["trace", "two-moment"])
def test_many_imputations_approach_the_exact_route(correction):
    """Proper imputation adds terms of order one to deviances, but not to the corrections."""
    table = waldman(5000, np.random.default_rng(3), a=(-0.5, 0.4, "c"), b=(-0.5, 0.4, "d"))
    imp, exact = pmi.impute(table, m=150, rng=1), pmi.exact_normal(table)
    models = {name: MODELS[name] for name in ("diagonal", "true", "free")}
    found, limit = (pmi.compare(s, models, correction=correction).summary() for s in (imp, exact))
    assert (abs(found.delta - limit.delta) <= 4 * found.delta_error).all()
    assert (limit.delta_error == 0).all()


def test_with_complete_data_the_routes_agree_exactly(table):
    complete = table.dropna()
    exact = pmi.exact_normal(complete)
    one, other = (
        pmi.compare(s, MODELS, correction="equating") for s in (exact, pmi.impute(complete, m=3))
    )
    np.testing.assert_allclose(one.summary(), other.summary(), atol=1e-7)
    assert (exact.trace, exact.q_bar()) == (0, pytest.approx(exact.log_likelihood))


def test_results_follow_a_change_of_units(table):
    plain, scaled = pmi.exact_normal(table), pmi.exact_normal(table * [1e5, 1e-4, 1, 3] + 1e3)
    null = MODELS["true"]
    assert scaled.projected_trace(null) == pytest.approx(plain.projected_trace(null), rel=1e-6)
    ratios = [pmi.corrected_likelihood_ratio(e, MODELS["free"], null) for e in (plain, scaled)]
    assert ratios[0].corrected == pytest.approx(ratios[1].corrected, rel=1e-5)


def test_bad_input(table):
    for bad, message in [
        (table.assign(e="text"), "'e' must hold finite numbers"),
        (table.assign(e=table.c + table.d), "no proper maximum"),
        (table.assign(a=table.a.where(table.b.isna())), "no proper maximum"),
    ]:
        with pytest.raises(pmi.PmiError, match=message):
            pmi.exact_normal(bad)
    with pytest.raises(pmi.PmiError, match="takes pmi.analyses.MultivariateNormal"):
        pmi.compare(pmi.exact_normal(table), ["a ~ b", "a ~ 1"])
