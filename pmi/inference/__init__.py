"""Private. Pooling and tests: joins data, analyses and rules."""
