"""Model selection: the deviance corrections, on imputations and on the exact route."""
