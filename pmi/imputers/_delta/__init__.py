"""Imputations that depart from missing at random by a stated shift."""
