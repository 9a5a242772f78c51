"""Gibbs, NUTS and the closed-form posterior of a monotone pattern."""

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pmi
from tests.support import joint_model

pytestmark = pytest.mark.filterwarnings("ignore:.*is never negative")

# Monte Carlo standard errors allowed: over 100 comparisons, a false alarm once in 150 seeds.
ERRORS = 4


def monotone_table(n=60):
    rng = np.random.default_rng(3)
    x = rng.normal(10, 3, n)
    a = 100 + 5 * x + rng.normal(0, 20, n)
    b = 0.01 * a - 0.05 * x + rng.normal(0, 0.2, n)
    lose_a = rng.random(n) < special.expit((x - 14) / 3)
    lose_b = lose_a | (rng.random(n) < special.expit((a - 175) / 25))
    return pd.DataFrame(
        {"x": x, "a": np.where(lose_a, np.nan, a), "b": np.where(lose_b, np.nan, b)}
    )


def exact_draws(table, count=400_000):
    """Under Jeffreys' prior the two regressions have independent normal-inverse-χ² posteriors."""
    rng = np.random.default_rng(0)
    table = table.assign(x=table.x - table.x.mean(), one=1.0)

    def regression(response, predictors, position):
        rows = table.dropna(subset=response)
        x, y = rows[predictors].to_numpy(), rows[response].to_numpy()
        estimate, squares = np.linalg.lstsq(x, y)[:2]
        # n − d − q + j, with d = 2 predictors and q = 2 responses.
        variance = squares / rng.chisquare(len(y) - 4 + position, count)
        noise = rng.multivariate_normal(np.zeros(len(predictors)), np.linalg.inv(x.T @ x), count)
        return (estimate + np.sqrt(variance)[:, None] * noise).T, variance

    (mean_a, slope_a), var_a = regression("a", ["one", "x"], 1)
    (level, slope, link), rest = regression("b", ["one", "x", "a"], 2)
    sd_b = np.sqrt(rest + link**2 * var_a)
    return {
        "mean": np.column_stack([mean_a, level + link * mean_a]),
        "coef": np.column_stack([slope_a, slope + link * slope_a])[:, :, None],
        "sd": np.column_stack([np.sqrt(var_a), sd_b]),
        "corr": (link * np.sqrt(var_a) / sd_b)[:, None],
    }


def posterior(table, sampler, m=1500):
    """A large m asks for a large effective sample."""
    imp = pmi.impute(
        table, model=pmi.imputers.Normal(sampler=sampler), m=m, rng=1, convergence="parameters"
    )
    assert imp.provenance["convergence"]["sampler"] == sampler
    return imp.tree["posterior"].to_dataset()


def moments(draws):
    errors = {method: az.mcse(draws, method=method) for method in ("mean", "sd")}
    return {"mean": draws.mean(["chain", "draw"]), "sd": draws.std(["chain", "draw"])}, errors


def assert_matches_closed_form(draws, table):
    found, errors = moments(draws)
    for name, exact in exact_draws(table).items():
        for kind, value in {"mean": exact.mean(axis=0), "sd": exact.std(axis=0)}.items():
            assert (abs(found[kind][name] - value) < ERRORS * errors[kind][name]).all(), (
                kind,
                name,
            )


def test_gibbs_matches_the_closed_form():
    assert_matches_closed_form(posterior(monotone_table(), "gibbs", 4000), monotone_table())


def test_nuts_matches_the_closed_form_and_gibbs_on_any_pattern():
    table = monotone_table()
    assert_matches_closed_form(posterior(table, "nuts"), table)
    b_alone = table.a.isna() & (table.index % 2 == 0)
    table.loc[b_alone, "b"] = np.linspace(0.5, 1.5, b_alone.sum())
    (gibbs, gibbs_error), (nuts, nuts_error) = (
        moments(posterior(table, sampler)) for sampler in ("gibbs", "nuts")
    )
    for kind in gibbs:
        bound = ERRORS * xr.ufuncs.hypot(gibbs_error[kind], nuts_error[kind])
        assert all(within.all() for within in (abs(gibbs[kind] - nuts[kind]) < bound).values())


def test_imputations_follow_the_exact_predictive_law():
    """With one incomplete column it is Student's t around the least-squares line."""
    table = monotone_table(15)[["x", "a"]]
    seen, row = table.dropna(), table.index[table.a.isna()][0]
    x = np.column_stack([np.ones(len(seen)), seen.x])
    estimate, squares = np.linalg.lstsq(x, seen.a)[:2]
    new, df = np.array([1, table.x[row]]), len(seen) - 2
    scale = np.sqrt(squares[0] / df * (1 + new @ np.linalg.solve(x.T @ x, new)))
    draws = pmi.impute(table, m=3000, rng=2).to_xarray()["a"].sel(row=row)
    assert stats.kstest(draws, stats.t(df, new @ estimate, scale).cdf).pvalue > 0.001


@pytest.mark.parametrize("ridge", [0, 3])
def test_logp_is_the_observed_data_posterior(ridge):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(size=(80, 4)), columns=list("xabc"))
    table[list("abc")] = table[list("abc")].mask(rng.random((80, 3)) < 0.3)
    standard = ((table - table.mean()) / table.std(ddof=0)).to_numpy()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        logp = pmi.imputers.Normal(ridge=ridge).build(table).compile_logp()

    scale = np.array(pmi.imputers.Normal(ridge=ridge)._plan(table).factors[0].prior_scale)

    def by_hand(point):
        root = np.diag(np.exp(point["cholesky"][:3]))
        root[np.tril_indices(3, -1)] = point["cholesky"][3:]
        covariance, total = root @ root.T, 0.0
        for x, y in zip(standard[:, 0], standard[:, 1:], strict=True):
            if (seen := ~np.isnan(y)).any():
                mean = (np.array([1, x]) @ point["coef"])[seen]
                total += stats.multivariate_normal(mean, covariance[seen][:, seen]).logpdf(y[seen])
        prior = -(ridge + 4) / 2 * np.linalg.slogdet(covariance)[1]
        prior -= scale @ np.diag(np.linalg.inv(covariance)) / 2
        return total + prior + np.log(np.diag(root)) @ [4, 3, 2]

    for _ in range(3):
        point = {"coef": rng.normal(size=(2, 3)), "cholesky": rng.normal(size=6) / 2}
        assert logp(point) == pytest.approx(by_hand(point), rel=1e-10)


def test_log_likelihood_and_replicates_are_in_the_tables_units():
    table = monotone_table()
    bound = joint_model(table, pmi.imputers.Normal())
    draw = {"mean": np.array([150, 1.0]), "coef": np.array([[5], [0.1]])}
    draw |= {"sd": np.array([20, 0.3]), "corr": np.array([0.6])}
    means = draw["mean"] + np.outer(table.x - table.x.mean(), draw["coef"])
    covariance = np.array([[400, 3.6], [3.6, 0.09]])
    both = table.b.notna().to_numpy()
    expected = np.nan_to_num(stats.norm(means[:, 0], 20).logpdf(table.a))
    residuals = table[["a", "b"]].to_numpy() - means
    expected[both] = stats.multivariate_normal(cov=covariance).logpdf(residuals[both])
    np.testing.assert_allclose(bound.log_likelihood(draw), expected, atol=1e-10)

    rng = np.random.default_rng(0)
    noise = np.vstack([bound.replicate(draw, rng)[["a", "b"]] - means for _ in range(200)])
    whitened = noise @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    error = np.abs(whitened.T @ whitened / len(noise) - np.eye(2))
    assert error.max() < ERRORS * np.sqrt(2 / len(noise))
