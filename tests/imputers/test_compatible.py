"""Compatible imputation, against its posterior worked out by quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pmi
from tests.support import joint_model

FORMULA, N = "y ~ x + I(x^2)", 60
UNLIMITED = pmi.imputers.Latent(copula=False, bounds=dict.fromkeys("xw", (None, None)))


def small_table(family):
    """x and y are incomplete; w is an auxiliary column that bears on both."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    eta = 0.5 * x + 0.4 * x**2 - 0.3
    draws = {"gaussian": rng.normal(eta), "binomial": rng.binomial(1, special.expit(eta))}
    y = (draws | {"poisson": rng.poisson(np.exp(np.minimum(eta, 2)))})[family] * 1.0
    table = pd.DataFrame({"x": x, "y": y, "w": rng.normal(x + 0.3 * y)})
    table.loc[:17, "x"], table.loc[18:23, "y"] = np.nan, np.nan
    return table


class Exact:
    """The observed-data posterior in the imputer's coordinates, with missing cells on a grid."""

    def __init__(self, table, family):
        self.family, self.bound = (
            family,
            joint_model(table, UNLIMITED, analysis=FORMULA, family=family),
        )
        covariates, outcome, auxiliary = self.bound.plan.factors
        self.terms, self.shrinkage = outcome.terms, auxiliary.priors[0].shrinkage
        self.scales = [factor.priors[0].variance_scale for factor in (covariates, auxiliary)]
        standard = (table - table.mean()) / table.std(ddof=0)
        grid = np.linspace(-5, 5, 41)
        x = np.where(table.x.isna().to_numpy()[:, None], grid, standard.x.to_numpy()[:, None])
        ys = {"gaussian": grid, "binomial": np.arange(41.0), "poisson": np.arange(41.0)}[family]
        y = (standard if family == "gaussian" else table).y.to_numpy()[:, None]
        self.x, self.y, self.w = x, np.where(np.isnan(y), ys, y), standard.w.to_numpy()[:, None]
        raw = table.x.mean() + table.x.std(ddof=0) * x
        self.design = self.terms.matrix({"x": raw.ravel()}).reshape(N, 41, 3)
        widths = table.x.isna() * 0.25 + table.y.isna() * (0.25 if family == "gaussian" else 1)
        self.log_widths = np.log(np.where(widths > 0, widths, 1 / 41))

    def rows(self, theta):
        coef, mean, link, (v_x, v_w, v_y) = theta[:3], theta[3], theta[4:8], np.exp(theta[9:])
        eta, y = self.design @ coef, self.y
        outcome = {
            "gaussian": lambda: normal(y, eta, v_y),
            "binomial": lambda: np.where(y > 1, -np.inf, y * eta - np.logaddexp(0, eta)),
            "poisson": lambda: y * eta - np.exp(np.minimum(eta, 50)) - special.gammaln(y + 1),
        }[self.family]()
        response = np.log1p(y) if self.family == "poisson" else y
        given = link[0] + self.design[..., 1:] @ link[1:3] + link[3] * response
        joint = normal(self.x, mean, v_x) + outcome + normal(self.w, given, v_w)
        return special.logsumexp(joint, axis=1) + self.log_widths

    def log_density(self, theta):
        # The auxiliary slopes are Student's t, with the log of their squared scale in theta[8].
        prior = normal(theta[:5], 0, np.append(25, np.full(4, 2.5)) ** 2).sum()
        prior -= (2 * np.log1p(theta[5:8] ** 2 / np.exp(theta[8]) / 3) + theta[8] / 2).sum()
        prior -= 2 * theta[8] + self.shrinkage * np.exp(-theta[8])
        shapes, scales = [1, 1, 0.5], [*self.scales, 1e-4]
        if self.family != "gaussian":  # There is no third variance: any proper law will do.
            shapes[2], scales[2] = 50, 50
        prior -= theta[9:] @ shapes + np.exp(-theta[9:]) @ scales
        return prior + self.rows(theta).sum()

    def moments(self, count=4000):
        """The analysis's coefficients, by importance sampling: means and their errors."""
        found = optimize.minimize(lambda theta: -self.log_density(theta), np.zeros(12))
        proposal = stats.multivariate_t(found.x, 1.2 * found.hess_inv, df=8, seed=0)
        draws = proposal.rvs(count)
        weights = special.softmax([self.log_density(d) for d in draws] - proposal.logpdf(draws))
        values = np.hstack([draws[:, :3], draws[:, :3] ** 2])
        return weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2)


