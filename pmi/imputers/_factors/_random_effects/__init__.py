"""The latent normal model at two levels, with random intercepts and slopes."""
