"""A saved posterior keeps its meaning, in every released format."""

import json

import numpy as np
import pandas as pd
import pytest

import pmi
from pmi.data._imputations import contents_of
from pmi.imputers._fitted import restored
from pmi.imputers._plan import _json
from tests.support import FIXTURES

TOTALS = json.loads((FIXTURES / "format-1-likelihoods.json").read_text())
MEANINGS = {
    f"format-{version}-{name}": meaning
    for version in (1, 2)
    for name, meaning in json.loads(
        (FIXTURES / f"format-{version}-meanings.json").read_text()
    ).items()
}
WITH_MODELS = [name for name, meaning in MEANINGS.items() if "log_likelihood" in meaning]


def last_draw(imp):
    return {key: values[0, -1].to_numpy() for key, values in imp.tree["posterior"].items()}


@pytest.mark.parametrize("name", ["normal", "latent", "compatible"])
def test_complete_rows_keep_their_likelihood(name):
    imp = pmi.load(FIXTURES / f"format-1-{name}.nc")
    model = restored(contents_of(imp))
    found = model.for_rows(model.table.dropna()).log_likelihood(last_draw(imp))
    # Narrow intervals are integrated by quasi-Monte Carlo, whose points may change with SciPy.
    assert found.sum() == pytest.approx(TOTALS[name], rel=1e-4)


def test_a_formula_keeps_the_meaning_that_it_was_fitted_with():
    """Its intercept stayed, its conditions added as 'or', and | bound before >."""
    imp = pmi.load(FIXTURES / "format-1-misread.nc")
    found = restored(contents_of(imp)).log_likelihood(last_draw(imp))
    assert found[10:].sum() == pytest.approx(-98.041626)


def test_clusters_keep_their_likelihood():
    imp = pmi.load(FIXTURES / "format-1-multilevel.nc")
    found = restored(contents_of(imp)).log_likelihood(last_draw(imp))
    # The effects of its 12 clusters are integrated out by importance sampling.
    assert found.sum() == pytest.approx(TOTALS["multilevel"], abs=0.5)


@pytest.mark.parametrize("name", WITH_MODELS)
def test_each_row_keeps_its_likelihood(name):
    imp, expected = pmi.load(FIXTURES / f"{name}.nc"), MEANINGS[name]["log_likelihood"]
    gaps = restored(contents_of(imp)).log_likelihood(last_draw(imp))[: len(expected)] - expected
    complete = imp.original.notna().all(axis=1)[: len(expected)]
    # Missing covariates and random effects are integrated out by simulation.
    if "slopes" not in name:
        np.testing.assert_allclose(gaps[complete], 0, atol=1e-3)
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    assert abs(gaps.mean()) < 0.02


@pytest.mark.parametrize("name", MEANINGS)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    imp = pmi.load(FIXTURES / f"{name}.nc")
    imp.save(tmp_path / "again.nc")
    for one in (imp, pmi.load(tmp_path / "again.nc")):
        assert repr(one) == MEANINGS[name]["printed"]
        found, saved = one.provenance, MEANINGS[name]["provenance"]
        assert saved.pop("convergence", {}).items() <= found["convergence"].items()
        assert saved.items() <= found.items()


@pytest.mark.parametrize("name", WITH_MODELS)
def test_a_saved_model_imputes_new_rows_also_after_it_is_saved_again(name, tmp_path):
    imp = pmi.load(FIXTURES / f"{name}.nc")
    imp.save(tmp_path / "again.nc")
    new = imp.original[imp.missing.any(axis=1)][:15]
    first, again = (pmi.impute_new(i, new, rng=1) for i in (imp, pmi.load(tmp_path / "again.nc")))
    pd.testing.assert_frame_equal(first.to_long(), again.to_long(), check_exact=True)
    assert not first[0].isna().any(axis=None)
    assert first.provenance["notes"][:2] == imp.provenance["notes"]


def test_format_1_files_are_diagnosed_as_what_they_are():
    found = pmi.diagnose(pmi.load(FIXTURES / "format-1-margins.nc"), "x ~ spend + word", draws=80)
    assert not {"replicated", "variance", "loo", "loo-pit"} & set(found.not_checked)
    shifted = pmi.diagnose(pmi.load(FIXTURES / "format-1-shifted.nc"), "x ~ spend", draws=80)
    assert "were shifted" in shifted.not_checked["replicated"]


def test_a_plan_does_not_depend_on_the_rows_that_it_is_read_with():
    contents = contents_of(pmi.load(FIXTURES / "format-2-margins.nc"))
    assert _json.encode(restored(contents).plan) == contents.provenance.plan
    with pytest.raises(KeyError):
        _json.decode({"type": "Popen", "args": "ls"})
