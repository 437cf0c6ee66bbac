"""Integrating formulas that jump, or that have features narrower than a cell, against the hats."""

from .cubature import Cubature, Rule, Simplices

__all__ = ["Cubature", "Rule", "Simplices"]
