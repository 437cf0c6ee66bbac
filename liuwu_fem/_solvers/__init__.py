"""Linear solvers, their preconditioners, and Newton's method."""
