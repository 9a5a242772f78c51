"""Each kind of analysis as an outcome factor. Geweke's test of them is in test_factors.py."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import pmi
from pmi.analyses import GLM, Cox, Multinomial, NegativeBinomial
from studies import outcomes
from tests.support import joint_model

SHORT = {"m": 6, "rng": 1, "chains": 2, "max_sweeps": 100}
pytestmark = pytest.mark.filterwarnings("ignore:The chains did not converge")


def tables(name):
    rng = np.random.default_rng(0)
    made = outcomes.DESIGNS[name].make(rng)
    return made[0], outcomes.incomplete(made, rng)


def complete_fit(table, analysis, **options):
    return pmi.pool(pmi.Imputations.from_frames([table] * 2), analysis, **options).summary()


@pytest.mark.parametrize("name", outcomes.DESIGNS)
def test_the_estimates_are_those_of_the_complete_table_and_the_model_is_saved(name, tmp_path):
    design, (whole, table) = outcomes.DESIGNS[name], tables(name)
    imp = pmi.impute(table, analysis=design.formula, **design.options, **SHORT)
    pooled = pmi.pool(imp, design.formula, **design.options).summary()  # A gap would warn.
    shift = pooled.estimate - complete_fit(whole, design.formula, **design.options).estimate
    assert (abs(shift) < 3 * pooled.std_error).all()
    imp.save(tmp_path / "imp.nc")
    first, loaded = table[:24], pmi.load(tmp_path / "imp.nc")
    if "g" not in table:  # New rows of clusters are slow.
        live, again = (pmi.impute_new(one, first, rng=1)[1] for one in (imp, loaded))
        pd.testing.assert_frame_equal(live, again, check_exact=True)
        assert not live.x.hasnans


@pytest.mark.parametrize("name", ["competing", "ordinal", "weighted", "logistic_mixed"])
def test_the_advice_for_a_missing_term_can_be_followed(name):
    design, (_, table) = outcomes.DESIGNS[name], tables(name)
    plain = pmi.impute(table, model=pmi.imputers.Normal(), **SHORT)
    with pytest.warns(pmi.PmiWarning, match="does not suit") as caught:
        pmi.pool(plain, design.formula, **design.options)
    call = str(caught[0].message).split("Use pmi.impute(table, ")[1].removesuffix(").")
    plan = joint_model(table, **eval(f"dict({call})")).plan
    assert (
        plan.factors[1].terms.names
        == joint_model(table, analysis=design.formula, **design.options).plan.factors[1].terms.names
    )
    assert "Compatible with" in plan.description


def test_the_hazards_coefficients_are_those_of_coxs_partial_likelihood():
    """The baseline is Weibull's, and differs by stratum. Only one cell is missing."""
    whole, formula = tables("competing")[0], "Surv(time, status == 1) ~ x + strata(site)"
    whole = whole.assign(entry=(whole.time / 2).clip(upper=1) * (whole.index % 2))
    formula = formula.replace("Surv(", "Surv(entry, ")
    table = whole.assign(x=whole.x.mask(whole.index == 0)).drop(columns="z")
    imp = pmi.impute(table, analysis=formula, m=2, rng=1, chains=2)
    terms = joint_model(table, analysis=formula).plan.factors[1].terms
    unit = np.diff(terms.matrix({"x": np.array([0.0, 1.0])})[:, 1])[0]
    slopes = unit * imp.tree["posterior"]["coef"].sel(level="1", term="term 2").to_numpy()
    expected = complete_fit(whole, formula).loc["x"]
    assert slopes.mean() == pytest.approx(expected.estimate, abs=0.25 * expected.std_error)
    assert slopes.std() == pytest.approx(expected.std_error, rel=0.2)


@pytest.fixture(scope="module")
def hazards():
    formula, rng = outcomes.DESIGNS["competing"].formula, np.random.default_rng(0)
    model = joint_model(tables("competing")[1], analysis=formula)
    return model.plan.factors[1].family, model.start(rng)[1].own, np.array([[0.3], [-0.2], [0.5]])


def survival_rows(family, times, levels):
    given = {"time": np.array(times, float), "status": np.array(levels, float)}
    return family.conditioned(family.working(given), {"site": np.ones(len(times))})


