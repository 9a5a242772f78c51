"""Private. Reading tables, imputation layouts and the store."""
