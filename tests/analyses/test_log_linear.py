"""Log-linear models, against Poisson regression, R's loglin and the care-survival example."""

import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import pmi
from pmi.analyses import LogLinear
from pmi.data._cells import Cells
from pmi.data._contents import Contents
from pmi.inference._binding import bind
from pmi.inference._comparison import Comparison
from pmi.inference._f_tests import d4
from tests.support import FIXTURES, hot_deck, stack

STACKS = [(2,), (0, 1, 2, 3, 4), (0, 1, 3, 4), (0, 1, 1, 2, 3, 4)]
SATURATED = "a * b * c"
CORNERS = pd.DataFrame(itertools.product("xy", "uv", "pq"), columns=list("abc"))


@pytest.fixture(scope="module")
def imp():
    rng = np.random.default_rng(0)
    a, c = rng.choice(list("xyz"), 300), rng.choice(list("pq"), 300)
    b = np.where(rng.random(300) < 0.35 + 0.2 * (a == "y"), "u", "v")
    return hot_deck(pd.DataFrame({"a": a, "b": b, "c": c}), ["a", "c"], share=0.15)


def from_counts(*counts):
    return pmi.Imputations.from_frames([CORNERS.assign(n=n) for n in counts])


@pytest.mark.parametrize("formula", [SATURATED, "(a + b + c)**2", "a * b + c", "a + b"])
def test_any_stack_equals_poisson_regression_on_its_counts(imp, formula):
    model = bind(imp, LogLinear(formula, columns=["c"]), None)
    names = list(model.names)
    for members in STACKS:
        cells = stack(imp, members).value_counts().reset_index(name="n")
        poisson = smf.glm(f"n ~ {formula}", cells, family=sm.families.Poisson())
        with warnings.catch_warnings(action="ignore"):  # A saturated fit looks like separation.
            expected = poisson.fit(tol=1e-13, tol_criterion="params")
        fit, size = model.fit(members), len(members)
        assert len(names) == len(expected.params) - 1
        np.testing.assert_allclose(fit.estimates, expected.params[names], atol=1e-9)
        covariance = size * expected.cov_params().loc[names, names]
        np.testing.assert_allclose(fit.covariance, covariance, atol=1e-8)
        value = cells.n @ np.log(expected.fittedvalues / cells.n.sum()) / size
        assert fit.log_likelihood == pytest.approx(value, rel=1e-11)


@pytest.mark.parametrize("counts", ["dense", "sparse"])
def test_against_loglin(counts):
    answers = json.loads((FIXTURES / "multivariate.json").read_text())["loglin"][counts]
    imp = pmi.Imputations.from_frames([pd.read_csv(FIXTURES / "cells.csv")] * 2)
    full = bind(imp, LogLinear(SATURATED, counts=counts), None)
    for formula, expected in answers.items():
        null = bind(imp, LogLinear(formula, counts=counts), None)
        ratio = 2 * (full.fit((0,)).log_likelihood - null.fit((0,)).log_likelihood)
        assert ratio == pytest.approx(expected["lrt"], rel=1e-9)
        assert len(full.names) - len(null.names) == expected["df"]


def test_derivatives_away_from_the_maximum(imp):
    model = bind(imp, LogLinear("a * b + c"), None)
    point, steps = model.fit((0,)).estimates + 0.2, 1e-6 * np.eye(6)
    at = model.derivatives(point, (1,))
    pairs = [[model.derivatives(point + s * step, (1,)) for s in (1, -1)] for step in steps]
    np.testing.assert_allclose(at.score, [(u.value - d.value) / 2e-6 for u, d in pairs], atol=1e-6)
    hessian = [(d.score - u.score) / 2e-6 for u, d in pairs]
    np.testing.assert_allclose(at.information, hessian, atol=1e-6)
    scores = model.row_scores(point, 1)
    np.testing.assert_allclose(scores.sum(axis=0), at.score)
    np.testing.assert_allclose(scores[:, 3], (imp[1].c == "q") - special.expit(point[3]))


def test_counts_and_units_agree(imp):
    frames = [frame.value_counts().sort_index().reset_index(name="n") for frame in imp]
    unused = pd.DataFrame({"a": ["w"], "b": ["u"], "c": ["p"], "n": [0]}, index=[99])
    cells = pmi.Imputations.from_frames([pd.concat([frame, unused]) for frame in frames])
    counted, units = LogLinear("~ .^2", counts="n"), LogLinear("c:b + b:a + a:c")
    pd.testing.assert_frame_equal(
        pmi.pool(cells, counted).summary(), pmi.pool(imp, units).summary()
    )
    model = bind(cells, counted, None)
    scores = model.row_scores(np.zeros(9), 2)
    assert scores.shape == (model.n, 9) == (300, 9)
    np.testing.assert_allclose(scores.sum(axis=0), model.derivatives(np.zeros(9), (2,)).score)


