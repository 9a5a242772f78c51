"""The analysis that a formula and a `family` stand for."""

from pmi._errors import check_choice
from pmi.analyses._glm import GLM
from pmi.analyses._regression import FormulaAnalysis

FAMILIES = ("gaussian", "binomial", "poisson")


def from_formula(formula: str, family: str, weights: str | None) -> FormulaAnalysis:
    check_choice("family", family, FAMILIES)
    return GLM(formula, family=family, weights=weights)
