"""Sparse dynamics behind very many channels (Chen et al. 2015)."""

from statespace_em.models.penalized_lds.model import PenalizedLDS

__all__ = ["PenalizedLDS"]
