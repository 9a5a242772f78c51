import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmi
from tests.support import complete_table, hot_deck, stack


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "g", "c"]).assign(
        **{"Solar.R": lambda d: d.x, "my größe": lambda d: d.x, "scale": lambda d: d.x},
        **{"1": lambda d: d.x, "class": lambda d: d.z, "CD4+": lambda d: d.z},
        **{"CD4-": lambda d: d.t, "log": lambda d: d.t, "flag": lambda d: d.b == 1},
        small=lambda d: (20 * d.c).astype("int16"),
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ I(c^2 + 1)", "y ~ I(c**2 + 1)"),
        ("y ~ I(small^3)", "y ~ I((20.0 * c)**3)"),
        ("y ~ factor(b)", "y ~ b"),
        ("y ~ as.factor(c > 1)", "y ~ I(1.0 * (c > 1))"),
        ("y ~ exp(Solar.R)", "y ~ np.exp(x)"),
        ("y ~ exp(`my größe`)", "y ~ np.exp(x)"),
        ("y ~ Q('my größe')", "y ~ x"),
        ("y ~ I(2 * scale)", "y ~ I(2 * x)"),
        ("y + t ~ x", "I(y + t) ~ x"),
        ("y / 100 ~ x", "I(y / 100) ~ x"),
        ("y ~ (x + z)^2", "y ~ x * z"),
        ("y ~ x:flag", "y ~ x:flag"),
        ("y ~ 0 + flag + I(flag * x)", "y ~ 0 + flag + I(flag * x)"),
        ("y ~ x:I((z > 0) & (t < 2))", "y ~ x:I((z > 0) & (t < 2))"),
        ("y ~ ifelse(x > 0, 'hi', 'lo')", "y ~ I(x <= 0)"),
        ("y ~ log(t, 2) + offset (0 * z)", "y ~ np.log2(t)"),
        ("y ~ `1` + log(log) + I(`class` * 1e-3)", "y ~ x + np.log(t) + I(z / 1000)"),
        ("y ~ center(`CD4+`) + center(`CD4-`)", "y ~ center(z) + center(t)"),
        ("y ~ 0 + g", "y ~ g - 1"),
        ("y ~ C(g, contr.treatment('b'))", "y ~ C(g, Treatment('b'))"),
        ("y ~ I(x - x.mean())", "y ~ I(x - x.mean())"),
        ("y ~ x + I(z / np.std(z))", "y ~ x + I(z / np.std(z))"),
        ("y ~ I((g == 'a') & z > 0)", "y ~ I((g == 'a') & (z > 0))"),
        ("y ~ I(x > 0 | (z > 0))", "y ~ I((x > 0) | (z > 0))"),
        ("y ~ I(x > 0 and not flag)", "y ~ I((x > 0) & ~flag)"),
        ("y ~ I(-(x > 0) * x)", "y ~ np.minimum(-x, 0)"),
        ("y ~ I(g.isin(['a']) + x.between(0, 1))", "y ~ I(1 * (g == 'a') + 1 * x.between(0, 1))"),
        ("y ~ np.exp(x > 0)", "y ~ np.exp(1.0 * (x > 0))"),
        ("y ~ z + (x - 1)", "y ~ 0 + z + x"),
        ("y ~ exp10(t)", "y ~ I(10**t)"),
        ("y ~ exp2(t)", "y ~ I(2**t)"),
        ("y ~ x + offset(z > 0 & t > 2)", "I(y - 1 * (z > 0) * (t > 2)) ~ x"),
        ("x > 0 | z > 0 ~ t", "I(1.0 * ((x > 0) | (z > 0))) ~ t"),
    ],
)
def test_a_formula_means_what_statsmodels_fits_table_by_table(imp, written, meant):
    expected = np.mean([smf.ols(meant, frame).fit().params for frame in imp], axis=0)
    np.testing.assert_allclose(pmi.pool(imp, written).estimate, expected, rtol=1e-8)


