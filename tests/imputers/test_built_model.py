"""`build` gives a PyMC model that a user can read and sample."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pmi
from pmi.imputers import Categorical, Latent, Multilevel, Normal
from tests.imputers.small_models import population


def test_nuts_agrees_with_the_compiled_steps():
    """A binary, an ordinal, a rounded and a normal column, each with cells to sum or to draw."""
    table = population(60)[["x", "flag", "rating", "normal", "y"]]
    table["normal"] = np.round(table.normal + table.flag + table.rating / 2 - 2)
    table["y"] += table.normal / 2 + table.x
    table = table.mask(np.random.default_rng(0).random((60, 5)) < [0, 0.1, 0.15, 0.2, 0.25])
    model = Latent(copula=["normal"])
    ours = pmi.impute(table, model=model, m=400, rng=1, convergence="parameters").tree["posterior"]
    tree = pm.sample(600, model=model.build(table), chains=2, cores=1, random_seed=1, quiet=True)
    assert tree["sample_stats"]["diverging"].mean() < 0.01
    ours, theirs = ours.to_dataset(), tree["posterior"].to_dataset()[list(ours)]
    for one, other in ((ours, theirs), (abs(ours), abs(theirs))):
        gap = abs(one.mean(["chain", "draw"]) - other.mean(["chain", "draw"]))
        assert (
            gap["coef"].size == ours.sizes["link"]
        )  # The labels agree, or xarray would drop some.
        within = gap < 4 * xr.ufuncs.hypot(az.mcse(one), az.mcse(other))
        assert all(values.all() for values in within.values())


@pytest.mark.parametrize(
    ("imputer", "columns"),
    [
        (Latent(), ["x", "word", "spend", "count"]),
        (Multilevel("g", slopes=["x"]), ["x", "g", "flag", "y"]),
        (Normal(), ["x", "normal", "y"]),
        (Categorical(), ["flag", "word"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_variable_is_labelled_and_nuts_can_start(imputer, columns):
    table = population(90)[columns]
    holes = np.random.default_rng(0).random(table.shape) < 0.15
    table = table.mask(pd.DataFrame(holes & ~table.columns.isin(["x", "g"]), columns=columns))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = imputer.build(table)
        start = model.initial_point()
        assert np.isfinite(model.compile_logp()(start))
        assert np.isfinite(model.compile_dlogp()(start)).all()
    assert not model.discrete_value_vars
    for variable in model.free_RVs:
        assert all(model.coords[dim] for dim in model.named_vars_to_dims[variable.name])
