"""The factors of the joint density, each the distribution of some columns given earlier ones."""
