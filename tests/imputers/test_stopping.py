"""The default stopping rule: what it lets pass, what it catches, and what it says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import pmi
from pmi.data._imputations import contents_of
from pmi.diagnostics._properness import convergence
from pmi.imputers._factors._collapsed_normal._gibbs import NormalGibbs
from pmi.imputers._factors._latent_normal._factor import LatentNormal
from pmi.imputers._fitted import Fitted
from pmi.imputers._sampler import _slow_chains
from pmi.imputers._sampler._convergence import Checks, check_estimates, parameter_ess
from tests.support import complete_table, regression_table


def checked(estimates):
    return check_estimates(estimates, estimates.shape[2], lambda j: (f"estimate {j}", ()))


def autoregressions(count, correlation, sd, length=128, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, 4, length + 2000))
    return sd * signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[..., 2000:]


@pytest.mark.parametrize("count", [5, 3000])
def test_chains_that_mix_well_pass_however_many_things_are_watched(count):
    assert not checked(autoregressions(count, 0.2, 3.0)).problems(20)


def test_the_ess_is_that_of_the_whole_estimate():
    """B = 1 is half of the variance, and an AR(1) chain has τ = (1 + ρ) / (1 − ρ) = 9."""
    found = checked(autoregressions(1, 0.8, 1.0, length=20_000))
    assert found.ess_bulk == pytest.approx(80_000 / (0.5 * 9 + 0.5), rel=0.15)


def test_one_slow_or_stuck_estimate_among_thousands_is_caught_if_it_matters():
    estimates = autoregressions(3000, 0.0, 0.5)
    slow, stuck = autoregressions(1, 0.99, 1.0)[0], estimates[0] + [[1.5], [0], [0], [0]]
    for planted in (slow, stuck):
        found = checked(np.concatenate([estimates, [planted]]))
        assert (bool(found.problems(20)), found.slowest) == (True, "estimate 3000")
        assert not checked(np.concatenate([estimates, [planted / 50]])).problems(20)


@pytest.mark.parametrize("model", [pmi.imputers.Normal(), pmi.imputers.Latent()], ids=type)
@pytest.mark.parametrize("moving", [0.0, 0.01], ids=["stuck", "slow"])
def test_planted_chains_are_caught(model, moving, monkeypatch):
    """The cells are drawn in every sweep, but the parameters seldom or never."""
    sweep, update = NormalGibbs.sweep, LatentNormal.update

    def seldom_normal(self, state, rng):
        before = state.coef, state.root
        sweep(self, state, rng)
        if rng.random() >= moving:
            state.coef, state.root = before

    def seldom_latent(self, state, rng, parameters):
        return update(self, state, rng, parameters=rng.random() < moving)

    monkeypatch.setattr(NormalGibbs, "sweep", seldom_normal)
    monkeypatch.setattr(LatentNormal, "update", seldom_latent)
    with pytest.warns(pmi.PmiWarning, match="did not converge.* of y"):
        pmi.impute(regression_table(), model=model, rng=1, max_sweeps=200)


def mostly_missing():
    table = complete_table(400)[["z", "y"]]
    return table.assign(y=table.y.mask(table.index >= 25))


def test_chains_grow_by_what_they_lack_and_the_strict_rule_asks_for_more():
    records = [
        pmi.impute(mostly_missing(), rng=1, convergence=rule).provenance["convergence"]
        for rule in ("imputations", "parameters")
    ]
    assert [record["rule"] for record in records] == ["imputations", "parameters"]
    assert 160 < records[0]["sweeps"] < records[1]["sweeps"]
    assert records[0]["ess_needed"] <= records[0]["ess_bulk"] < 3 * records[0]["ess_needed"]
    assert records[1]["rhat"] <= 1.01
    assert min(records[1]["ess_bulk"], records[1]["ess_tail"]) >= 400
    with pytest.raises(pmi.PmiError, match="convergence='quick' is not known"):
        pmi.impute(mostly_missing(), convergence="quick")


@pytest.mark.parametrize(("needed", "status"), [(40, "pass"), (100, "fail")])
def test_diagnose_asks_for_the_ess_that_the_rule_did(needed, status):
    contents = contents_of(pmi.impute(regression_table(), rng=1))
    run = replace(contents.provenance.convergence, ess_bulk=45.0, ess_needed=needed)
    contents = replace(contents, provenance=replace(contents.provenance, convergence=run))
    assert [finding.status for finding in convergence(contents)] == ["pass", status]


def test_what_needs_more_of_the_posterior_gets_it_or_says_that_it_lacks_it():
    table = complete_table(200)[["x", "y"]]
    # Two holes barely depend on the parameters of a probit that is all but separated.
    imp = pmi.impute(table.assign(y=(table.y + 5 * table.x > 0).mask(table.index < 2)), rng=1)
    fitted = Fitted(contents_of(imp))
    longer = np.array([[draw["coef"] for draw in batch] for batch in fitted.batches(10_000)])
    stored = parameter_ess(imp.tree["posterior"].to_dataset())
    assert stored < 80
    assert parameter_ess(xr.Dataset({"coef": (("chain", "draw", "link"), longer)})) > 2 * stored
    assert not fitted.shortfall

    with pytest.warns(pmi.PmiWarning, match="'y' is 94% missing"):
        short = pmi.impute(mostly_missing(), rng=1, max_sweeps=100)
    with pytest.warns(pmi.PmiWarning, match="posterior is short.*convergence='parameters'"):
        assert "posterior is short" in repr(pmi.pool(short, "y ~ z", variance="robust"))
    loo = pmi.diagnose(short, draws=80).summary().query("check == 'loo'").iloc[0]
    assert loo.status != "pass"
    assert "posterior is short" in loo.evidence


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (("twin",), "'twin' all but follows from 'x'"),
        (("first", "second"), "observed together in only 2 rows"),
        (("kind",), "'kind' is rarely 'odd'"),
        (("twin", "kind"), "'twin' is never observed where 'kind' is 'odd'"),
        (("z",), "Nothing in 'z' is known"),
    ],
)
def test_the_advice_names_the_real_cause(columns, cause):
    table = complete_table(200)[["x", "z", "y"]]
    table = table.assign(
        twin=(table.x + table.z / 100).mask(table.index < 9),
        first=table.pop("y").mask(table.index > 100),
        second=np.cos(pd.Series(table.index)).mask(table.index < 99),
        kind=pd.Series(np.where(table.index < 3, "odd", "usual")).mask(table.index > 190),
    )
    figures = dict.fromkeys(("rhat", "ess_bulk", "ess_tail", "autocorrelation_time"), 1.0)
    by_columns = Checks(slowest="", slowest_columns=columns, **figures)
    by_label = Checks(slowest=f"coef[{' ~ '.join(columns)}]", **figures)
    for checks in (by_columns, by_label):
        assert cause in _slow_chains.advice(table, checks)


def test_a_large_table_gets_fewer_sweeps_unless_they_are_asked_for():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(4000, 60))).add_prefix("x")
    table.loc[:9, "x0"] = np.nan

    def limit(table, **options):
        imp = pmi.impute(table, model=pmi.imputers.Latent(), m=2, chains=2, rng=1, **options)
        return imp.provenance["convergence"]["max_sweeps"]

    assert limit(table[:500]) == 16_000
    assert limit(table) == round(3e9 / (4000 * (60 + 6)), -2)
    assert limit(table, max_sweeps=20_000) == 20_000
