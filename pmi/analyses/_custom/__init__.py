"""A user's own log-likelihood."""
