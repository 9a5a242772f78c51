"""What a bias and a wrong variance do to an interval, and how well a bias can be known."""

import numpy as np
from scipy import special

from pmi._typing import Array


def implied_coverage(bias_in_se: Array, variance_ratio: Array, level: float) -> Array:
    """The coverage of a normal interval whose stated variance is a multiple of the true one."""
    critical, scale = special.ndtri((1 + level) / 2), np.sqrt(variance_ratio)
    upper = special.ndtr((critical - bias_in_se) * scale)
    return upper - special.ndtr((-critical - bias_in_se) * scale)


def variance_from_parameters(within: Array, between: Array, chosen: Array) -> Array:
    """The part of each between-imputation variance that comes from some `chosen` parameters.

    In a congenial model, a completed table's estimate follows the drawn parameters with the slope
    B T⁻¹, and those have the covariance T. So the part is diag(B[:, c] T[c, c]⁻¹ B[c, :]).
    It is also the sampling variance of the shift that setting those parameters to zero causes.
    """
    errors = np.sqrt(np.diag(within + between))[chosen]
    errors = np.where(errors > 0, errors, 1.0)
    correlation = (within + between)[np.ix_(chosen, chosen)] / np.outer(errors, errors)
    scaled = between[:, chosen] / errors
    return ((scaled @ np.linalg.pinv(correlation, hermitian=True)) * scaled).sum(axis=1)


def equivalence_pvalue(estimate: Array, error: Array, margin: float) -> Array:
    """The chance of a normal estimate at least this near zero, if the truth is ±`margin`.

    A small value rules out a truth of that size or more (Wellek 2010).
    """
    size = np.abs(estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        return special.ndtr((size - margin) / error) - special.ndtr((-size - margin) / error)
