import numpy as np
import pytest
from scipy import stats

from pmi.rules._corrections import MAPS, equated

WEIGHTS = np.array([1.0, 1.3, 2.0, 5.0])


@pytest.mark.parametrize("name", MAPS)
def test_with_no_missing_information_nothing_moves(name):
    assert MAPS[name](3.7, np.ones(3)) == pytest.approx(3.7)


def test_each_map_matches_what_it_claims_of_the_chi_square():
    draws = np.random.default_rng(0).chisquare(1, (200_000, 4)) @ WEIGHTS
    shifted, scaled = MAPS["mean"](draws, WEIGHTS), MAPS["two-moment"](draws, WEIGHTS)
    for mapped in (shifted, scaled):
        assert abs(mapped.mean() - 4) < 4 * stats.sem(mapped)
    assert abs(scaled.var() - 8) < 4 * stats.sem((scaled - 4) ** 2)
    assert (
        stats.kstest([equated(d, WEIGHTS) for d in draws[:500]], stats.chi2(4).cdf).pvalue > 0.001
    )


def test_equating_is_smooth_into_the_far_tail_where_the_largest_weight_rules():
    points = [1e-6, 1, 100, 5990, 6010, 1e5, 1e8]
    values = [equated(d, WEIGHTS) for d in points]
    assert (np.diff(values) > 0).all()
    assert values[4] - values[3] == pytest.approx(20 / 5, rel=0.01)
    assert values[-1] == pytest.approx(1e8 / 5, rel=1e-5)
    assert values[0] == pytest.approx(1e-6 / stats.gmean(WEIGHTS), rel=1e-4)
