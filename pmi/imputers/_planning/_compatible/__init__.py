"""Plans that hold the analyst's own regressions as factors."""
