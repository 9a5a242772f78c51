"""Every factor and family: its steps against its PyMC model, and both against their definition."""

import os

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pmi.imputers._factors._latent_normal import _density, _pymc
from pmi.imputers._factors._latent_normal._factor import LatentNormal
from pmi.imputers._factors._latent_normal._layout import INTERVAL, MISSING
from pmi.imputers._factors._latent_normal._levers import find_levers
from pmi.imputers._factors._latent_normal._normal_draws import (
    draw_truncated,
    quick_log_normal_cdf,
    reflect_truncated,
)
from pmi.imputers._factors._outcome._factor import Outcome
from pmi.imputers._factors._random_effects._factor import TwoLevel
from pmi.imputers._families import FAMILIES, _gaussian
from pmi.imputers._joint_model import JointModel
from tests.imputers.small_models import CASES, CONSTRAINED, OUTCOMES, PRODUCTS

# `make studies` runs more, which would find smaller errors.
REPLICATIONS = int(os.environ.get("GEWEKE_REPLICATIONS", 600))
PREFIXES = ("", "covariate_", "auxiliary_")


@pytest.fixture(autouse=True)
def _quick_and_tame(monkeypatch):
    monkeypatch.setattr(_gaussian, "VARIANCE_SHAPE", 2.0)
    monkeypatch.setattr(_gaussian, "VARIANCE_SCALE", 1.0)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def prior_draws(model, count):
    """They come from the PyMC model, so that a step with another prior fails Geweke's test."""
    built, names = model.build(), [name for factor in model.factors for name in factor.dims]
    values = pm.draw([built[name] for name in names], count, random_seed=0)
    return [dict(zip(names, one, strict=True)) for one in zip(*values, strict=True)]


def blocks(model):
    for factor in model.factors:
        both = (factor.rows, factor.upper) if isinstance(factor, TwoLevel) else [factor]
        yield from (block for block in both if isinstance(block, LatentNormal))


def features(draw, completions):
    """Bounded functions of the parameters and the cells: alone, squared, and of both."""
    positive = ("variance", "scale", "baseline", "dispersion")
    parameters = [np.log(v) if name.endswith(positive) else v for name, v in sorted(draw.items())]
    parts = [part for one in completions for part in (one if isinstance(one, tuple) else [one])]
    parts = [part for part in parts if part is not None and part.size]
    cells = np.tanh(np.concatenate([part.ravel() for part in parts]))
    columns = np.concatenate([np.tanh(part).reshape(len(part), -1).mean(axis=0) for part in parts])
    squashed = np.tanh(np.concatenate(parameters, axis=None))
    mixed = np.outer(columns, squashed).ravel()
    return np.concatenate([squashed, squashed**2, cells, cells**2, mixed])


@pytest.mark.parametrize("name", [n for n in CASES | CONSTRAINED | OUTCOMES if n != "leaves alone"])
def test_sweeps_leave_the_joint_distribution_of_parameters_and_data_unchanged(name):
    """Geweke's (2004) test, on independent replications."""
    plan, rows, holes = (CASES | CONSTRAINED | OUTCOMES)[name]()
    template, rng = JointModel(plan, rows.mask(holes)), np.random.default_rng(0)
    changes, moves = [], []
    # Steps that run in Python are slower.
    count = REPLICATIONS // (3 if name in {*CONSTRAINED, *OUTCOMES, *FAMILIES} else 1)
    for number, draw in enumerate(prior_draws(template, count)):
        completions, table = template.simulate(draw, rng)
        model = JointModel(plan, table.mask(holes))
        for block in blocks(model):
            layout = block.layout
            firsts = np.flatnonzero(~layout.leaves | (layout.start == np.arange(block.q)))
            block.collapsed = firsts[(rng.random(len(firsts)) < 0.5) & ("g" not in rows)]
            block.updated = block.updated._replace(block_size=2 if number % 2 else 99)
        if name == "a sum":
            block._levers = find_levers(layout, block.design(table), model._constraints.rows)
            assert len(block._levers) == 1
        states = model.state_at(draw, completions, rng)
        for _ in range(5):
            model.sweep(states, rng)
        after = model.parameters(states)
        changes.append(features(after, model.complete(states, rng)) - features(draw, completions))
        moves.append(np.concatenate([after[key] != draw[key] for key in draw], axis=None))
    assert np.mean(moves, axis=0).min() > 0.8
    changes = np.array(changes)[:, np.std(changes, axis=0) > 1e-6]
    assert stats.ttest_1samp(changes, 0).pvalue.min() > 0.001 / changes.shape[1]


def cell_variables(block, draw, working):
    """The values of a latent factor's unknown cells in the PyMC model."""
    layout, prefix = block.layout, block.plan.prefix
    lines = block.state_for(draw, np.zeros(block.d), working).lines
    unknown, z = layout.reached & ~layout.leaves, _density.to_latent(layout, working, lines)
    missing = unknown & (layout.kind == MISSING)
    # A missing cell's density is of its latent in PyMC, and of its working value in the factor.
    log_slopes = sum(
        np.log(lines[j, 0, np.searchsorted(layout.knots[j], working[i, j])])
        for i, j in np.argwhere(missing)
    )
    bounded = working[unknown & (layout.kind == INTERVAL)]
    return {f"{prefix}bounded": bounded, f"{prefix}missing": z[missing]}, log_slopes


