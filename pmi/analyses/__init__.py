"""Complete-data models. Wherever a formula can stand, one of these can."""

from pmi.analyses._custom._likelihood import Likelihood
from pmi.analyses._glm import GLM
from pmi.analyses._multilevel._mixed import Mixed
from pmi.analyses._multinomial import Multinomial
from pmi.analyses._multivariate._log_linear import LogLinear
from pmi.analyses._multivariate._multivariate_normal import MultivariateNormal
from pmi.analyses._negative_binomial import NegativeBinomial
from pmi.analyses._ordinal import Ordinal
from pmi.analyses._survival._cox import Cox

__all__ = [
    "GLM",
    "Cox",
    "Likelihood",
    "LogLinear",
    "Mixed",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Ordinal",
]
