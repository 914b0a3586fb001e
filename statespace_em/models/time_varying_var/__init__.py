"""A vector autoregression with random-walk coefficients, seen through noise."""

from statespace_em.models.time_varying_var.model import TimeVaryingVAR
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults

__all__ = ["TimeVaryingVAR", "TimeVaryingVARResults"]
