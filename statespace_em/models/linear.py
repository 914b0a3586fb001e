"""The import path under which the manual of 0.1.0 taught users to subclass `LinearModel`."""

from statespace_em.framework.linear_model import LinearModel as LinearModel
