"""Curves and interactions are learnt where the data have them, and only there."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pmi
from pmi.data._imputations import contents_of
from pmi.imputers._factors._latent_normal import _factor
from pmi.imputers._fitted import restored
from tests.support import joint_model, regression_table


def printed(imp):
    return " ".join(str(imp).split())


def curved(n=1000):
    """y bends in the complete z, which drives its holes."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    full = pd.DataFrame({"x": x, "z": z, "y": rng.normal(x / 2 + z - z**2 / 2)})
    return full, full.assign(y=full.y.mask(rng.random(n) < 0.7 * special.expit(2 * z)))


def shift_in_errors(imp, full, formula):
    found = pmi.pool(imp, formula).summary()
    whole = pmi.pool(pmi.Imputations.from_frames([full] * 2), formula).summary()
    return ((found.estimate - whole.estimate) / found.std_error).abs().max()


@pytest.mark.parametrize("options", [{}, {"analysis": "y ~ x + z"}])
def test_a_curve_removes_the_bias_of_extrapolating_along_a_line(options):
    full, table = curved()
    imp, line = (pmi.impute(table, curves=c, rng=1, **options) for c in (True, False))
    assert "Learnt: y ~ curve(z)" in printed(imp)
    assert "Learnt" not in printed(line)
    assert shift_in_errors(imp, full, "y ~ x + z") < 1.5
    assert shift_in_errors(line, full, "y ~ x + z") > 4


def test_a_long_numeric_table_keeps_the_normal_model_and_gets_the_curve():
    full, table = curved(25_000)
    imp = pmi.impute(table, m=5, rng=1)
    assert "Normal model for 'y'" in printed(imp)
    assert "y ~ curve(z)" in printed(imp)
    assert abs(np.mean([frame.y.mean() for frame in imp]) - full.y.mean()) < 0.02


def test_a_linear_table_learns_nothing():
    imp = pmi.impute(regression_table(), m=2, rng=1)
    assert imp.provenance["imputer"]["name"] == "Normal"
    assert "curve" not in printed(imp)


@pytest.fixture(scope="module")
def product():
    """y depends on the product of two incomplete columns."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, 800))
    full = pd.DataFrame({"x": x, "z": z, "y": rng.normal(x + z + 0.7 * x * z)})
    return full, pmi.impute(full.mask(rng.random(full.shape) < [0.15, 0.15, 0.25]), rng=1)


def test_an_interaction_of_incomplete_columns_is_kept_and_the_term_check_knows_it(product):
    full, imp = product
    assert "Learnt: y ~ " in printed(imp)
    # A warning that the imputer lacks x:z would be an error here.
    assert shift_in_errors(imp, full, "y ~ x * z") < 1.5
    with pytest.warns(pmi.PmiWarning, match="It has no"):
        pmi.pool(imp, "x ~ y * z")


def test_the_likelihood_integrates_over_a_cell_that_a_term_depends_on(product, monkeypatch):
    contents = contents_of(product[1])
    model, posterior = restored(contents), contents.provenance.draws["posterior"]
    draw = {name: values[0, -1].to_numpy() for name, values in posterior.items()}
    rows, grid = product[0][:6], np.linspace(-5, 5, 2001)
    filled = rows.loc[rows.index.repeat(len(grid))].assign(x=np.tile(grid, len(rows)))
    densities = model.for_rows(filled).log_likelihood(draw).reshape(len(rows), -1)
    expected = special.logsumexp(densities, axis=1) + np.log(grid[1] - grid[0])
    monkeypatch.setattr(_factor, "_SEARCH_SWEEPS", 1500)
    found = model.for_rows(rows.assign(x=np.nan)).log_likelihood(draw)
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_named_predictors_are_the_only_links_of_their_column():
    table = regression_table()
    table.loc[:19, "x"] = np.nan
    links = joint_model(table, predictors={"y": ["z"]}, curves=False).coords["link"]
    assert links == ["x ~ Intercept", "x ~ z", "y ~ Intercept", "y ~ z"]
    links = joint_model(table, predictors={"x": []}, curves=False).coords["link"]
    assert links == ["x ~ Intercept", "y ~ Intercept", "y ~ z"]
    imp = pmi.impute(table, predictors={"y": "z"}, m=3, rng=1)
    assert "Only 'z' may predict 'y'." in printed(imp)
    pmi.pool(imp, "y ~ z")
    with pytest.warns(pmi.PmiWarning, match="keeps 'y', 'x' apart"):
        pmi.pool(imp, "y ~ x + z")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": "no"}, "True or False"),
        ({"predictors": ["x"]}, "dict by column"),
        ({"predictors": {"y": ["w"]}}, "'w'"),
        ({"predictors": {"x": ["z"]}}, "no missing cell"),
        ({"predictors": {"y": ["z"]}, "analysis": "y ~ z"}, "analysis= decides"),
        ({"predictors": {"y": ["z"]}, "cluster": "x"}, "clustered rows"),
        ({"predictors": {"y": ["z"]}, "model": pmi.imputers.Normal()}, "only be a Latent"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pmi.PmiError, match=message):
        pmi.impute(regression_table(), **options)


def test_closely_tied_columns_get_no_product_that_would_only_slow_the_chains():
    rng, n = np.random.default_rng(0), 300
    z, first, second = rng.normal(size=(3, n))
    table = pd.DataFrame({"a": first, "b": second, "gap": rng.normal(second - first, 0.2)})
    table = table.mask(rng.random((n, 3)) < 0.4 * special.expit(2 * z)[:, None]).assign(z=z)
    description = joint_model(table, pmi.imputers.Latent()).description
    allowed = description.partition("as missingness follows it:")[2]
    assert "curve(z)" in allowed
    assert ":" not in allowed
