"""Formulas: text that is parsed, differentiated, bounded, and evaluated as NumPy or as UFL."""
