"""The multivariate normal imputer."""
