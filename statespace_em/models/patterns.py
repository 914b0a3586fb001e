"""A path under which a released manual imports `Parameters`."""

from statespace_em.parameters.patterns import Parameters as Parameters
