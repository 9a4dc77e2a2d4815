"""The discrete optimality systems, with their Jacobians and preconditioners."""
