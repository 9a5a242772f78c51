"""Private. The mathematics: arrays in, numbers out, with NumPy and SciPy only."""