def test_every_kind_of_column_is_taken_as_levels(imp):
    other = imp.assign(
        number=lambda d: d.a.map({"x": 2, "y": 10, "z": 30}),
        real=lambda d: d.a.map({"x": 0.5, "y": 1.5, "z": 2.5}),
        kept=lambda d: pd.Categorical(d.a.map({"x": "z", "y": "y", "z": "x"}), list("wzyx")),
        flag=lambda d: d.b == "v",
    )
    expected = np.sort(pmi.pool(imp, LogLinear("a * b")).estimate)
    for name, level in (("number", 10), ("real", 1.5), ("kept", "y")):
        pooled = pmi.pool(other, LogLinear(f"{name} * flag"))
        assert pooled.terms[3] == f"{name}[T.{level}]:flag[T.True]"
        np.testing.assert_allclose(np.sort(pooled.estimate), expected)


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("auto", "d1", "d2", "d3")]
    + [{"method": "d4", "riv": "positive"}]
    + [{"method": "smi", "statistic": name} for name in ("wald", "score")],
)
def test_every_method_runs(imp, options):
    result = pmi.nested_test(imp, LogLinear("a * b + c"), LogLinear("c + b + a"), **options)
    assert result.df1 == 2
    assert 0 < result.pvalue < 1


@pytest.mark.parametrize(("statistic", "power"), [("lr", 0), ("score", 1)])
def test_complete_data_give_the_classical_tests(imp, statistic, power):
    table = imp[0]
    expected = stats.chi2_contingency(pd.crosstab(table.a, table.b), lambda_=power)
    complete = pmi.Imputations.from_frames([table, table])
    models = LogLinear("a * b"), LogLinear("a + b")
    result = pmi.nested_test(complete, *models, method="d2", statistic=statistic)
    assert (2 * result.statistic, result.pvalue) == pytest.approx(expected[:2])


def test_the_uniform_model(imp):
    complete = pmi.Imputations.from_frames([imp[0]] * 2)
    result = pmi.nested_test(complete, LogLinear("a"), LogLinear("1", columns=["a"]), method="d4")
    expected = stats.power_divergence(imp[0].a.value_counts(), lambda_=0)
    assert result.pvalue == pytest.approx(expected.pvalue)


SPARSE = [[9, 6, 0, 0, 7, 12, 5, 11], [8, 6, 1, 0, 7, 12, 6, 10], [8, 5, 1, 1, 8, 12, 4, 11]]


def test_likelihood_ratios_survive_an_empty_margin():
    def g_squared(counts):
        table = np.reshape(counts, (4, 2))
        fitted = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        return 2 * (special.xlogy(table, table) - special.xlogy(table, fitted)).sum()

    imp, models = from_counts(*SPARSE), [LogLinear(f, counts="n") for f in (SATURATED, "a * b + c")]
    stacked = g_squared(np.mean(SPARSE, axis=0))
    r = 4 * (np.mean([g_squared(counts) for counts in SPARSE]) - stacked) / (3 * 2)
    with pytest.warns(pmi.PmiWarning, match="imputation 1 no unit has a = x, b = v"):
        d4, smi, d2 = (
            pmi.nested_test(imp, *models, **options)
            for options in ({"method": "d4", "riv": "raw"}, {"method": "smi"}, {"method": "d2"})
        )
    assert (d4.riv, d4.statistic) == pytest.approx((r, stacked / (3 * (1 + r))))
    assert smi.statistic * 3 * (1 + smi.riv) == pytest.approx(stacked)
    roots = np.sqrt([g_squared(counts) for counts in SPARSE])
    assert d2.riv == pytest.approx(4 / 3 * roots.var(ddof=1))


@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_methods_that_need_estimates_refuse_an_empty_margin():
    imp, models = from_counts(*SPARSE), [LogLinear(f, counts="n") for f in (SATURATED, "a * b + c")]
    with pytest.raises(pmi.PmiError, match="1 of 3.*no unit has a = x, b = v, so"):
        pmi.pool(imp, models[1])
    for method in ("d1", "d3"):
        with pytest.raises(pmi.PmiError, match="no unit has a = x, b = v.*'smi' or 'd4'"):
            pmi.nested_test(imp, *models, method=method)


def test_a_boundary_with_no_empty_margin():
    """Without the three-way term, opposite empty corners are fitted exactly; others are not."""
    analysis, counts = LogLinear(".^2", counts="n"), np.array([0, 6, 3, 8, 7, 12, 5, 0])
    imp = from_counts(counts, counts)
    value = bind(imp, analysis, None).fit((0,)).log_likelihood
    assert value == pytest.approx(special.xlogy(counts, counts / counts.sum()).sum(), rel=1e-12)
    with pytest.raises(pmi.PmiError, match="fitted count of zero at a = x, b = u, c = p"):
        pmi.pool(imp, analysis)
    counts = [0, 6, 3, 8, 7, 12, 0, 5]
    expected = smf.poisson("n ~ (a + b + c)**2", CORNERS.assign(n=counts)).fit(disp=False)
    pooled = pmi.pool(from_counts(counts, counts), analysis)
    np.testing.assert_allclose(pooled.estimate, expected.params[list(pooled.terms)], atol=1e-8)


