"""Formulas: text that is parsed, differentiated, and evaluated as NumPy or as UFL."""
