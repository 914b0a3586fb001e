"""Maximisation of any objective: the choice of strategy, EM, quasi-Newton, scoring and many starts."""
