"""A noisy mixture of independent ARMA sources."""

from statespace_em.models.iclss.model import ICLSS
from statespace_em.models.iclss.results import ICLSSResults

__all__ = ["ICLSS", "ICLSSResults"]
