"""The Cox model, against R's survival, mice and mitml, and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import pmi
from pmi.analyses import Cox
from pmi.analyses._survival import _cox
from pmi.data._imputations import contents_of
from pmi.inference._comparison import Comparison
from tests.analyses import likelihoods as check
from tests.analyses.likelihoods import bound, named_fit, twice
from tests.support import stack

ANSWERS = check.answers_of_r("cox")
FULL, NULL = Cox("Surv(week, status) ~ age + loss + meal"), Cox("Surv(week, status) ~ age")


@pytest.fixture(scope="module")
def imp():
    return check.imputed_in_r("cox")


def models_of(case):
    return (Cox(case[k], ties=case["ties"], weights=case["weights"]) for k in ("full", "null"))


def literal(table, columns=("age", "loss", "meal"), ties="efron", **options):
    return PHReg(table.week, table[list(columns)], table.status - 1, ties=ties, **options).fit()


@pytest.mark.parametrize("name", ANSWERS)
def test_stacks_against_coxph_stratified_by_imputation(imp, name):
    full, null = (bound(imp, analysis) for analysis in models_of(ANSWERS[name]))
    for expected in ANSWERS[name]["stacks"]:
        members = tuple(expected["members"])
        estimates, covariance, value = named_fit(full, members)
        np.testing.assert_allclose(estimates, expected["coef"], rtol=1e-7)
        check.assert_same_covariance(covariance, np.array(expected["vcov"]), 1e-7)
        assert value == pytest.approx(expected["loglik"], rel=1e-11)
        if not full.no_likelihood:
            for statistic in ("lr", "score"):
                found = Comparison(full, null).device(statistic)(members)
                assert found == pytest.approx(expected[statistic], rel=1e-7)


@pytest.mark.parametrize("name", [name for name in ANSWERS if not ANSWERS[name]["weights"]])
def test_pooling_and_tests_against_mice_and_mitml(imp, name):
    case, (full, null) = ANSWERS[name], models_of(ANSWERS[name])
    pooled, expected = pmi.pool(imp, full), pd.DataFrame(case["pooled"]).set_index("term")
    assert (pooled.dfcom, pooled.terms) == (case["dfcom"], tuple(expected.index))
    found = pooled.summary()[["estimate", "std_error", "df", "pvalue"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    d1 = pmi.nested_test(imp, full, null, method="d1")
    np.testing.assert_allclose([d1.statistic, d1.df1, d1.df2, d1.pvalue, d1.riv], case["d1"], 1e-6)

    ratios = [each["lr"] for each in case["stacks"]]
    riv = max(0, 6 * (np.mean(ratios[:5]) - ratios[5]) / (3 * 4))
    d4 = pmi.nested_test(imp, full, null, method="d4", riv="positive")
    assert d4.statistic == pytest.approx(ratios[5] / (3 * (1 + riv)), rel=1e-7)


@pytest.mark.parametrize("name", ANSWERS)
def test_row_scores_give_the_clustered_variance_of_coxph(imp, name):
    model = bound(imp, next(models_of(ANSWERS[name])))
    fit = model.fit((1,))
    influence = model.row_scores(fit.estimates, 1) @ fit.covariance @ model.basis.T
    sums = pd.DataFrame(influence).groupby(imp[1].inst).sum().to_numpy()
    check.assert_same_covariance(sums.T @ sums, np.array(ANSWERS[name]["clustered"]), 1e-7)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_any_stack_against_statsmodels(imp, ties, monkeypatch):
    monkeypatch.setattr(_cox, "_CACHE_BYTES", 1)
    model = bound(imp, Cox(FULL.formula, ties=ties))
    for members in check.STACKS:
        copies = np.repeat(np.arange(len(members)), model.n)
        expected = literal(stack(imp, members), ties=ties, strata=copies)
        estimates, covariance, value = named_fit(model, members)
        np.testing.assert_allclose(estimates, expected.params, rtol=1e-7)
        check.assert_same_covariance(covariance / len(members), expected.cov_params(), 1e-7)
        assert value == pytest.approx(expected.llf / len(members), rel=1e-11)


@pytest.mark.parametrize("response", ["Surv(week, status)", "Surv(entry, week, status)"])
def test_derivatives(imp, response):
    formula = f"{response} ~ loss + meal + offset(ecog) + strata(sex)"
    check.check_derivatives(bound(imp, Cox(formula, weights="w")))


def test_nested_tests(imp):
    check.check_every_method(imp, Cox("Surv(week, status) ~ age + sex + meal"), NULL, 2)
    check.check_every_method(imp, NULL, Cox("Surv(week, status) ~ 1"), 1)
    for terms in ("1", "I(age + loss + 5)", "loss + offset(age / 50)"):
        check.check_embedding(imp, FULL, Cox(f"Surv(week, status) ~ {terms}"))
    check.check_invariance(imp, FULL, NULL, "meal")
    ratio = 2 * (literal(imp[0]).llf - literal(imp[0], ["age"]).llf)
    check.check_complete_data(imp[0], FULL, NULL, ratio, 2)


def test_every_form_of_the_response(imp):
    forms = imp.assign(
        dead=lambda d: d.status == 2,
        word=lambda d: d.status.map({1: "alive", 2: "dead"}),
        level=lambda d: pd.Categorical(d.status, [2, 1]),
    )
    expected = pmi.pool(imp, Cox("Surv(week, status) ~ meal")).summary()
    for response in (
        "week, dead",
        "week, event=status - 1",
        "week, word == 'dead'",
        "week, level",
        "0, week, status",
        "week * 1e-12, status",
        "(week + age / 10) - age / 10, status",
    ):
        found = pmi.pool(forms, Cox(f"Surv({response}) ~ meal")).summary()
        np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=response)


def test_imputed_times_and_events(imp):
    frames, rng = list(imp), np.random.default_rng(0)
    for frame in frames:
        frame.loc[:29, "week"], frame.loc[20:49, "status"] = rng.integers(1, [[99], [3]], (2, 30))
    model = bound(pmi.Imputations.from_frames(frames), FULL)
    expected = literal(pd.concat(frames, ignore_index=True), strata=np.repeat(range(5), model.n))
    np.testing.assert_allclose(named_fit(model, model.everything)[0], expected.params, rtol=1e-7)
    assert model.dfcom == np.mean([sum(frame.status == 2) for frame in frames]) - 3


def test_splitting_follow_up_changes_nothing_even_if_the_risks_are_far_apart(imp):
    whole = imp[0].assign(start=0, shift=0.0)
    early = whole.assign(
        week=whole.week.clip(upper=30), status=whole.status.where(whole.week <= 30, 1)
    )
    late = whole[whole.week > 30].assign(start=30, shift=100.0)
    analysis = Cox("Surv(start, week, status) ~ age + meal + offset(shift)")
    expected, found = (
        named_fit(bound(twice(table), analysis), (0,))
        for table in (whole, pd.concat([early, late], ignore_index=True))
    )
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, wanted, rtol=1e-7)


def test_thousands_of_matched_pairs_give_the_ratio_of_discordant_ones():
    exposed = np.random.default_rng(0).random((3000, 2)) < [0.5, 0.3]
    pairs = [f"pair {i // 2}" for i in range(6000)]
    table = pd.DataFrame({"pair": pairs, "case": [1, 0] * 3000, "x": exposed.ravel()})
    found = pmi.pool(twice(table), Cox("Surv(1, case) ~ x + strata(pair)")).summary()
    case, control = np.sum(exposed[:, 0] > exposed[:, 1]), np.sum(exposed[:, 0] < exposed[:, 1])
    assert found.estimate["x[T.True]"] == pytest.approx(np.log(case / control))
    assert found.std_error["x[T.True]"] == pytest.approx(np.sqrt(1 / case + 1 / control))


def test_a_rare_group_with_a_large_hazard_is_not_taken_for_separation():
    table = pd.DataFrame({"t": np.arange(1.0, 2001), "x": 0.0})
    table.loc[[*range(9), 10], "x"] = 1
    model = bound(twice(table), Cox("Surv(t, 1) ~ x"))
    expected = PHReg(table.t, table[["x"]]).fit(start_params=[7.0]).params
    np.testing.assert_allclose(named_fit(model, (0,))[0], expected, rtol=1e-7)


def test_strata_are_kept_when_terms_change(imp):
    analysis = Cox("Surv(week, status) ~ strata(sex) + age + strata(ecog > 1) + loss")
    contents = contents_of(imp)
    assert analysis._sides(contents).predictors == "age + loss"
    smaller = analysis._with_predictors(contents, "age")
    assert smaller.formula == "Surv(week, status) ~ age + strata(sex, ecog > 1)"
    same = Cox("Surv(week, status) ~ age + strata(sex + 2 * (ecog > 1))")
    one, other = (pmi.nested_test(imp, analysis, null, method="d3") for null in (smaller, same))
    assert one.statistic == pytest.approx(other.statistic)


def test_strata_alone_can_be_what_was_imputed(imp):
    assert pmi.pool(imp, Cox("Surv(week, status) ~ age + strata(meal > 900)")).between[0, 0] > 0


def test_negative_times_warn(imp):
    with pytest.warns(pmi.PmiWarning, match="negative times, down to -9"):
        pmi.pool(imp, Cox("Surv(week - 10, status) ~ age"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("week ~ age", r"response of a Cox model is Surv\(time, event\)"),
        ("Surv(week) ~ age", r"Write Surv\(time, event\)"),
        ("Surv(week, ecog) ~ age", "coded 0 and 1, or 1 and 2, but it holds 0.0, 1.0, 2.0"),
        ("Surv(week, ifelse(status > 1, 'd', 'a')) ~ age", "text event as a condition"),
        ("Surv(week, status > 2) ~ age", "has no event"),
        ("Surv(1, week, status) ~ age", "stop is not after the start"),
        ("Surv(week, status) ~ 0 + age", "baseline hazard takes its place"),
        ("Surv(week, status) ~ age * strata(sex)", "a term of its own"),
        ("Surv(week, status) ~ age + strata()", "a term of its own"),
        ("Surv(week, status) ~ age + strata(sx)", "Did you mean 'sex'"),
        ("Surv(week, status) ~ age + sex + strata(sex)", "'sex' does not vary"),
        ("Surv(week, status) ~ sex + strata(sex)", "'sex' does not vary"),
        ("Surv(week, status) ~ age + I(2 * age)", "collinear with 'age'"),
        ("Surv(week, status) ~ age + status", "'status' has no finite estimate"),
        ("Surv(week, status) ~ week", "'week' has no finite estimate"),
        ("Surv(week, (status == 2) & (sex == 1)) ~ sex", "'sex' has no finite estimate"),
    ],
)
def test_refusals(imp, formula, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(twice(imp[0]), Cox(formula))


@pytest.mark.parametrize(
    ("null", "message"),
    [
        (Cox(NULL.formula, ties="breslow"), "treat ties differently"),
        (Cox(f"{NULL.formula} + strata(sex)"), "different strata"),
        (Cox("Surv(week, status == 1) ~ age"), "different responses"),
        (pmi.analyses.GLM("week ~ age"), "different families"),
        (pmi.analyses.GLM(NULL.formula), "Use pmi.analyses.Cox"),
    ],
)
def test_models_that_cannot_be_compared(imp, null, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.nested_test(imp, FULL, null)


def test_unknown_ties():
    with pytest.raises(pmi.PmiError, match="ties='exact' is not known"):
        Cox(FULL.formula, ties="exact")
