"""A vector autoregression behind noise, whose means, coefficients and variances differ between subjects."""

from statespace_em.models.multilevel_var.model import MultilevelVAR
from statespace_em.models.multilevel_var.results import MultilevelVARResults

__all__ = ["MultilevelVAR", "MultilevelVARResults"]
