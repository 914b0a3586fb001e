"""Any linear Gaussian state space model with fixed, free and tied entries."""

from statespace_em.models.linear_state_space.model import LinearStateSpace
from statespace_em.models.linear_state_space.results import LinearStateSpaceResults

__all__ = ["LinearStateSpace", "LinearStateSpaceResults"]
