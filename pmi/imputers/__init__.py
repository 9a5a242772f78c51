"""Imputation models, to pass as `pmi.impute(table, model=...)`."""

from pmi.imputers._categorical import Categorical
from pmi.imputers._joint_normal._normal import Normal
from pmi.imputers._latent_normal._latent import Latent

__all__ = ["Categorical", "Latent", "Normal"]
