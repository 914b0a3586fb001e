"""From parameters to matrices: patterns, constraints, coordinates and the prior."""
