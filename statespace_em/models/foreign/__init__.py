"""statsmodels' own state space models, fitted on the engine."""

from statespace_em.models.foreign.fitting import fit

__all__ = ["fit"]
