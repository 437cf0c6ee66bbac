"""Quick evaluation of the rate u_t from the fields u, for explicit schemes."""
