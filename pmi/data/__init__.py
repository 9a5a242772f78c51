"""Private. Imputations, column types, their xarray form, and the bundled data."""
