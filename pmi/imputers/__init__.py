"""Imputation models, to pass as `pmi.impute(table, model=...)`."""

from pmi.imputers._normal import Normal

__all__ = ["Normal"]
