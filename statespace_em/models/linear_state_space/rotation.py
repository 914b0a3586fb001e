"""The same factor model with its channels in another order.

A triangle of zero loadings identifies the factors only as well as the first channels measure them. If those say little,
the maximum lies along a curved ridge, and an optimiser takes five times as many steps to reach it.
"""

import numpy as np
import scipy.linalg

from statespace_em.engine import System
from statespace_em.parameters.structure import Structure

# The pattern of a model holds a rotated system if it misses no entry by more than this share of its matrix.
_HOLDS = 1e-9


def identifying_order(system: System) -> np.ndarray:
    """Return an order of the channels in which each measures best what those before it leave unmeasured."""
    sizes = np.sqrt(np.sum(system.design**2, axis=1) + system.obs_cov.diagonal())
    return scipy.linalg.qr(system.design.T / (sizes + 1e-300), mode="r", pivoting=True)[1]


def reordered(
    structure: Structure, params: np.ndarray, order: np.ndarray, like: np.ndarray | None = None
) -> np.ndarray | None:
    """Return the parameters with the same likelihood for the channels in that `order`, or None if there are none.

    The factors are rotated to make the loadings lower triangular, and take their signs from the parameters `like`.
    """
    old, m = structure.system(params), structure.layout.k_states
    rotation = np.linalg.qr(old.design[order[:m]].T, mode="complete")[0]
    if like is not None:
        rotation *= np.copysign(1, np.sum(old.design[order] @ rotation * structure.system(like).design, axis=0))
    new = System(
        np.hstack([rotation.T @ old.transition @ rotation, rotation.T @ old.state_input]),
        np.hstack([old.design @ rotation, old.obs_input])[order],
        rotation.T @ old.state_cov @ rotation,
        old.obs_cov[np.ix_(order, order)],
        rotation.T @ old.initial_mean,
        rotation.T @ old.initial_cov @ rotation,
    )
    nearest = structure.nearest(new)
    pairs = zip(new, structure.system(nearest), strict=True)
    return nearest if all((np.abs(a - b) <= _HOLDS * np.abs(a).max(initial=0)).all() for a, b in pairs) else None
