"""The analysis that a formula and a `family` stand for."""

import dataclasses

from pmi._errors import PmiError, check_choice
from pmi.analyses._glm import GLM
from pmi.analyses._multilevel._mixed import MIXED_FAMILIES, Mixed
from pmi.analyses._multilevel._mixed_formula import has_random_terms
from pmi.analyses._multinomial import Multinomial
from pmi.analyses._negative_binomial import NegativeBinomial
from pmi.analyses._ordinal import Ordinal
from pmi.analyses._regression import FormulaAnalysis
from pmi.analyses._survival._cox import Cox

_OTHERS: dict[str, type[FormulaAnalysis]] = {
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
    "ordinal": Ordinal,
    "cox": Cox,
}


def from_formula(formula: str, family: str | None, weights: str | None) -> FormulaAnalysis:
    """With no family, a `Surv()` response means Cox and anything else is Gaussian."""
    if family is None:
        family = "cox" if formula.lstrip().startswith("Surv(") else "gaussian"
    check_choice("family", family, ("gaussian", "binomial", "poisson", *_OTHERS))
    if has_random_terms(formula):
        if family in MIXED_FAMILIES:
            return Mixed(formula, family=family, weights=weights)
        raise PmiError(
            f"pmi has no {family} mixed model: random terms such as (1 | g) need a linear or a "
            "logistic one. Leave them out and give cluster='g' for a cluster-robust covariance, or "
            "fit the model with another library in a function, as in pmi.pool(imp, function)."
        )
    if family in _OTHERS:
        return _OTHERS[family](formula, weights=weights)
    return GLM(formula, family=family, weights=weights)


def family_name(analysis: FormulaAnalysis) -> str:
    """The `family` that stands for an analysis."""
    others = (name for name, kind in _OTHERS.items() if isinstance(analysis, kind))
    return next(others, getattr(analysis, "family", "gaussian"))


def of_same_kind(model: FormulaAnalysis, formula: str) -> FormulaAnalysis:
    """Another formula with `model`'s family and options."""
    if isinstance(model, Mixed) and not has_random_terms(formula):
        return GLM(formula, family=model.family)
    return dataclasses.replace(model, formula=formula)
