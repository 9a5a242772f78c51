"""From a table and the options to a plan. Every heuristic lives here."""
