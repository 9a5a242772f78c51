"""Jointly normal columns, with a sampler whose cost hardly grows with the rows."""
