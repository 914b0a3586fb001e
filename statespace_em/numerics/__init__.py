"""Linear algebra, quadrature and finite differences that know nothing of models."""
