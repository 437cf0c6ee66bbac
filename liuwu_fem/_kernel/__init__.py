"""Loops over nodes, compiled from formulas and sparse matrices. It knows no physics."""
