"""Imputation models, to pass as `pmi.impute(table, model=...)`."""

from pmi.imputers._options import Categorical, Latent, Multilevel, Normal
from pmi.imputers._own_model._custom import Custom
from pmi.imputers._own_model._sources import as_numbers
from pmi.imputers._reference_based import ReferenceBased

__all__ = [
    "Categorical",
    "Custom",
    "Latent",
    "Multilevel",
    "Normal",
    "ReferenceBased",
    "as_numbers",
]
