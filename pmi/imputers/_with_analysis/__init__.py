"""The imputer that is compatible with an analysis."""
