"""A model on a domain as matrices and nodal functions, and the solvers of its block system."""
