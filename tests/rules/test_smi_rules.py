"""The pieces of SMI on its large-sample model, where a stack's statistic is a squared mean."""

import numpy as np
import pytest
from scipy import stats

from pmi.rules import _references, _spectrum, _stacked


def limit_device(points):
    return lambda stack: float((points[list(stack)].mean(axis=0) ** 2).sum())


@pytest.fixture
def points():
    return 1 + np.random.default_rng(0).normal(size=(7, 3)) * [0.3, 1, 2]


@pytest.mark.parametrize("rule", _stacked.RULES)
def test_every_rule_estimates_the_trace(points, rule):
    contrasts = _stacked.contrasts(limit_device(points), rule, 7)
    assert contrasts.mean() == pytest.approx(np.trace(np.cov(points.T)))


@pytest.mark.parametrize("m", [2, 3, 7])
def test_distances_recover_the_eigenvalues(points, m):
    found = _spectrum.from_distances(limit_device(points), 3, m)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(np.cov(points[:m].T))[::-1], atol=1e-12)


def test_exact_moments_give_back_the_odds():
    """Equally weighted sign patterns of (0, ±√3) have the first five moments of a normal."""
    squares = np.array([0, 0, 0, 0, 3, 3])
    contrasts = (2 * squares[:, None] + 0.5 * squares).ravel()
    np.testing.assert_allclose(_spectrum.from_moments(contrasts, 2), [2, 0.5])


def test_the_variance_of_the_odds_is_unbiased():
    odds, rng = np.array([0.1, 1, 3]), np.random.default_rng(1)
    points = rng.normal(size=(100_000, 5, 3)) * np.sqrt(odds)
    contrasts = ((points - points.mean(axis=1, keepdims=True)) ** 2).sum(axis=2) * 5 / 4
    estimates = _spectrum.variance_of_odds(contrasts, 3, 5)
    assert abs(estimates.mean() - odds.var()) < 4 * stats.sem(estimates)


def test_shrinking_keeps_the_trace_and_order():
    shrunk = _spectrum.shrunk(np.array([5.0, 1, 0.2, 0]), 10)
    assert shrunk.sum() == pytest.approx(6.2)
    assert 5 > shrunk[0] > shrunk[1] > shrunk[2] > shrunk[3] > 0
    np.testing.assert_allclose(_spectrum.shrunk(np.array([4.0, 0]), 2), [2, 2])


@pytest.mark.parametrize("statistic", [0.5, 3, 8])
def test_the_exact_tail_agrees_with_the_papers_monte_carlo(statistic):
    odds, draws = np.array([4, 0.5, 0]), 200_000
    exact = _references.limit_tail(statistic, odds, 5)
    simulated = _references.simulated_tail(statistic, odds, 5, draws, np.random.default_rng(2))
    assert abs(simulated - exact) < 4 * np.sqrt(exact * (1 - exact) / draws)


def test_t3_has_the_variance_of_its_limit():
    odds = np.array([4, 0.5, 0])
    variance = 2 * ((1 + odds) ** 2).sum() / (1 + odds).sum() ** 2
    slope = np.sqrt(variance / (2 / 3))
    expected = stats.chi2.sf(2.5, 3, loc=1 - slope, scale=slope / 3)
    found = _references.shifted_chi_square_tail(2.5, 3, odds.mean(), odds.var())
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("rule", _stacked.RULES)
def test_the_law_under_equal_odds_is_that_of_the_statistic(rule):
    rng = np.random.default_rng(3)
    law = _references.inequality_under_equal_odds(rule, 3, 4, 5000, rng)
    devices = [limit_device(1 + 2 * rng.normal(size=(4, 3))) for _ in range(500)]
    found = [_references.inequality(_stacked.contrasts(d, rule, 4), 3, 4) for d in devices]
    assert stats.ks_2samp(law, found).pvalue > 0.001


def test_the_small_sample_law_is_an_f_if_the_odds_are_equal_and_known():
    for odds, m in ((np.zeros(4), 20), (np.ones(4), 10**7)):
        assert _references.limit_tail(3.0, odds, m, 9.0) == pytest.approx(stats.f.sf(3, 4, 9), 1e-5)
    odds = np.array([4, 1, 0.1, 0])
    assert _references.limit_tail(3.0, odds, 20, 1e9) == pytest.approx(
        _references.limit_tail(3.0, odds, 20)
    )
