"""Private. The `pmi` command."""
