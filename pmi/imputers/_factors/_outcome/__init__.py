"""The analyst's own regression, as one factor of a compatible imputation model."""
