"""Shift imputed numbers, and keep them to the values that their column can have."""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pmi._typing import Array
from pmi.data._columns import as_floats
from pmi.imputers._families import Gaussian
from pmi.imputers._families._poisson import Poisson
from pmi.imputers._plan import _plan
from pmi.imputers._plan._margins import Numeric
from pmi.imputers._plan._scales import Grid


def _numeric_margins(plan: _plan.Plan) -> Iterator[Numeric]:
    for factor in plan.factors:
        block = factor.rows if isinstance(factor, _plan.TwoLevelPlan) else factor
        if isinstance(block, _plan.LatentPlan | _plan.NormalPlan):
            yield from (margin for margin in block.margins if isinstance(margin, Numeric))
        elif isinstance(block, _plan.OutcomePlan) and isinstance(block.family, Gaussian):
            yield block.family.margin
        elif isinstance(block, _plan.OutcomePlan) and isinstance(block.family, Poisson):
            column = block.family.column
            yield Numeric(column=column, centre=0, spread=1, grid=Grid(), bounds=(0, math.inf))


def shifted_numbers(
    plan: _plan.Plan, column: pd.Series, old: Array, amounts: Array, rng: np.random.Generator
) -> Array:
    """A value between two possible ones takes either, with the odds that keep its mean."""
    name: Hashable = column.name
    margin = next((one for one in _numeric_margins(plan) if one.column == name), None)
    new, chances = old + amounts, rng.random(len(old))
    observed = np.unique(as_floats(column.dropna()))
    if margin is None:  # The column is drawn among its observed values.
        position = np.interp(new, observed, np.arange(len(observed)))
        return observed[np.floor(position + chances).astype(int)]
    if margin.grid:
        new = margin.grid.nearest(new + 0.999 * (chances - 0.5) * margin.grid.step)
    new = new.clip(*margin.bounds)
    # A limit that no value reaches, such as the 0 of a positive column, stops a shift short of it.
    with np.errstate(all="ignore"):
        passes = ~np.isfinite(margin.scale.forward(new))
    for one in margin.asymptotes:
        passes |= (new - one.limit) * (one.limit - one.edge) >= 0
    nearest = new.clip(np.minimum(old, observed[0]), np.maximum(old, observed[-1]))
    return np.where(passes, nearest, new)
