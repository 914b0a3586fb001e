"""Fast maximum likelihood for state space models, as a statsmodels extension."""

from importlib.metadata import version

from statespace_em import simulate
from statespace_em.analysis.matrices import amari_error, matrix_distance
from statespace_em.analysis.separation import match_sources, separation_error
from statespace_em.base.groups import compare_groups
from statespace_em.models.embedded_var import EmbeddedVAR, Prior
from statespace_em.models.iclss import ICLSS
from statespace_em.models.linear_state_space import LinearStateSpace
from statespace_em.models.multilevel_var import MultilevelVAR
from statespace_em.models.penalized_lds import PenalizedLDS
from statespace_em.models.time_varying_var import TimeVaryingVAR
from statespace_em.reporting.storage import load
from statespace_em.selection import select_order
from statespace_em.statsmodels_fit import fit

__version__ = version("statespace_em")

__all__ = [
    "ICLSS",
    "EmbeddedVAR",
    "LinearStateSpace",
    "MultilevelVAR",
    "PenalizedLDS",
    "Prior",
    "TimeVaryingVAR",
    "amari_error",
    "compare_groups",
    "fit",
    "load",
    "match_sources",
    "matrix_distance",
    "select_order",
    "separation_error",
    "simulate",
]