def test_a_missing_time_or_status_is_summed_out_of_the_density(hazards):
    family, own, eta = hazards

    def density(time, level):
        return np.exp(family.log_likelihood(survival_rows(family, [time], [level]), eta, own))[0]

    assert density(1.3, np.nan) == pytest.approx(sum(density(1.3, k) for k in range(3)))
    shares = [density(np.nan, k) for k in range(3)]
    assert sum(shares) == pytest.approx(1)
    before_the_end = integrate.quad(density, 0, 4, args=(0,), points=family.edges, limit=200)[0]
    assert shares[0] == pytest.approx(before_the_end + density(4, 0))

    rows = survival_rows(family, [np.nan] * 20_000, [np.nan] * 20_000)
    drawn = family.values(
        family.simulate(rows, np.tile(eta, len(rows)), own, np.random.default_rng(0))
    )
    assert (
        stats.chisquare(
            np.bincount(drawn["status"].astype(int)), len(rows) * np.array(shares)
        ).pvalue
        > 0.001
    )
    early = integrate.quad(density, 0, 1, args=(1,), points=family.edges, limit=200)[0]
    count = int(((drawn["time"] < 1) & (drawn["status"] == 1)).sum())
    assert stats.binomtest(count, len(rows), early).pvalue > 0.001


def test_missing_times_and_statuses_are_imputed_with_possible_values():
    table, rng = tables("competing")[1], np.random.default_rng(1)
    table["time"] = np.ceil(100 * table.time).mask(rng.random(len(table)) < 0.1)
    names = {0: "alive", 1: "relapse", 2: "death"}
    table["status"] = table.status.map(names).mask(rng.random(len(table)) < 0.1)
    causes = [f"Surv(time, status == '{cause}') ~ x * z" for cause in ("relapse", "death")]
    imp = pmi.impute(table, analysis=causes, **SHORT)
    long = pd.concat(imp)
    assert long.time.between(1, 400).all()
    assert (long.time % 1 == 0).all()
    assert set(long.status) == set(names.values())
    assert pmi.pool(imp, causes[1]).summary().estimate["x"] < -0.5


def test_a_missing_status_at_the_last_of_a_few_times_can_be_an_event():
    rng, n = np.random.default_rng(0), 1500
    waits = np.ceil(rng.exponential(4, n))
    whole = pd.DataFrame(
        {"x": rng.normal(size=n), "time": waits.clip(max=3), "dead": 1 * (waits <= 3)}
    )
    table = whole.assign(dead=whole.dead.mask(rng.random(n) < 0.3))
    imp = pmi.impute(table, analysis="Surv(time, dead) ~ x", **SHORT)
    last = (whole.time == 3) & table.dead.isna()
    share = np.mean([one.dead[last].mean() for one in imp])
    assert share == pytest.approx(1 - np.exp(-1 / 4), abs=0.05)


def test_the_source_of_a_derived_time_is_no_auxiliary_column():
    table = tables("cox")[1].assign(days=lambda d: 365 * d.time)
    options = {"analysis": "Surv(time, status) ~ x + z", "derived": {"time": "days / 365"}}
    assert "auxiliary" not in joint_model(table, **options).description


def test_a_cluster_has_the_likelihood_of_the_linear_mixed_model():
    whole = tables("mixed")[0][:80]
    table = whole.assign(y=whole.y.mask(whole.index % 5 == 0))
    model = joint_model(table, analysis=["y ~ x + (1 + x | g)", "y ~ z"])
    (factor,), root = model.plan.factors, np.array([[0.6, 0], [0.2, 0.3]])
    draw = {"coef": np.array([0.1, 0.4, -0.2]), "variance": np.array([0.5])}
    found = model.log_likelihood(draw | {"effect_root": root[np.tril_indices(2)]})
    margin, expected = factor.family.margin, []
    for _, rows in table.dropna().groupby("g"):
        x, z = factor.terms.matrix(rows), factor.random.terms.matrix(rows) @ root
        covariance = margin.spread**2 * (z @ z.T + 0.5 * np.eye(len(rows)))
        mean = margin.centre + margin.spread * x @ draw["coef"]
        expected.append(stats.multivariate_normal(mean, covariance).logpdf(rows.y))
    np.testing.assert_allclose(np.bincount(table.g, found), expected)


