import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pmi
from tests.support import complete_table, hot_deck


@pytest.fixture(scope="module")
def imp():
    return hot_deck(complete_table(), ["x", "y", "g"], m=10)


def ols(frame):
    return smf.ols("y ~ g + x", frame).fit()


def test_a_function_a_list_and_pairs_all_equal_the_formula(imp):
    expected, fits = pmi.pool(imp, "y ~ g + x").summary(), [ols(frame) for frame in imp]
    backwards = [(f.params[:: (-1) ** i], f.cov_params()) for i, f in enumerate(fits)]
    for pooled in (
        pmi.pool(imp, ols),
        pmi.pool(fits),
        pmi.pool(backwards, dfcom=116),
        pmi.pool_estimates(*map(list, zip(*backwards, strict=True)), dfcom=116),
    ):
        pd.testing.assert_frame_equal(pooled.summary(), expected)


def test_multinomial_fits_are_keyed_by_level_and_term(imp):
    imp = imp.assign(k=lambda d: d.g.map({"a": 0, "b": 1, "c": 2}))
    found = pmi.pool(imp, lambda d: smf.mnlogit("k ~ x", d).fit(disp=0)).summary()
    expected = pmi.pool(imp, "k ~ x", family="multinomial").summary()
    assert (
        list(found.index)
        == list(expected.index)
        == ["1: Intercept", "1: x", "2: Intercept", "2: x"]
    )
    np.testing.assert_allclose(found.iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)


def test_a_bare_mean_and_its_variance(imp):
    found = pmi.pool(imp, lambda d: (d.y.mean(), d.y.var() / len(d)), dfcom=119)
    np.testing.assert_allclose(found.summary(), pmi.pool(imp, "y ~ 1").summary())


def test_with_nothing_imputed_a_function_gives_its_own_answer():
    table = complete_table()
    np.testing.assert_allclose(
        pmi.pool(hot_deck(table, []), ols).summary().pvalue, ols(table).pvalues
    )


def test_failed_fits_are_named_and_dropped_only_on_request(imp):
    def fragile(frame):
        if frame.equals(imp[2]) or frame.equals(imp[6]):
            raise ZeroDivisionError("no luck")
        return ols(frame)

    with pytest.raises(
        pmi.PmiError, match="2 of 10.*3, 7: ZeroDivisionError: no luck.*drop_failed"
    ):
        pmi.pool(imp, fragile)
    with pytest.warns(pmi.PmiWarning, match="Dropped imputation 3, 7 of 10"):
        pooled = pmi.pool(imp, fragile, drop_failed=True)
    assert pooled.m == 8
    assert "Dropped" in str(pooled)


def test_a_level_absent_from_one_imputation(imp):
    frames = [imp[0], imp[1].assign(g=lambda d: d.g.replace("c", "b")), imp[2]]
    with pytest.raises(pmi.PmiError, match=r"'g\[T.c\]' is not among.*imputation 2"):
        pmi.pool([ols(frame) for frame in frames])


def test_an_absent_reference_level_is_not_pooled_under_the_same_names(imp):
    frames = [imp[0], imp[1].assign(g=lambda d: d.g.replace("a", "b"))]
    with pytest.raises(pmi.PmiError, match=r"'g\[T.b\]' is not among"):
        pmi.pool([ols(frame) for frame in frames])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: smf.ols("y ~ x + I(2 * x)", d).fit(), r"'I\(2 \* x\)' is zero, or collinear"),
        (lambda d: smf.logit("b ~ x", d).fit(maxiter=1, disp=0), "did not converge"),
        (lambda d: d.y.mean(), "Cannot pool a float64"),
        (lambda d: ([1, 2], [1, 1]), "covariance has shape"),
    ],
)
def test_fits_that_cannot_be_pooled(imp, function, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.pool(imp, function)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_rows_that_a_fit_dropped_are_reported(imp):
    with pytest.warns(pmi.PmiWarning, match="different numbers of rows"):
        pmi.pool(imp, lambda d: smf.ols("y ~ np.log(x)", d).fit())
