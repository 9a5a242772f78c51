"""The weighted chi-square tail, against closed forms, high-precision quadrature and simulation."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from pmi.rules._weighted_chi2 import log_tail

LEVELS = [1 - 1e-9, 0.9, 0.5, 0.05, 1e-6, 1e-12, 1e-100]


def tail(x, weights, dfs=1.0):
    return math.exp(log_tail(x, np.array(weights, dtype=float), np.array(dfs)))


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("k", [1, 2, 7, 100])
def test_equal_weights_are_a_chi_square_and_zeros_count_for_nothing(k):
    for level in LEVELS:
        x = stats.chi2.isf(level, k)
        assert tail(3 * x, [3] * k + [0, 0]) == close(level)
        assert tail(-3 * x, [-3] * k) == close(stats.chi2.cdf(x, k))


@pytest.mark.parametrize(("k", "df"), [(1, 1), (1, 49), (4, 2), (100, 400)])
def test_mixed_signs_give_the_f_distribution(k, df):
    for level in LEVELS[1:-1]:
        f = stats.f.isf(level, k, df)
        assert tail(0, [1 / k] * k + [-f / df], [1] * k + [df]) == close(stats.f.sf(f, k, df))


@pytest.mark.parametrize("k", [2, 10, 100])
@pytest.mark.parametrize("level", [0.3, 1e-4, 1e-12])
def test_distinct_weights_of_both_signs_against_partial_fractions(k, level):
    """With 2 df each the terms are exponential, and the tail is a finite sum."""
    weights = np.geomspace(0.01, 5, k) * np.resize([-1, 1], k)

    def exact(x):
        with mpmath.workdps(200):
            w = [mpmath.mpf(weight) for weight in weights]
            shares = [mpmath.fprod(a / (a - b) for b in w if b != a) for a in w if a > 0]
            terms = zip(shares, [a for a in w if a > 0], strict=True)
            return float(mpmath.fsum(share * mpmath.exp(-x / (2 * a)) for share, a in terms))

    x = optimize.brentq(lambda x: log_tail(x, weights, 2.0) - math.log(level), 0, 1e4, xtol=1e-3)
    assert tail(x, weights, 2.0) == close(exact(x))


def test_one_df_terms_against_quadrature():
    for x in (-3, 0.5, 150):

        def given_second(z, x=x):
            return mpmath.npdf(z) * mpmath.erfc(mpmath.sqrt(max(x + 0.7 * z * z, 0) / 6))

        kink = math.sqrt(max(-x, 0) / 0.7)
        assert tail(x, [3, -0.7]) == close(2 * mpmath.quad(given_second, [0, kink, 4, 8, 40]))


def test_a_hundred_mixed_weights_against_simulation():
    rng = np.random.default_rng(0)
    weights, dfs = rng.normal(size=100) * (rng.random(100) < 0.9), rng.choice([1, 4], 100)
    draws = rng.chisquare(dfs, (50_000, 100)) @ weights
    for level in (0.9, 0.5, 0.01):
        error = math.sqrt(level * (1 - level) / len(draws))
        assert abs(tail(np.quantile(draws, 1 - level), weights, dfs) - level) < 4 * error


def test_certain_and_impossible_events():
    assert (tail(-1, [0, 0]), tail(0, [0]), tail(0, [1, 2]), tail(0, [-1])) == (1, 0, 1, 0)
    assert log_tail(1e6, np.ones(2)) == close(-5e5)


magnitudes = st.floats(-25, 25).map(math.exp)
signed = st.tuples(magnitudes, st.sampled_from([-1, 0, 1])).map(math.prod)


@settings(deadline=None, derandomize=True, max_examples=200)
@given(st.lists(signed, min_size=1, max_size=8), signed, st.sampled_from([1.0, 4.0, 999.0]))
def test_any_input_gives_a_probability_that_falls_with_x(weights, x, df):
    assert 0 <= tail(x + abs(x) / 10, weights, df) <= tail(x, weights, df) * (1 + 1e-9) <= 1 + 1e-9