def normal(value, mean, variance):
    return -((value - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_sampler_matches_the_exact_posterior(family):
    table = small_table(family)
    imp = pmi.impute(
        table,
        model=UNLIMITED,
        analysis=FORMULA,
        family=family,
        m=2,
        rng=1,
        convergence="parameters",
    )
    coef = imp.tree["posterior"]["coef"]
    found = np.concatenate([v.mean(["chain", "draw"]) for v in (coef, coef**2)])
    error = np.concatenate([az.mcse(v.to_dataset())["coef"] for v in (coef, coef**2)])
    expected, expected_error = Exact(table, family).moments()
    assert (abs(found - expected) < 4 * np.hypot(error, expected_error)).all()


DRAW = {
    "coef": np.array([0.1, 0.3, 0.3]),
    "variance": np.array([0.3]),
    "covariate_coef": np.array([0.1]),
    "covariate_variance": np.array([0.9]),
    "auxiliary_coef": np.array([0.1, 0.4, 0.1, 0.3]),
    "auxiliary_variance": np.array([0.6]),
}
THETA = np.concatenate([DRAW["coef"], [0.1], DRAW["auxiliary_coef"], np.log([1, 0.9, 0.6, 0.3])])


def test_cells_are_drawn_from_their_exact_conditional_law():
    table = small_table("gaussian")
    exact, row = Exact(table, "gaussian"), int(table.y[:18].argmax())
    copies = exact.bound.for_rows(table.iloc[[row] * 3000])
    draws = copies.draw_missing(DRAW, np.random.default_rng(0))["x"]
    grid = np.linspace(-6, 6, 4001)
    design = exact.terms.matrix({"x": grid})
    y, w, link = exact.y[row, 0], exact.w[row, 0], DRAW["auxiliary_coef"]
    density = np.exp(
        normal((grid - table.x.mean()) / table.x.std(ddof=0), 0.1, 0.9)
        + normal(y, design @ DRAW["coef"], 0.3)
        + normal(w, link[0] + design[:, 1:] @ link[1:3] + link[3] * y, 0.6)
    )
    cdf = np.cumsum(density) / density.sum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


def test_the_row_likelihood():
    table = small_table("gaussian")
    exact = Exact(table, "gaussian")
    units = table.notna().to_numpy() @ np.log(table.std(ddof=0))
    gap = exact.bound.log_likelihood(DRAW) + units - exact.rows(THETA)
    np.testing.assert_allclose(gap[24:], 0, atol=1e-9)
    assert abs(gap[:24].mean()) < 4 * stats.sem(gap[:24])


def test_mixed_covariates_transforms_and_offsets_and_a_saved_model(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=200), "g": rng.choice(list("abc"), 200)})
    table["my t"] = rng.gamma(3, size=200)
    table["y"] = np.exp(rng.normal(table.x / 2 + (table.g == "a") + np.log(table["my t"])))
    table = table.mask(rng.random(table.shape) < 0.1)
    formula = "log(y) ~ poly(x, 2) + center(x):g + offset(log(`my t`))"
    imp = pmi.impute(table, analysis=formula, m=3, rng=1)
    pd.testing.assert_frame_equal(imp[0].mask(table.isna()), table, check_exact=True)
    assert (imp[0][["my t", "y"]] > 0).all(axis=None)
    assert f"Compatible with {formula}" in " ".join(repr(imp).split())
    imp.save(tmp_path / "imp.nc")
    live, loaded = (
        pmi.impute_new(i, table[:20], rng=1) for i in (imp, pmi.load(tmp_path / "imp.nc"))
    )
    assert live[2].equals(loaded[2])
    assert not live[2].isna().any(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": "y ~ xx"}, "Did you mean 'x'"),
        ({"analysis": "y ~ x + y"}, "both sides"),
        ({"analysis": "y ~ I(x - x.mean())"}, "reads a whole column"),
        ({"analysis": "y ~ log(x)"}, "undefined at some observed"),
        ({"analysis": "y ~ x", "family": "binomial"}, "needs two levels"),
        ({"analysis": "y ~ x", "family": "poisson"}, "rules out"),
        ({"analysis": "y ~ x", "family": "cox"}, "Surv"),
        ({"analysis": "y ~ x", "model": pmi.imputers.Normal()}, "only be a Latent"),
        ({"family": "poisson"}, "Give analysis="),
    ],
)
def test_bad_analyses(options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(small_table("gaussian"), **options)


def test_a_spline_is_evaluated_beyond_its_first_range():
    terms = joint_model(small_table("gaussian"), analysis="y ~ bs(x, df=3)").plan.factors[1].terms
    x = np.linspace(-9, 9, 20)
    assert np.linalg.lstsq(terms.matrix({"x": x}), x**3)[1] == pytest.approx(0, abs=1e-12)
