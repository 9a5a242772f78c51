"""Coverage, equivalence and the variance of a bias, against simulation."""

import numpy as np
import pytest

from pmi.rules._harm import equivalence_pvalue, implied_coverage, variance_from_parameters

RUNS = 200_000


@pytest.mark.parametrize(("bias", "ratio"), [(0, 1), (0.5, 1), (-1, 0.6), (0.3, 2.4)])
def test_the_implied_coverage_is_that_of_simulated_intervals(bias, ratio):
    estimates = np.random.default_rng(0).normal(bias, ratio**-0.5, RUNS)
    covered = np.mean(np.abs(estimates) < 1.959964)
    assert implied_coverage(bias, ratio, 0.95) == pytest.approx(covered, abs=2 / RUNS**0.5)


@pytest.mark.parametrize("error", [0.05, 0.4, 2])
def test_a_bias_at_the_margin_is_ruled_out_as_often_as_the_level_says(error):
    estimates = np.random.default_rng(0).normal(-0.5, error, RUNS)
    ruled_out = np.mean(equivalence_pvalue(estimates, error, 0.5) < 0.1)
    assert ruled_out == pytest.approx(0.1, abs=4 * 0.3 / RUNS**0.5)


def test_the_variance_from_a_parameter_is_that_of_the_shift_from_setting_it_to_zero():
    """With a missing response, both imputers and the completed estimates have closed forms."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    seen = x[:, 1] + x[:, 2] < 0.5
    within, total = np.linalg.inv(x.T @ x), np.linalg.inv(x[seen].T @ x[seen])
    y = rng.normal(size=(seen.sum(), RUNS // 10))
    full, smaller = (x[~seen, :k] @ np.linalg.lstsq(x[seen, :k], y)[0] for k in (3, 2))
    shifts = within @ x[~seen].T @ (smaller - full)
    found = variance_from_parameters(within, total - within, np.array([False, False, True]))
    np.testing.assert_allclose(found, shifts.var(axis=1), rtol=4 * (20 / RUNS) ** 0.5)
