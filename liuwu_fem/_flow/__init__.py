"""The fluid: its momentum balance, its solvers, and its coupling to the fields."""
