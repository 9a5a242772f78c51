"""The quick completions and likelihoods of models with latents, against the exact ones."""

import numpy as np
import pytest

import pmi
from pmi.data._imputations import contents_of
from pmi.imputers._fitted import Fitted
from tests.imputers.test_mixed_tables import mixed_table
from tests.imputers.test_multilevel import holes, schools
from tests.support import regression_table


def latent():
    table = mixed_table()[["x", "flag", "grade", "income"]]
    return table.mask(np.random.default_rng(1).random((200, 4)) < [0, 0.2, 0.2, 0.2]), {}


def compatible():
    table = regression_table(200, interaction=0.5, lost="x")
    return table.assign(a=(table.y + np.sin(np.arange(200))).mask(table.z < -1)), {
        "analysis": "y ~ x * z"
    }


def multilevel():
    table = schools(30, 6)[["school", "w", "x", "y"]]
    table = table.assign(x=table.x.mask(holes(table, 0.2)), w=table.w.mask(table.school == "s1"))
    return table, {"analysis": "y ~ x + (x | school)"}


@pytest.fixture(scope="module", params=[latent, compatible, multilevel])
def fitted(request):
    table, options = request.param()
    imp = pmi.impute(table, m=2, rng=1, chains=2, max_sweeps=100, **options)
    return Fitted(contents_of(imp))


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_the_warm_started_likelihood_follows_the_exact_one(fitted):
    rng = np.random.default_rng(0)
    draw, model = fitted.batches(80)[3][0], fitted.model
    exact = model.log_likelihood(draw) - model.log_likelihood(fitted.centre)
    sources = fitted.sources(rng)
    quick = np.mean([next(sources).log_likelihood(draw) for _ in range(6)], axis=0)
    assert np.corrcoef(exact, quick)[0, 1] > 0.95
    assert np.polyfit(exact, quick, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_the_warm_started_cells_follow_the_draw_that_it_is_at(fitted):
    rng = np.random.default_rng(0)
    draw, name = fitted.batches(80)[3][0], "income" if "income" in fitted.table else "x"
    source = next(fitted.sources(rng))
    quick = np.array([source.draw_missing(draw, rng)[name] for _ in range(100)])
    settled = np.array([fitted.model.draw_missing(draw, rng)[name] for _ in range(20)])
    scores = (
        (quick.mean(axis=0) - settled.mean(axis=0)) / quick.std(axis=0) / (1 / 100 + 1 / 20) ** 0.5
    )
    assert np.mean(scores**2) < 2
