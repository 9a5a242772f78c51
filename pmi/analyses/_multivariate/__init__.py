"""Joint models of several columns: normal and log-linear."""
