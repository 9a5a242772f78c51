"""Identities that hold for any imputations."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import pmi
from tests.support import complete_table, hot_deck

pytestmark = pytest.mark.filterwarnings("ignore::pmi.PmiWarning")
some = settings(max_examples=12, deadline=None, derandomize=True)
seeds, sizes = st.integers(0, 10**6), st.integers(2, 6)
models = st.sampled_from([("y", "gaussian"), ("b", "binomial"), ("c", "poisson")])
options = st.sampled_from(
    [{"method": "d4", "riv": riv} for riv in ("robust", "positive", "raw")]
    + [
        {"method": "smi", "statistic": statistic, "rule": rule, "spectrum": spectrum}
        for statistic, rule, spectrum in [
            ("lr", "jackknife", "shrunk"),
            ("lr", "pair", "moments"),
            ("wald", "full", "shrunk"),
            ("score", "jackknife", "moments"),
        ]
    ]
)


def imputations(seed, m, columns=("x", "z", "g", "y", "b", "c")):
    return hot_deck(complete_table(80, seed), columns, m=m, seed=seed)


def numbers(imp, full, null, family, chosen):
    result = pmi.nested_test(imp, full, null, family=family, **chosen)
    return pytest.approx((result.statistic, result.riv, result.pvalue), rel=1e-6, abs=1e-9)


@settings(some, max_examples=30)
@given(seeds, sizes, models, options)
def test_reparametrising_and_reordering_change_nothing(seed, m, model, chosen):
    (y, family), imp, rng = model, imputations(seed, m), np.random.default_rng(seed)
    expected = numbers(imp, f"{y} ~ g + center(x) + z", f"{y} ~ g", family, chosen)
    mixed = f"{y} ~ I(1000 * x + z + 50) + C(g, contr.sum) + I(z / 7 - x)"
    assert numbers(imp, mixed, f"{y} ~ 0 + g", family, chosen).expected == expected
    rows = rng.permutation(80)
    frames = [imp[i].iloc[rows].reset_index(drop=True) for i in rng.permutation(m)]
    shuffled = pmi.Imputations.from_frames(frames)
    found = numbers(shuffled, f"{y} ~ g + center(x) + z", f"{y} ~ g", family, chosen)
    assert found.expected == expected


@settings(some, max_examples=4)
@given(seeds, st.sampled_from(["d4", "smi"]))
def test_a_nonlinear_reparametrisation_changes_nothing(seed, method):
    imp = imputations(seed, 3, ["b"])

    def bernoulli(p, frame):
        return np.log(np.where(frame.b == 1, p, 1 - p))

    direct = pmi.analyses.Likelihood(lambda v, d: bernoulli(v["p"], d), {"p": 0.5})
    odds = pmi.analyses.Likelihood(lambda v, d: bernoulli(v["o"] / (1 + v["o"]), d), {"o": 1})
    chosen = {"method": method, **({"spectrum": "moments"} if method == "smi" else {})}
    found = numbers(imp, direct, direct.restricted(p=0.4), None, chosen)
    assert found.expected == numbers(imp, odds, odds.restricted(o=2 / 3), None, chosen)


@settings(some, max_examples=30)
@given(seeds, sizes, models, st.sampled_from([["t"], ["x"], ["x", "z", "y", "b", "c"]]))
def test_the_robust_r_is_never_negative(seed, m, model, columns):
    y, family = model
    imp = imputations(seed, m, columns)
    result = pmi.nested_test(imp, f"{y} ~ x + z", f"{y} ~ z", family=family, method="d4")
    assert result.riv >= 0
    assert result.statistic >= 0


@settings(some, max_examples=25)
@given(seeds, sizes, models, options)
def test_complete_data_give_the_complete_data_test(seed, m, model, chosen):
    (y, family), table = model, complete_table(80, seed)
    formulas = f"{y} ~ x + g", f"{y} ~ x"
    if family == "gaussian":
        full, null = (smf.ols(formula, table).fit() for formula in formulas)
        score = full.nobs * (1 - full.ssr / null.ssr)
    else:
        kind = getattr(sm.families, family.capitalize())()
        full, null = (smf.glm(f, table, family=kind).fit(tol=1e-13) for f in formulas)
        score = np.ravel(null.score_test(exog_extra=full.model.exog[:, 1:3])[0])[0]
    wald = full.wald_test(np.eye(4)[1:3], use_f=False, scalar=True).statistic
    expected = {"lr": 2 * (full.llf - null.llf), "wald": wald, "score": score}
    result = pmi.nested_test(hot_deck(table, [], m=m), *formulas, family=family, **chosen)
    assert 2 * result.statistic == pytest.approx(expected[chosen.get("statistic", "lr")], rel=1e-6)
    assert result.pvalue == pytest.approx(np.exp(-result.statistic))
    assert result.riv == 0
