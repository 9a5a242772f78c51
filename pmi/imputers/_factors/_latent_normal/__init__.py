"""Columns of any type as a sequence of normal regressions on a latent scale."""