def test_a_mixed_outcome_with_cluster_level_and_auxiliary_columns():
    whole, rng = tables("mixed")[0], np.random.default_rng(2)
    w, other = rng.normal(size=(2, 60))[:, whole.g]
    whole = whole.assign(w=w, other=other, y=whole.y + 2 * w)
    whole["proxy"] = whole.x + 0.3 * rng.normal(size=len(whole))
    table = whole.assign(x=whole.x.mask(whole.index % 3 == 0), w=whole.w.mask(whole.g % 4 == 0))
    formula = "y ~ x * z + w + (1 + x | g)"
    imp = pmi.impute(table, analysis=formula, **SHORT)
    means = pd.concat(imp).groupby(level=0).mean()
    for name, largest in (("x", 0.45), ("w", 0.6)):  # Each has a standard deviation of 1.
        assert (means - whole)[name][table[name].isna()].std() < largest
    assert (imp[0].groupby("g").w.nunique() == 1).all()
    pmi.pool(imp, formula)  # A gap would warn.


def test_a_list_of_analyses_serves_each():
    rng, n = np.random.default_rng(0), 1500
    x, z = rng.normal(size=(2, n))
    y = x * z + rng.normal(size=n)
    event = rng.binomial(1, special.expit(x**2 - 1 + y / 2))
    whole = pd.DataFrame({"x": x, "z": z, "y": y, "event": event})
    analyses = [GLM("event ~ I(x**2) + y", family="binomial"), "y ~ x * z"]
    imp = pmi.impute(whole.assign(x=whole.x.mask(rng.random(n) < 0.4)), analysis=analyses, **SHORT)
    assert imp.provenance["imputer"]["family"] == ["binomial", "gaussian"]
    for analysis in analyses:
        pooled = pmi.pool(imp, analysis).summary()
        shift = pooled.estimate - complete_fit(whole, analysis).estimate
        assert (abs(shift) < 2.5 * pooled.std_error).all()


@pytest.mark.parametrize(
    ("analysis", "options", "described"),
    [
        ("I(y > 1) ~ x * z", {"family": "binomial"}, "among the latents"),
        ("cbind(y, 3 - y) ~ x * z", {"family": "binomial"}, "among the latents"),
        ("I(z == 0) ~ I(x**2)", {"family": "binomial"}, "Compatible"),
        ("C(y, levels=[3, 2, 0, 1]) ~ x", {"family": "ordinal"}, "Compatible"),
        (["y ~ x", "y ~ z + I(x**2)"], {}, r"Compatible with y ~ x \(gaussian\) and y ~ z"),
        ([GLM("y ~ x", family="poisson"), NegativeBinomial("y ~ z")], {}, "Compatible"),
        (Multinomial("y ~ x", weights="1 + z"), {}, r"weighted by 1 \+ z"),
    ],
)
def test_other_responses(analysis, options, described):
    assert re.search(
        described, joint_model(tables("ordinal")[1], analysis=analysis, **options).description
    )


SURVIVAL = "Surv(time, status == 1) ~ x"


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        (["x ~ z + time", "time ~ x"], {}, "predict one another"),
        ([SURVIVAL, "time ~ x"], {}, "different distributions"),
        (["I(x > 0) ~ z", "time ~ x"], {}, "which another analysis has as a covariate"),
        (["time ~ x + (1 | site)", "x ~ z + (1 | z)"], {}, "does not group by"),
        ("Surv(time, status) ~ x", {}, "competing risks"),
        ("Surv(time, status == 7) ~ x", {}, "No row has the event"),
        ("Surv(time + z, status == 1) ~ x", {}, "must be a column"),
        ("Surv(-time, status == 1) ~ x", {}, "does not rise"),
        ("Surv(z, time, status == 1) ~ x", {}, "'time' is not after 'z'"),
        ("Surv(time, status == 1) ~ x + time", {}, "both sides"),
        (SURVIVAL, {"family": "poisson"}, "A Cox model, and no other"),
        ("time ~ x", {"family": "multinomial"}, "from 2 to 50 levels"),
        ("word ~ x", {"family": "ordinal"}, "no stated order"),
        (Cox(SURVIVAL), {"weights": "z"}, "describes a formula"),
        (pmi.analyses.MultivariateNormal(["x", "z"]), {}, "must be a regression"),
    ],
)
def test_refusals(analysis, options, message):
    table = tables("competing")[1]
    table["word"] = np.array(list("abc"))[table.index % 3]
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(table, analysis=analysis, **options)
