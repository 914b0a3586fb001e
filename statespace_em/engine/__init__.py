"""Matrices and data in; likelihood, gradient and smoothed moments out."""

from statespace_em.engine._dispatch import BFGSRuns, RunStatus
from statespace_em.engine.batch import LANES, Batch, Quadratic, Scores
from statespace_em.engine.dataset import Dataset
from statespace_em.engine.engine import (
    GRADIENT,
    KINDS,
    LOGLIKE,
    MOMENTS,
    TOO_NARROW,
    Engine,
    Evaluation,
    Infeasible,
    Initial,
    StillDiffuse,
    diffuse_directions,
    states_of,
)
from statespace_em.engine.layout import Layout, System, by_lag
from statespace_em.engine.threads import interruptibly, serial_blas
from statespace_em.engine.wide import WideEngine, collapsing_pays
