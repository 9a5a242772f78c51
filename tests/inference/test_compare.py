import json

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import pmi
from pmi.analyses import GLM, Likelihood, LogLinear, NegativeBinomial
from tests.support import FIXTURES, complete_table, hot_deck, stack

CORRECTIONS = ["none", "trace", "mean", "two-moment", "equating"]


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "z", "y"], m=6, share=0.15)


@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("b", "binomial"), ("c", "poisson")])
def test_with_nothing_imputed_the_criteria_are_statsmodels(correction, y, family):
    table, formulas = complete_table(), [f"{y} ~ {x}" for x in ("x", "z + g", "x * z")]
    if family == "gaussian":  # statsmodels does not count the residual variance.
        fits = [smf.ols(formula, table).fit() for formula in formulas]
        expected = {"aic": [f.aic + 2 for f in fits], "bic": [f.bic + np.log(120) for f in fits]}
    else:
        kind = getattr(sm.families, family.capitalize())()
        fits = [smf.glm(formula, table, family=kind).fit() for formula in formulas]
        expected = {"aic": [f.aic for f in fits], "bic": [f.bic_llf for f in fits]}
    for criterion, values in expected.items():
        options = {"family": family, "criterion": criterion, "correction": correction}
        result = pmi.compare(hot_deck(table, []), formulas, **options)
        np.testing.assert_allclose(result.summary().criterion, values, rtol=1e-10)
        assert result.best == formulas[np.argmin(values)]
        assert (result.summary().delta_error == 0).all()
        assert set(result.cautions) <= {"near-tie"}


@pytest.mark.parametrize("case", json.loads((FIXTURES / "answers.json").read_text()))
def test_the_full_model_agrees_with_r(case):
    imp, expected = pmi.read_imputations(FIXTURES / case["file"]), case["full_model"]
    row = pmi.compare(imp, [case["full"], case["null"]], family=case["family"]).summary().iloc[0]
    found = (row.parameters, row.deviance, row.correction)
    assert found == pytest.approx(tuple(expected.values()), rel=1e-6)
    assert row.criterion == pytest.approx(row.deviance + 2 * row.parameters + row.correction)


def test_the_anchored_maps_for_one_extra_parameter(imp):
    ratio = 2 * np.subtract(*(smf.ols(f, stack(imp)).fit().llf for f in ("y ~ x + z", "y ~ x"))) / 6
    weight = 1 + pmi.pool(imp, "y ~ x + z").summary().riv["z"]
    expected = {
        "mean": ratio - (weight - 1),
        "two-moment": ratio / weight,
        "equating": ratio / weight,
    }
    for correction, mapped in expected.items():
        table = pmi.compare(imp, ["y ~ x", "y ~ x + z"], correction=correction).summary()
        assert table.criterion.iloc[0] - table.criterion.iloc[1] == pytest.approx(mapped - 2)
        assert table.weight.iloc[0] / table.weight.iloc[1] == pytest.approx(np.exp(1 - mapped / 2))
    corrected = pmi.corrected_likelihood_ratio(imp, "y ~ x + z", "y ~ x")
    assert (corrected.uncorrected, corrected.corrected) == pytest.approx((ratio, expected["mean"]))
    scaled = pmi.nested_test(imp, "y ~ x + z", "y ~ x", method="satorra-bentler")
    assert scaled.pvalue == pytest.approx(stats.chi2.sf(ratio / weight, 1))


@pytest.mark.parametrize("correction", ["trace", "equating"])
def test_the_monte_carlo_error_is_the_jackknife_of_whole_comparisons(imp, correction):
    formulas, frames = ["y ~ 1", "y ~ x + z"], list(imp)
    subsets = [pmi.Imputations.from_frames(frames[:i] + frames[i + 1 :]) for i in range(6)]
    deltas = [
        pmi.compare(s, formulas, correction=correction).summary().delta.iloc[0] for s in subsets
    ]
    found = pmi.compare(imp, formulas, correction=correction).summary().delta_error
    assert list(found) == pytest.approx([np.sqrt(5 * np.var(deltas)), 0])


def test_the_anchor_is_the_union_or_the_users(imp):
    def run(anchor=None):
        models = {"one": "y ~ x + g", "two": "y ~ bs(x, df=4) + z", "three": "y ~ g"}
        return pmi.compare(imp, models, correction="mean", anchor=anchor)

    with pytest.raises(pmi.PmiError, match="union cannot be built.*anchor="):
        run()
    with pytest.raises(pmi.PmiError, match="does not contain 'one', 'three'"):
        run("two")
    assert "bs(x, df=4) + z + g" in run("y ~ bs(x, df=4) + z + g").anchor
    union = pmi.compare(imp, ["y ~ x + g", "y ~ g + z"], correction="mean")
    assert union.anchor == "y ~ x + g + z (gaussian)"
    with pytest.raises(pmi.PmiError, match="anchor= applies to"):
        pmi.compare(imp, ["y ~ x", "y ~ 1"], anchor="y ~ x")


