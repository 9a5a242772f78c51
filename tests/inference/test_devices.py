"""Tests from a user's own function of a DataFrame, and their inversion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import pmi
from tests.support import complete_table, hot_deck

FULL, NULL = "y ~ t + x + z", "y ~ t"


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "z", "y", "b"], m=4, share=0.15)


def log_likelihood(frame, columns=("t", "x", "z")):
    x = np.column_stack([np.ones(len(frame)), frame[list(columns)]])
    return -len(x) / 2 * (np.log(2 * np.pi * np.linalg.lstsq(x, frame.y)[1][0] / len(x)) + 1)


def lr(frame):
    return 2 * (log_likelihood(frame) - log_likelihood(frame, ["t"]))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "smi", "spectrum": "moments", "rule": rule}
        for rule in ("jackknife", "full", "pair")
    ]
    + [{"method": "smi", "reference": name} for name in ("t1", "t2", "t3")]
    + [{"method": "d4", "riv": "raw"}],
)
def test_a_device_gives_what_the_fast_path_gives(imp, options):
    one, other = (
        pmi.stacked_test(imp, lr, 2, **options),
        pmi.nested_test(imp, FULL, NULL, **options),
    )
    assert (one.statistic, one.pvalue) == pytest.approx((other.statistic, other.pvalue), rel=1e-7)


def test_robust_d4_from_a_log_likelihood(imp):
    found = pmi.stacked_test(imp, lr, 2, method="d4", log_likelihood=log_likelihood, parameters=5)
    assert found.pvalue == pytest.approx(pmi.nested_test(imp, FULL, NULL, method="d4").pvalue)


def test_a_device_alone_finds_the_odds_in_a_large_sample():
    table = complete_table(4000).assign(y=np.random.default_rng(5).normal(size=4000))
    imp = hot_deck(table, ["x"], m=6, share=0.5)
    found, expected = pmi.stacked_test(imp, lr, 2), pmi.nested_test(imp, FULL, NULL, method="smi")
    # The two differ by terms of order 1/√n.
    assert found.odds == pytest.approx(expected.odds, abs=4 / np.sqrt(4000) * expected.odds[0])


def test_the_references_and_the_simulated_pvalue(imp):
    def run(**options):
        return pmi.nested_test(imp, "y ~ t + x + z", "y ~ x", method="smi", **options)

    t1, t2 = run(reference="t1"), run(reference="t2")
    assert t1.pvalue == pytest.approx(stats.chi2.sf(2 * t1.statistic, 2))
    assert t2.pvalue == pytest.approx(
        stats.f.sf(t2.statistic, 2, 4 + 2 * (1 + 2 / 3 / t2.riv) ** 2)
    )
    assert abs(run(draws=40_000, rng=1).pvalue - run().pvalue) < 4 * 0.5 / 200
    with pytest.raises(pmi.PmiError, match="apply only to reference='t4'"):
        run(reference="t2", spectrum="moments")


def test_stacked_tables_get_new_clusters_and_a_stratum(imp):
    seen = []

    def device(frame):
        seen.append((len(frame) // 120, frame.g.nunique(), frame.part.nunique()))
        return lr(frame)

    pmi.stacked_test(imp, device, 2, cluster="g", stratum="part", rule="full")
    assert set(seen) == {(size, 3 * size, size) for size in (1, 2, 4, 5)}


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (lambda d: stats.chi2.sf(lr(d) / 10, 2), "not a p-value or a z"),
        (lambda d: np.sqrt(lr(d)), "not a p-value or a z"),
        (lambda d: -lr(d), "never negative"),
        (lambda d: np.nan, "gave nan on imputation 1"),
        (lambda d: d.nope, "failed on imputation 1 with AttributeError"),
        (lambda d: (1, 2), "Return the statistic alone"),
    ],
)
def test_bad_devices(imp, device, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.stacked_test(imp, device, 2)


def test_equal_odds_are_rejected_when_one_parameter_lacks_everything():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(500, 5)), columns=list("yabcd"))
    unequal, equal = (hot_deck(table, [name], m=40, share=0.5) for name in "ay")
    pvalues = [
        pmi.equal_odds_test(imp, "y ~ a + b + c + d", "y ~ 1", rule="pair").pvalue
        for imp in (unequal, equal)
    ]
    assert pvalues[0] < 0.001 < pvalues[1]
    with pytest.raises(pmi.PmiError, match="One parameter always"):
        pmi.equal_odds_test(equal, "y ~ a", "y ~ 1")


def test_inverting_d1_gives_rubins_interval(imp):
    p = pmi.pvalue_function(imp, FULL, "x - z + 1", method="d1", df="barnard-rubin")
    expected = pmi.pool(imp, FULL, level=0.9).contrast("x - z + 1").summary()
    found = p.confidence_region(0.9).summary()
    np.testing.assert_allclose(found, expected[["estimate", "ci_low", "ci_high"]], rtol=1e-6)
    assert p.curve([0, expected.estimate.iloc[0]]).pvalue.tolist() == pytest.approx(
        [expected.pvalue.iloc[0], 1]
    )


def test_with_complete_data_the_region_is_the_likelihood_contour():
    table = complete_table()
    p = pmi.pvalue_function(
        hot_deck(table, []), "b ~ x + z", ["x", "z"], family="binomial", method="smi"
    )
    best = smf.logit("b ~ x + z", table).fit(disp=0).llf
    for x, z in p.confidence_region(points=4).boundary.to_numpy():
        there = smf.logit("b ~ 1", table, offset=x * table.x + z * table.z).fit(disp=0).llf
        assert 2 * (best - there) == pytest.approx(stats.chi2.isf(0.05, 2), rel=1e-5)


def test_a_devices_region_stays_inside_its_support(imp):
    def device(frame, values):
        events, mean = frame.b.sum(), frame.b.mean()
        return 2 * (
            special.xlogy(events, mean / values[0])
            + special.xlogy(len(frame) - events, (1 - mean) / (1 - values[0]))
        )

    own = pmi.pvalue_function(imp, device, {"p": 0.6}, method="d4", riv="positive")
    logit = pmi.pvalue_function(
        imp, "b ~ 1", "Intercept", family="binomial", method="d4", riv="positive"
    )
    expected = special.expit(logit.confidence_region().boundary)
    np.testing.assert_allclose(own.confidence_region().boundary, expected, rtol=1e-6)
    assert own(1.2) == 0
