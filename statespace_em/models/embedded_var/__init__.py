"""A vector autoregression seen through noise."""

from statespace_em.models.embedded_var.model import EmbeddedVAR
from statespace_em.models.embedded_var.prior import Prior
from statespace_em.models.embedded_var.results import EmbeddedVARResults

__all__ = ["EmbeddedVAR", "EmbeddedVARResults", "Prior"]
