"""statsmodels' own state space models, fitted on the engine."""

from statespace_em.statsmodels_fit.fitting import fit

__all__ = ["fit"]