def variables_and_density(factor, draw, given, completion):
    """A factor's unknown cells and effects in the PyMC model, and the log density of its rows."""
    if isinstance(factor, Outcome):
        prefix, state = factor.plan.prefix, factor.state_at(draw, given, completion)
        unknown = (np.isnan(factor._y).T & factor._counts).T
        cells = {f"{prefix}missing": completion.y[unknown]}
        if factor.plan.random:
            cells[f"{prefix}standard_effect"] = state.effects @ np.linalg.inv(state.roots).mT
        return cells, Outcome.density_of(factor, completion, given)(draw).sum()
    cells, parts, total = {}, [(factor, completion, given)], 0.0
    if isinstance(factor, TwoLevel):
        effects = completion[1][:, factor._first :]
        cells, draw = {f"{factor.rows.plan.prefix}effect": effects}, draw | {"effect": effects}
        parts = zip(
            (factor.rows, factor.upper), completion, (given, factor._by_cluster), strict=True
        )
    for block, working, known in parts:
        own, log_slopes = cell_variables(block, draw, working)
        cells, total = (
            cells | own,
            total + block.density_of(working, known)(draw).sum() - log_slopes,
        )
    return cells, total


def pymc_likelihood(built, values):
    variables = [variable for variable in built.free_RVs if variable.name in values]
    total = sum(potential for potential in built.potentials)
    given = {variable: np.asarray(values[variable.name], variable.dtype) for variable in variables}
    return total.eval(given, on_unused_input="ignore")


@pytest.mark.parametrize(
    "name",
    [
        "by latents",
        "product of numbers",
        "gaussian",
        "binomial",
        "poisson",
        "two levels",
        *OUTCOMES,
    ],
)
def test_the_pymc_likelihood_is_the_density_of_a_completion(name):
    plan, rows, holes = (CASES | PRODUCTS | OUTCOMES)[name]()
    template, rng = JointModel(plan, rows.mask(holes)), np.random.default_rng(0)
    draws = prior_draws(template, 3)
    completions, table = template.simulate(draws[0], rng)
    model, gaps = JointModel(plan, table.mask(holes)), []
    built = model.build()
    for draw in draws:
        values = draw | {
            f"{p}coef_precision": draw.get(f"{p}coef_scale", 1) ** -2.0 for p in PREFIXES
        }
        own = 0.0
        for factor, completion, given in zip(
            model.factors, completions, model._givens(completions), strict=False
        ):
            cells, density = variables_and_density(factor, draw, given, completion)
            values, own = values | cells, own + density
        gaps.append(pymc_likelihood(built, values) - own)
    assert np.ptp(gaps) < 1e-7


def test_the_pymc_likelihood_sums_over_the_leaves_missing_values(monkeypatch):
    plan, rows, holes = CASES["leaves alone"]()
    template = JointModel(plan, rows.mask(holes))
    draw = prior_draws(template, 2)[0]
    table = template.simulate(draw, np.random.default_rng(0))[1]
    for lost, tolerance in ((holes & False, 0.01), (holes, 0.3)):  # Of GHK, and of the search.
        model = JointModel(plan, table.mask(lost))
        expected = (model.log_likelihood(draw) - model.factors[0].log_jacobian).sum()
        assert pymc_likelihood(model.build(), draw) == pytest.approx(expected, abs=tolerance)

    lost = holes & False
    lost.loc[0, "rating"] = lost.loc[1, "word"] = True
    model = JointModel(plan, table.mask(lost))
    summed = pymc_likelihood(model.build(), draw)
    monkeypatch.setattr(_pymc, "MOST_COMBINATIONS", 0)
    built = model.build()
    terms = [pymc_likelihood(built, draw | {"bin": bins}) for bins in np.ndindex(4, 3)]
    assert np.logaddexp.reduce(terms) == pytest.approx(summed, abs=1e-8)


def test_the_pymc_likelihood_has_the_terms_of_leaves():
    plan, rows, holes = PRODUCTS["product of leaves"]()
    draw = prior_draws(JointModel(plan, rows.mask(holes)), 2)[0]
    model = JointModel(plan, rows)
    expected = model.log_likelihood(draw).sum()
    assert pymc_likelihood(model.build(), draw) == pytest.approx(expected, abs=0.01)


def test_the_tabulated_normal_cdf_is_accurate():
    x = np.linspace(-9, 9, 4001)
    found = [quick_log_normal_cdf(value) for value in x]
    np.testing.assert_allclose(found, stats.norm.logcdf(x), rtol=0, atol=1e-10)


def test_the_row_likelihood_is_the_distribution_of_the_replicates():
    plan, rows, holes = CASES["leaves alone"]()
    draw, rng = prior_draws(JointModel(plan, rows.mask(holes)), 2)[1], np.random.default_rng(3)
    drawn = JointModel(plan, rows.iloc[[0] * 20_000].reset_index(drop=True)).replicate(draw, rng)
    cells = drawn[drawn.spend == 0].value_counts()
    expected = np.exp(JointModel(plan, cells.index.to_frame(index=False)).log_likelihood(draw))
    expected *= len(drawn)
    assert len(cells) > 12
    assert (abs(cells - expected) < 4 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize(
    "edges", [(-np.inf, -4), (-0.2, np.inf), (0.1, 3), (-0.3, 0.4), (6, 6.1), (-1, 2)]
)
def test_truncated_normal_draws(edges):
    rng = np.random.default_rng(1)
    edges, exact = tuple(map(float, edges)), stats.truncnorm(*edges)
    draws = [draw_truncated(*edges, rng) for _ in range(4000)]
    assert stats.kstest(draws, exact.cdf).pvalue > 0.001
    moved = np.full(4000, exact.ppf(0.9))
    for _ in range(200):
        steps = zip(moved, rng.standard_exponential(4000), rng.random(4000), strict=True)
        moved = [reflect_truncated(z, *edges, *rest) for z, *rest in steps]
    assert stats.kstest(moved, exact.cdf).pvalue > 0.001