def test_a_dot_is_every_other_column():
    imp = hot_deck(complete_table()[["x", "y", "g"]], ["x"])
    assert pmi.pool(imp, "y ~ .").terms == ("Intercept", "x", "g[T.b]", "g[T.c]")


def test_centring_and_knots_are_fixed_once_from_all_imputations(imp):
    x = stack(imp).x
    by_hand = f"bs(x, knots=[{x.median()}], lower_bound={x.min()}, upper_bound={x.max()})"
    for learned, fixed in {"center(x)": f"I(x - {x.mean()})", "bs(x, df=4)": by_hand}.items():
        one, other = (pmi.pool(imp, f"y ~ {term}").summary() for term in (learned, fixed))
        np.testing.assert_allclose(one, other, rtol=1e-7)


def test_poly_has_unit_length_in_one_table(imp):
    x = stack(imp).x
    scaled = pmi.pool(imp, f"y ~ I(center(x) / {np.sqrt(x.var(ddof=0) * len(imp[0]))})")
    np.testing.assert_allclose(pmi.pool(imp, "y ~ poly(x, 1)").estimate, scaled.estimate)


def test_terms_are_named_in_the_users_words(imp):
    terms = pmi.pool(imp, "y ~ flag + exp(`my größe`) + `CD4+`:I(t > 2)").terms
    assert terms[1:4] == ("flag[T.True]", "exp(my größe)", "CD4+:I(t > 2)[False]")


def test_levels_keep_their_order_and_unused_ones_are_no_terms(imp):
    ordered = imp.assign(g=lambda d: pd.Categorical(d.g, ["c", "none", "b", "a"]))
    assert pmi.pool(ordered, "y ~ g").terms == ("Intercept", "g[T.b]", "g[T.a]")


def test_a_log_of_a_negative_imputation_names_the_cells():
    frames = [complete_table(30) for _ in range(3)]
    frames[1].loc[7, "t"] = -0.5
    message = r"log\(t\) is undefined.*t = -0.5 at index 7 of imputation 2.*impute the transformed"
    for formula in ("y ~ log(t)", "log(t) ~ y"):
        with pytest.raises(pmi.PmiError, match=message):
            pmi.pool(pmi.Imputations.from_frames(frames), formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ smal", "Did you mean 'small'"),
        ("Y ~ x", "Did you mean 'y'"),
        ("y ~ log(solar.r)", "no column"),
        ("y ~ ns(x, 3)", r"calls ns\(\)"),
        ("y ~ x^2", r"write I\(x\*\*2\)"),
        ("y ~ z * (x + x^2)", "just x"),
        ("y ~ log(t)^2", "just x"),
        ("y ~ x + z - Z", "Did you mean 'z'"),
        ("y ~ x + 2:z", "2 is no term"),
        ("y ~ x - offset(z)", "cannot be subtracted"),
        ("y ~ I(log(x) > 0)", r"log\(x\) is undefined"),
        ("y ~ I(0 < x < 1)", "chain of comparisons"),
        ("y ~ I(log(x) & z > 0)", r"log\(x\) is undefined"),
        ("y ~ ifelse(log(x), 1, 0)", r"log\(x\) is undefined"),
        ("y ~ z + (x > 0)", r"as I\(x > 0\)"),
        ("y ~ I(x * (g == 1))", "text with a number"),
        ("y ~ I(x * (b == '1'))", "text with a number"),
        ("y ~ I(g & x > 0)", "neither true nor false"),
        ("y ~ I(x + sum(x, z))", "over all rows"),
        ("y ~ C(c, contr.treatment(3))", r"write Treatment\(3\)"),
        ("y ~ (1 + x):g", r"R reads \(1 \+ x\):g as x:g"),
        ("y ~ 1 * x", "cannot be crossed"),
        ("y ~ x + z + -z", "removes nothing"),
        ("y ~ x - (z + offset(t))", "cannot be subtracted"),
        ("y ~ x:z + x:g", "Add the term x,"),
        ("x + z", "must have a response"),
        ("~ x", "must have a response"),
        ("y ~ x +", "Cannot read"),
        ("y ~ (x", "Cannot read"),
        ("y ~ log(g)", "Cannot evaluate"),
        ("y ~ C(np.sign(log(x)))", "Cannot evaluate"),
        ("y ~ x:offset(t)", "is no offset"),
        ("y ~ C(z)", "120 coefficients but there are only 120 rows"),
    ],
)
def test_bad_formulas(imp, formula, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, formula)


