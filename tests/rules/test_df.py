import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmi.rules import _df, _tails


def test_barnard_rubin_closed_forms():
    assert _df.barnard_rubin(0.6, 5, math.inf) == pytest.approx(4 * (1 + 1 / 0.6) ** 2)
    assert _df.barnard_rubin(0.0, 5, 20) == pytest.approx(20 * 21 / 23)
    assert _df.barnard_rubin(0.0, 5, math.inf) == math.inf


def test_li_raghunathan_rubin_in_both_branches():
    assert _df.li_raghunathan_rubin(0.5, 2, 6) == pytest.approx(4 + 6 * (1 + 0.8 / 0.5) ** 2)
    assert _df.li_raghunathan_rubin(0.5, 2, 3) == pytest.approx(2 * 9 * 3 / 2)


@given(st.floats(0.01, 20), st.integers(2, 10), st.integers(4, 50))
def test_reiter_tends_to_the_large_sample_df(riv, k, m):
    limit = _df.li_raghunathan_rubin(riv, k, m)
    assert _df.reiter(riv, k, m, 1e15) == pytest.approx(limit, rel=1e-6)


@given(st.floats(0, 50), st.integers(1, 10), st.integers(2, 50), st.floats(1, 1e4))
def test_reiter_is_undefined_or_between_four_and_dfcom(riv, k, m, dfcom):
    df = _df.reiter(riv, k, m, dfcom)
    assert df is None or 4 <= df <= dfcom


def test_far_tails_are_tiny_but_positive():
    assert _tails.f_tail(200, 2, math.inf) == pytest.approx(math.exp(-200), rel=1e-12)
    assert _tails.f_tail(1e6, 2, 10) == pytest.approx((1 + 2e5) ** -5, rel=1e-10)
    assert 0 < _tails.f_tail(1e9, 2, math.inf) < 1e-300
