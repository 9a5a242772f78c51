"""Formulas: their text, their terms, and their rows in any stack."""