def test_care_survival():
    """Table A.8 in the supplement to Chan and Meng (2022), which is one draw at m = 50."""
    table, rng = pmi.datasets.load("care_survival"), np.random.default_rng(0)
    known = table.value_counts().sort_index()
    cells, observed = known.index.to_frame(index=False), known.to_numpy().reshape(2, 4)
    unknown = table[table.clinic.isna()].value_counts(["care", "survival"]).sort_index().to_numpy()
    formulas = "clinic * care * survival", "clinic * (care + survival)", "clinic + care + survival"
    (a, b), runs, figures = observed + 0.5, 12, []
    for _ in range(runs):
        # Under a Jeffreys prior, P(clinic | care, survival) is beta given the classified infants.
        at_a = rng.binomial(unknown, rng.beta(a, b, (50, 4)))
        counts = (observed + np.stack([at_a, unknown - at_a], axis=1)).reshape(50, 8)
        drawn = {"n": Cells(np.arange(8), pd.Series(counts.ravel(), dtype=float))}
        imp = pmi.Imputations(Contents(cells.assign(n=np.nan), drawn, 50))
        full, *nulls = (bind(imp, LogLinear(formula, counts="n"), None) for formula in formulas)
        one, two = (d4(Comparison(full, null), riv="positive") for null in nulls)
        robust = d4(Comparison(full, nulls[1]))
        assert (one.df1, two.df1, len(full.names)) == (2, 4, 7)
        gap = 2 * special.xlogy(counts, counts / counts.mean(axis=0)).sum(axis=1).mean()
        assert robust.riv == pytest.approx(51 * gap / (7 * 49))
        figures.append(
            [one.statistic, one.pvalue, one.riv, two.statistic, two.riv, robust.riv * 7 / 4]
        )
    # The printed robust r, 0.45, is what dividing by 4 in place of h = 7 gives.
    printed = [0.11, 0.90, 0.31, 51.5, 0.33, 0.45]
    spread = np.std(figures, axis=0, ddof=1) * np.sqrt(1 + 1 / runs)
    gaps = np.abs(np.mean(figures, axis=0) - printed)
    np.testing.assert_array_less(gaps, stats.t.ppf(0.995, runs - 1) * spread)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (3, {}, "is text"),
        ("~", {}, "is text"),
        ("n ~ a + b", {}, "has no response"),
        ("a + (b", {}, "Cannot read"),
        ("a + b - 1", {}, "intercept"),
        ("a + log(n)", {}, r"log\(n\) is not a column"),
        ("a + B", {}, "Did you mean 'b'"),
        ("1", {}, "names no column"),
        ("1", {"columns": ["a"]}, "nothing to estimate"),
        ("a", {"columns": "b"}, "must be a list"),
        ("a", {"columns": ["k"]}, "no column"),
        ("a", {"counts": "k"}, "no column"),
        ("a", {"counts": "b"}, "not numeric"),
        ("a", {"counts": "half"}, "holds 0.5"),
        ("a", {"counts": "uneven"}, "add up to between"),
        ("a + n", {"counts": "n"}, "holds the counts"),
        ("a + n", {}, "'n' has fewer than two levels"),
        ("a + holed", {}, "still missing"),
        ("id + other", {}, "300 × 300 = 90,000 cells"),
        ("id * a * b", {}, "1,799 parameters"),
    ],
)
def test_bad_input(imp, formula, options, message):
    imp = imp.assign(
        n=1,
        half=0.5,
        uneven=lambda d: 1 + (d.a == "x"),
        holed=lambda d: d.b.mask(d.index == 0),
        id=np.arange(300),
        other=np.arange(300) / 7,
    )
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, LogLinear(formula, **options))


def test_a_huge_table_is_refused_before_its_terms_are_expanded(imp):
    names = [f"v{j}" for j in range(40)]
    with pytest.raises(pmi.PmiError, match="at least 1,099,511,627,776 cells"):
        pmi.pool(imp.assign(**dict.fromkeys(names, imp[0].b)), LogLinear(" * ".join(names)))


def test_a_level_imputed_for_a_whole_group_is_flagged(imp):
    with pytest.warns(pmi.PmiWarning, match="several units at once"):
        pmi.pool(imp.assign(n=3), LogLinear("a + b", counts="n"))


@pytest.mark.parametrize(
    ("null", "message"),
    [
        (LogLinear("a * b"), "different tables: only one has 'c'.*columns="),
        (LogLinear("a + b + c", counts="n"), "different counts"),
        (LogLinear("a + b * c"), "not nested"),
        (LogLinear(SATURATED), "swapped"),
        (LogLinear("c + b:a"), "same model"),
        ("n ~ a", "different kinds"),
    ],
)
def test_pairs_that_cannot_be_tested(imp, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imp.assign(n=1), LogLinear("a * b + c"), null)
