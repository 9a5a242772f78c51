"""The compatible imputer as a PyMC model, with the variables of `CompatibleChain`'s points."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pmi._typing import Array
from pmi.imputers._latent_normal._latent_pymc import add_latent_normal
from pmi.imputers._with_analysis._compatible_chain import AUXILIARY, COVARIATE, CompatibleChain
from pmi.imputers._with_analysis._outcome import VARIANCE_SCALE, VARIANCE_SHAPE


def build_model(chain: CompatibleChain) -> pm.Model:
    outcome = chain.outcome

    def design(z: Array, bends: Array) -> list[Array]:
        """A formula is arbitrary Python, so it enters the graph as one opaque step."""
        if chain.covariates is None:
            return list(chain.design_at(None))
        state = chain.covariates.state
        parameters = state.unpack({"coef": np.zeros(1), "bend": bends})
        return list(chain.design_at(state.to_working(z, state.lines(parameters))))

    with pm.Model(model=None) as model:
        z, bends = pt.zeros((1, 1)), pt.zeros(0)
        if chain.covariates is not None:
            z = add_latent_normal(chain.covariates.state, COVARIATE)
            bends = model.named_vars.get(f"{COVARIATE}bend", bends)
        types = [pt.dmatrix, pt.dvector]
        x, offset = pytensor.wrap_py(itypes=types, otypes=types)(design)(z, bends)
        eta = outcome.predictor(x, offset, pm.Normal("coef", 0, outcome.coef_sd))
        y = pt.as_tensor(np.nan_to_num(chain.y))
        if chain.lacks_y.any():
            y = y[np.flatnonzero(chain.lacks_y)].set(
                pm.Flat("missing", shape=int(chain.lacks_y.sum()))
            )
        if outcome.family == "gaussian":
            variance = pm.InverseGamma(
                "variance", VARIANCE_SHAPE, VARIANCE_SCALE, shape=1, default_transform=None
            )
            law = pm.Normal.dist(eta, pt.sqrt(variance))
        else:
            law = (
                pm.Bernoulli.dist(logit_p=eta)
                if outcome.family == "binomial"
                else pm.Poisson.dist(pt.exp(eta))
            )
        pm.Potential("analysis", pm.logp(law, y).sum())
        if chain.auxiliary is not None:
            response = pt.log1p(y) if outcome.family == "poisson" else y
            given = pt.concatenate([pt.ones((chain.n, 1)), x, response[:, None]], axis=1)
            add_latent_normal(chain.auxiliary.state, AUXILIARY, given[chain.auxiliary.order])
    return model