@pytest.mark.parametrize(
    ("models", "family", "cautions"),
    [
        (["y ~ 1", "y ~ x"], None, ()),
        (["b ~ 1", "b ~ x"], "binomial", ("no-scale",)),
        (["y ~ x", "y ~ t"], None, ("non-nested",)),
        (["y ~ x + t", "y ~ x + I(t^2)"], None, ("near-tie",)),
    ],
)
def test_the_result_says_when_it_is_outside_the_theory(models, family, cautions):
    imp = hot_deck(complete_table(600), ["x"], m=6, share=0.1)
    result = pmi.compare(imp, models, family=family)
    assert result.cautions == cautions
    assert ("Outside the theory" in str(result) or "Near tie" in str(result)) == bool(cautions)
    json.dumps(result.to_dict(), allow_nan=False)


def normal(values, frame):
    mean = values["a"] + values["b"] * frame.x
    return stats.norm.logpdf(frame.y, mean, np.exp(values["log_sd"]))


OWN = Likelihood(normal, {"a": 0, "b": 0, "log_sd": 0})


@pytest.mark.parametrize(
    ("models", "family"),
    [
        (["g ~ x", "g ~ z"], "multinomial"),
        (["np.minimum(c, 3) ~ x", "np.minimum(c, 3) ~ z"], "ordinal"),
        (["Surv(t, b) ~ x + strata(g)", "Surv(t, b) ~ z + strata(g)"], None),
        (["y ~ x + (1 | g)", "y ~ z + (1 | g)"], None),
        ([LogLinear("b * g + h"), LogLinear("b * h + g")], None),
        ([OWN, OWN.restricted(b=0)], None),
    ],
)
def test_every_kind_of_analysis_compares(imp, models, family):
    """The mean map and the trace are two estimates of one correction."""
    imp = hot_deck(complete_table(400), ["x", "z"], m=3, share=0.1).assign(h=lambda d: d.x > 0)
    trace, mean = (pmi.compare(imp, models, family=family, correction=c) for c in ("trace", "mean"))
    assert trace.summary().deviance.tolist() == pytest.approx(mean.summary().deviance.tolist())
    assert (trace.summary().correction >= 0).all()
    assert (mean.summary().correction <= 1e-9).all()
    assert trace.best == mean.best


@pytest.mark.filterwarnings("ignore:.*no overdispersion")
def test_families_of_one_kind_compare_by_the_trace(imp):
    counts = [GLM("c ~ x", family="poisson"), NegativeBinomial("c ~ x")]
    assert pmi.compare(imp, counts).summary().parameters.tolist() == [2, 3]
    assert pmi.compare(imp, ["y ~ x", "y ~ x + (1 | g)"]).summary().parameters.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (["y ~ x", "t ~ x"], "different responses"),
        (["t ~ x", "log(t) ~ x"], "different responses"),
        (["c ~ x", GLM("c ~ x", family="poisson")], "different families"),
        (["y ~ x", GLM("y ~ x + z", weights="t")], "no likelihood to compare"),
        ([LogLinear("b * g"), LogLinear("b")], "table"),
        (["y ~ x"], "two or more"),
        (["y ~ x", "y ~ x"], "Several candidates"),
    ],
)
def test_candidates_that_cannot_be_compared(imp, models, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.compare(imp, models)


def test_the_corrected_ratio_cannot_reach_a_reference_by_accident(imp):
    ratio = pmi.corrected_likelihood_ratio(imp, "y ~ x + z", "y ~ x")
    assert not {"statistic", "pvalue"} & set(dir(ratio))
    for misuse in (
        lambda: float(ratio),
        lambda: pmi.pool_statistics([ratio, ratio], 1),
        lambda: pmi.stacked_test(imp, lambda frame: ratio, 1),
    ):
        with pytest.raises(pmi.PmiError, match="twice"):
            misuse()


def test_bic_of_a_cox_model_counts_events(imp):
    result = pmi.compare(imp, ["Surv(t, b) ~ x", "Surv(t, b) ~ x + z"], criterion="bic")
    row = result.summary().iloc[0]
    assert row.criterion - row.deviance - row.correction == pytest.approx(np.log(imp[0].b.sum()))
