"""Orthogonalized shocks, of which a singular covariance has fewer than it has rows."""

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.reporting.notes import Note

# A shock has vanished if those before it leave less than this share of its variance, which is a fit's precision.
_VANISHED = 1e-8


def shock_root(cov: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of `cov`, with a column of zeros for each shock that has vanished."""
    root = semidefinite_cholesky(cov)
    return root * (root.diagonal() ** 2 > _VANISHED * cov.diagonal())


def vanished_notes(cov: np.ndarray, names: list[str], is_estimated: np.ndarray | bool = True) -> list[Note]:
    """Return the doubt about the shocks that have vanished, among those whose variance `is_estimated`."""
    vanished = [names[j] for j in np.flatnonzero((shock_root(cov).diagonal() == 0) & is_estimated)]
    text = (
        f"state_cov is singular, and the shock to {listing(vanished)} has vanished: it is zero, or a combination of "
        "the shocks before it. Orthogonalized, it has no response, no error band and no share of any variance. "
        'Observation noise has usually taken its place, so fit with less of that: obs_cov="zero" keeps every shock of '
        "a VAR."
    )
    return [Note(text, "EstimationWarning")] * bool(vanished)
