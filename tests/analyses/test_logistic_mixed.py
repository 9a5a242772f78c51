"""The logistic mixed model, against lme4 and mitml, and against integration on a plain grid."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmi
from pmi.analyses import Mixed
from pmi.inference._binding import bind
from tests.support import FIXTURES

ANSWERS = json.loads((FIXTURES / "logistic_mixed.json").read_text())
FULL, NULL, SLOPE = "y ~ x + z + (1 | g)", "y ~ 1 + (1 | g)", "y ~ x + z + (1 + x | g)"


@pytest.fixture(scope="module")
def imp():
    return pmi.read_imputations(FIXTURES / "logistic_mixed.csv")


def test_the_pooled_table_and_the_tests_are_mitmls(imp):
    found = pmi.pool(imp, Mixed(FULL, family="binomial", components=True)).summary()
    np.testing.assert_allclose(found[["estimate", "std_error"]][:3], ANSWERS["pooled"], rtol=1e-4)
    assert found.estimate["var(Intercept | g)"] == pytest.approx(ANSWERS["variance"], rel=1e-4)
    values = [fit.log_likelihood for fit in bind(imp, FULL, "binomial").fit_each()]
    np.testing.assert_allclose(values, ANSWERS["log_likelihoods"], atol=1e-4)
    for method, options in (("d1", {}), ("d2", {"statistic": "lr"})):
        test = pmi.nested_test(imp, FULL, NULL, family="binomial", method=method, **options)
        assert test.statistic == pytest.approx(ANSWERS[method], rel=2e-4)


def by_plain_grid(table, named):
    """The log likelihood of SLOPE at the coefficients, the two variances and their covariance."""
    u = np.stack(np.meshgrid(*[np.linspace(-6, 6, 41)] * 2)).reshape(2, -1)
    root = np.linalg.cholesky([[named[3], named[5]], [named[5], named[4]]])
    x = np.column_stack([np.ones(len(table)), table.x, table.z])
    eta = (x @ named[:3])[:, None] + x[:, :2] @ root @ u
    rows = pd.DataFrame(special.log_expit((2 * table.y.to_numpy()[:, None] - 1) * eta))
    logs = rows.groupby(table.g.to_numpy()).sum() + stats.norm.logpdf(u).sum(axis=0)
    return (special.logsumexp(logs, axis=1) + 2 * np.log(0.3)).sum()


def test_with_a_random_slope_the_fit_is_the_maximum_and_has_its_curvature(imp):
    model = bind(imp, SLOPE, "binomial")
    fit = model.fit((0,))
    named, root = model.basis @ fit.estimates, model.basis @ np.linalg.cholesky(fit.covariance)
    peak = by_plain_grid(imp[0], named)
    assert fit.log_likelihood == pytest.approx(peak, abs=0.01)
    for step in 0.05 * root.T:
        up, down = (by_plain_grid(imp[0], named + side * step) - peak for side in (1, -1))
        assert (up - down) / 0.1 == pytest.approx(0, abs=0.02)
        assert (up + down) / 0.05**2 == pytest.approx(-1, abs=0.03)
    elsewhere = fit.estimates * 0.8
    score = model.derivatives(elsewhere, (0,)).score
    np.testing.assert_allclose(model.row_scores(elsewhere, 0).sum(axis=0), score, atol=0.02)


def test_a_stack_is_a_table_whose_clusters_stay_apart(imp):
    stack = pd.concat([table.assign(g=table.g + 100 * i) for i, table in enumerate(imp)])
    literal = bind(
        pmi.Imputations.from_frames([stack.reset_index(drop=True)] * 2), FULL, "binomial"
    )
    found = bind(imp, FULL, "binomial").fit((0, 1, 2, 3)).log_likelihood
    assert 4 * found == pytest.approx(literal.fit((0,)).log_likelihood, abs=1e-6)
    by_formula, by_hypothesis = (
        pmi.nested_test(imp, FULL, null, family="binomial", method="smi").statistic
        for null in (NULL, "x = 0, z = 0")
    )
    assert by_formula == pytest.approx(by_hypothesis, rel=1e-4)


def test_a_variance_of_zero_gives_the_logistic_fit(imp):
    table = imp[0].sort_values("y").assign(g=np.arange(len(imp[0])) % 20)
    same = pmi.Imputations.from_frames([table] * 2)
    mixed = pmi.pool(same, Mixed(FULL, family="binomial", components=True)).summary()
    plain = pmi.pool(same, "y ~ x + z", family="binomial").summary()
    assert mixed.estimate.iloc[3] == 0
    shown = ["estimate", "std_error"]
    np.testing.assert_allclose(mixed[shown][:3], plain[shown], rtol=1e-4)


def test_dropping_the_random_terms_is_a_boundary(imp):
    with pytest.warns(pmi.PmiWarning, match="edge of its range"):
        test = pmi.nested_test(imp, FULL, "y ~ x + z", family="binomial")
    assert test.pvalue < 0.05


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(y > 0) + (1 | g)", "no finite estimate|do not converge"),
        ("x ~ z + (1 | g)", "is 0 or 1"),
        ("y ~ x + (x * z + I(x**2) | g)", "may have 4 random effects"),
    ],
)
def test_refusals(imp, formula, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, formula, family="binomial")
