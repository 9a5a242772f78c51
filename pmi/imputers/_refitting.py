"""Impute a resample of a table as the table itself was imputed."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from pmi._random import resolve_seed
from pmi._typing import Array
from pmi.data._contents import Contents
from pmi.data._imputations import contents_of
from pmi.imputers._fitted import restored
from pmi.imputers._impute import Run, with_plan
from pmi.imputers._protocol import Unavailable

# Each chain gives one imputation, after this many of the first fit's autocorrelation times.
_TIMES = 15


def refitter(contents: Contents) -> Callable[[pd.DataFrame, Array, np.random.Generator], Contents]:
    """Return a function of the resample and its rows' old positions, which gives two imputations.

    The plan stays as it is: a resample's repeated rows would pass for spikes and edges.
    """
    provenance = contents.provenance
    if not provenance.is_built_in:
        raise Unavailable("A model of your own may depend on its rows' order, so is not resampled.")
    model, first, imputer = restored(contents), provenance.convergence, provenance.imputer
    if first is None:
        raise Unavailable("Every missing cell follows from observed ones, so none is drawn.")
    assert imputer is not None
    stride = first.sweeps / provenance.draws["posterior"].sizes["draw"]
    sweeps = min(math.ceil(_TIMES * first.autocorrelation_time * stride), first.sweeps)
    wanted = {name: contents.imputed_rows([name]) for name in model.table}

    def again(resample: pd.DataFrame, rows: Array, rng: np.random.Generator) -> Contents:
        run = Run(
            m=2,
            seed=resolve_seed(rng),
            convergence="imputations",
            chains=2,
            cores=1,
            max_sweeps=max(100, sweeps),
            progress=False,
        )
        modelled = resample[model.table.columns]
        if not modelled.isna().any(axis=None):
            return Contents(resample, {}, run.m)
        masks = {name: mask[rows] for name, mask in wanted.items()}
        return contents_of(with_plan(model.plan, imputer, resample, modelled, masks, run))

    return again
