"""The import path under which the manual of 0.1.0 taught users to build patterns."""

from statespace_em.framework.patterns import Parameters as Parameters
