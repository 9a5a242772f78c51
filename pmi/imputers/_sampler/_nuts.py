"""Sample the normal model's PyMC form with nutpie."""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

from pmi.imputers._factors._collapsed_normal._factor import PYMC_NAMES
from pmi.imputers._joint_model import JointModel
from pmi.imputers._sampler._convergence import thinned
from pmi.imputers._sampler._stopping import BURN_IN, Runner

_STATISTICS = ("diverging", "energy", "logp", "depth", "step_size")


class Nuts(Runner):
    sampler = "nuts"

    def __init__(self, model: JointModel, count: int, cores: int, rng: np.random.Generator) -> None:
        self._model, self._built = model, model.build()
        self._count, self._cores, self._rng = count, cores, rng

    def run_to(
        self, length: int, keep: int, advance: Callable[[int], None]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        draws = round(length * (1 - BURN_IN))
        names = {name: PYMC_NAMES.get(name, name) for name in self._model.factors[0].dims}
        tree = pm.sample(
            draws,
            tune=max(500, length - draws),
            model=self._built,
            nuts_sampler="nutpie",
            chains=self._count,
            cores=self._cores,
            random_seed=int(self._rng.integers(2**62)),
            quiet=True,
            compute_convergence_checks=False,
            blas_cores=min(self._cores, self._count),
        )
        posterior, stats = tree["posterior"].to_dataset(), tree["sample_stats"].to_dataset()
        # pm.sample swallows Ctrl-C, and returns what it has.
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != (self._count, draws):
            raise KeyboardInterrupt
        advance(self._count * length)
        stride = math.ceil(draws / keep)
        kept = {name: posterior[own].to_numpy()[:, ::stride] for name, own in names.items()}
        useful = stats[[name for name in _STATISTICS if name in stats]]
        return self._model.posterior(kept), thinned(useful, stride)
