"""The curves and interactions that an analysis lacks, and that its factor is given beside it."""

import dataclasses

import numpy as np
import pandas as pd

from pmi.imputers._families._binomial import Binomial
from pmi.imputers._plan._plan import OutcomePlan
from pmi.imputers._plan._predictors import Predictor, design
from pmi.imputers._planning._curves._candidates import complete_sources
from pmi.imputers._planning._curves._choice import SCREENED_ROWS, Chosen, choose
from pmi.imputers._planning._curves._score_tests import fit_intervals
from pmi.imputers._planning._priors import ROWS_PER_COEFFICIENT
from pmi.imputers._planning._rough_fit import sample_rows

# A logit's coefficients are about so many times a probit's.
_LOGIT_SCALE = 1.7


def with_outcome_curves(
    plan: OutcomePlan, predictors: tuple[Predictor, ...], table: pd.DataFrame
) -> tuple[OutcomePlan, list[Chosen]]:
    """`table` holds the rows that have the response and all of the `predictors`' columns."""
    table, family = table.iloc[sample_rows(len(table), SCREENED_ROWS)], plan.family
    x, offset = plan.terms.with_offset(table)
    if len(x) <= ROWS_PER_COEFFICIENT * x.shape[1] or offset.any() or not np.isfinite(x).all():
        return plan, []
    y, size = family.working(table), float(len(x))
    low = high = family.regressors(y)[:, 0]
    if is_binary := isinstance(family, Binomial):
        low, high = np.where(y, 0, -np.inf), np.where(y, np.inf, 0)
        size *= 4 * y.var()
    fit = fit_intervals(x, low, high, is_probit=is_binary)
    sources = list(complete_sources(predictors, design(predictors, table, len(table))))
    strengths = np.array([abs((y - y.mean()) @ source.values) for source in sources])
    found = choose(fit, sources, strengths, [], np.ones(len(x), bool), size, 1)
    chosen = [Chosen(family.column, 0, *one) for one in found]
    widths = [float(one.width) * (_LOGIT_SCALE if is_binary else 1) for one in chosen]
    curves = (*plan.curves, *(one.candidate.predictor() for one in chosen))
    return dataclasses.replace(plan, curves=curves, coef_sd=(*plan.coef_sd, *widths)), chosen
