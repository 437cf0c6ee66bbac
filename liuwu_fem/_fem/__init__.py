"""Finite element spaces, constraints and assembly. This layer knows nothing of the model."""
