"""Complete-data models. Wherever a formula can stand, one of these can."""

from pmi.analyses._glm import GLM

__all__ = ["GLM"]
