"""What takes several simulations: sweeps, and studies of convergence."""
