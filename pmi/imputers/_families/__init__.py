"""The distributions that an analysis's response may have in the imputation model."""

from pmi.imputers._families._binomial import Binomial
from pmi.imputers._families._family import Family
from pmi.imputers._families._gaussian import Gaussian
from pmi.imputers._families._poisson import Poisson

__all__ = ["FAMILIES", "Family", "Gaussian"]

FAMILIES: dict[str, type[Family]] = {"gaussian": Gaussian, "binomial": Binomial, "poisson": Poisson}
