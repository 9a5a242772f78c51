"""The plan: plain data that says how each column is modelled. It is saved with the draws."""
