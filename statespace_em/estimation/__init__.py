"""EM, its acceleration, M-steps under constraints, BFGS and multi-start."""
