import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import pmi
from tests.support import FIXTURES, complete_table, hot_deck


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "z", "b"], m=12)


def by_hand(frames):
    fits = [smf.logit("b ~ t + x + z", frame).fit(disp=0) for frame in frames]
    within = np.mean([fit.cov_params() for fit in fits], axis=0)
    return within, np.cov(np.array([fit.params for fit in fits]).T)


def test_matrices_eigenvalues_and_jackknife_errors(imp):
    info = pmi.missing_information(imp, "b ~ t + x + z", family="binomial")
    within, between = by_hand(imp)
    np.testing.assert_allclose(info.riv_matrix, np.linalg.solve(within, between), rtol=1e-5)
    np.testing.assert_allclose(
        info.fmi_matrix, np.linalg.solve(within + between, between), rtol=1e-5
    )
    np.testing.assert_allclose(info.odds, linalg.eigvalsh(between, within)[::-1], rtol=1e-5)
    np.testing.assert_allclose(info.fmi, info.odds / (1 + info.odds))
    frames = list(imp)
    without = np.array([np.linalg.solve(*by_hand(frames[:i] + frames[i + 1 :])) for i in range(12)])
    np.testing.assert_allclose(info.riv_matrix_error, np.sqrt(11 * without.var(axis=0)), rtol=1e-5)
    traces = np.trace(without, axis1=1, axis2=2)
    assert info.trace_error == pytest.approx(np.sqrt(11 * traces.var()), rel=1e-5)
    settling = info.settling()
    assert settling.trace[12] == pytest.approx(info.trace)
    assert settling.trace[5] == pytest.approx(np.trace(np.linalg.solve(*by_hand(frames[:5]))))
    assert info.projected_trace is None
    json.dumps(info.to_dict(), allow_nan=False)


def test_the_projected_trace_is_waldmans_formula(imp):
    info = pmi.missing_information(imp, "b ~ t + x + z", "b ~ t", family="binomial")
    within, between = by_hand(imp)
    complete, tangent = np.linalg.inv(within), np.eye(4)[:, :2]
    riv = between @ complete
    kept = np.linalg.solve(tangent.T @ complete @ tangent, tangent.T @ complete @ riv @ tangent)
    assert info.trace == info.projected_trace == pytest.approx(np.trace(riv) - np.trace(kept))
    assert len(info.odds) == 2
    assert info.naive_difference > info.trace


def test_the_likelihood_trace_is_rs():
    case = json.loads((FIXTURES / "answers.json").read_text())[0]
    info = pmi.missing_information(pmi.read_imputations(FIXTURES / case["file"]), case["full"])
    assert 1.1 * info.likelihood_trace == pytest.approx(case["full_model"]["trace_correction"])


def test_half_of_a_column_missing_gives_odds_of_one():
    values = np.random.default_rng(0).normal(size=2000)
    imp = pmi.impute(
        pd.DataFrame({"y": np.where(np.arange(2000) < 1000, np.nan, values)}), m=200, rng=1
    )
    info = pmi.missing_information(imp, "y ~ 1")
    assert abs(info.trace - 2) < 4 * info.trace_error
    # 1 + (γ / 0.05)² / 2 is 51 at γ = 0.5, and the rule allows for γ being underestimated.
    assert 51 < info.imputations_needed() < 90 < info.imputations_needed(0.02)


def test_nothing_imputed_means_no_missing_information():
    info = pmi.missing_information(hot_deck(complete_table(), []), "y ~ x")
    assert (info.trace, info.trace_error, info.imputations_needed()) == (0, 0, 2)
    assert not info.summary().isna().any(axis=None)