@pytest.mark.parametrize(
    ("formula", "message"), [("y ~ my t", "write `my t`"), ("y ~ x %in% g", "write b:a")]
)
def test_a_name_with_a_space_and_rs_nesting_get_their_remedy(formula, message):
    imp = hot_deck(complete_table().rename(columns={"t": "my t"}), ["x"])
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, formula)


def test_bins_whose_cut_points_follow_the_imputations_are_refused(imp):
    for cut in (lambda d: pd.qcut(d.x, 3), lambda d: pd.qcut(d.x, 3).astype(str)):
        with pytest.raises(pmi.PmiError, match="cut points of 'q' differ.*labels="):
            pmi.pool(imp.assign(q=cut), "y ~ q")
    assert len(pmi.pool(imp.assign(q=lambda d: pd.cut(d.x, [-9, 0, 9])), "y ~ q").terms) == 2


@pytest.mark.parametrize("family", ["poisson", "ordinal"])
def test_random_terms_need_a_linear_or_a_logistic_model(imp, family):
    with pytest.raises(pmi.PmiError, match=f"no {family} mixed model.*cluster="):
        pmi.pool(imp, "b ~ x + (1 | g)", family=family)


def test_a_condition_is_named_as_it_was_read(imp):
    assert pmi.pool(imp, "y ~ I(g == 'a' & z > 0)").terms[1] == "I((g == 'a') & (z > 0))[T.True]"
    assert pmi.pool(imp, "y ~ I(-(x > 0) * x)").terms[1] == "I(-(x > 0) * x)"


def test_a_condition_keeps_its_meaning_when_terms_are_dropped(imp):
    term = "I((x > 0 & z > 0) > b)"
    alone = pmi.nested_test(imp, f"y ~ t + {term}", f"y ~ {term}", method="d4")
    dropped = pmi.anova(imp, f"y ~ t + {term}", method="d4").summary().loc["t"]
    assert dropped.statistic == pytest.approx(alone.statistic)


def test_scale_has_the_spread_of_one_table():
    table = complete_table(12)
    imp = pmi.Imputations.from_frames([table] * 5, table.assign(x=table.x.mask(table.index < 3)))
    expected = smf.ols(f"y ~ I((x - x.mean()) / {table.x.std()})", table).fit().params
    np.testing.assert_allclose(pmi.pool(imp, "y ~ scale(x)").estimate, expected)


@pytest.mark.parametrize("term", ["g", "x * g", "factor(b)", "x:g"])
def test_a_factor_with_one_level_left_is_warned_of(term):
    table = complete_table().astype({"g": "category"}).query("g == 'a' and b == 1")
    with pytest.warns(pmi.PmiWarning, match="has only one level"):
        pmi.pool(hot_deck(table, ["z"]), f"y ~ z + {term}")


@pytest.mark.parametrize(
    ("joined", "message"),
    [
        (" * ".join(f"v{j}" for j in range(24)), "terms number at least 5,001"),
        ("(" + " + ".join(f"v{j}" for j in range(24)) + ")^12", "terms number at least"),
        (":".join(f"I(v{j} > 0)" for j in range(24)), "categorical factors number 24"),
        ("id * C(v0) * C(v1)", "coefficients number at least"),
    ],
)
def test_a_formula_too_large_to_expand_is_refused(joined, message):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 24))).add_prefix("v")
    imp = hot_deck(table.assign(y=table.v0**2, id=table.index.astype(str)), ["y"])
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, f"y ~ {joined}")
