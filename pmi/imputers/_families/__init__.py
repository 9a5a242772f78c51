"""The distributions that an analysis's response may have in the imputation model."""

from pmi.imputers._families._binomial import Binomial
from pmi.imputers._families._family import Family
from pmi.imputers._families._gaussian import Gaussian
from pmi.imputers._families._hazards import Hazards
from pmi.imputers._families._multinomial import Multinomial
from pmi.imputers._families._negative_binomial import NegativeBinomial
from pmi.imputers._families._poisson import Poisson
from pmi.imputers._families._proportional_odds import ProportionalOdds

__all__ = ["FAMILIES", "Family", "Gaussian", "Hazards"]

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
    "ordinal": ProportionalOdds,
    "cox": Hazards,
}
