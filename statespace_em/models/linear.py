"""A path under which a released manual imports `LinearModel`."""

from statespace_em.base.linear_model import LinearModel as LinearModel
