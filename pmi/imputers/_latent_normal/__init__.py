"""The latent normal imputer, for mixed types."""
