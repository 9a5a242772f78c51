"""Imputation models, to pass as `pmi.impute(table, model=...)`."""

from pmi.imputers._categorical import Categorical
from pmi.imputers._latent import Latent
from pmi.imputers._normal import Normal

__all__ = ["Categorical", "Latent", "Normal"]
