"""Orthogonalized shocks, of which a singular covariance has fewer than it has rows."""

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.data.arguments import listing
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.reporting.notes import Note

# A shock has vanished if those before it leave less than this share of its variance, which is a fit's precision.
_VANISHED = 1e-8


def read_impulse(impulse: ArrayLike, names: list[str]) -> np.ndarray:
    """Return the weight of each shock in an `impulse` that is given as a name, a position or the weights."""
    if isinstance(impulse, str | int | np.integer):
        if impulse not in [*names, *range(len(names))]:
            raise ValueError(f"impulse must be a position or one of {names}, not {impulse!r}")
        return np.eye(len(names))[names.index(impulse) if isinstance(impulse, str) else int(impulse)]
    if np.size(impulse) != len(names):
        raise ValueError(f"impulse must have a weight for each of {names}, but it has {np.size(impulse)}")
    return np.ravel(impulse)


def shock_root(cov: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of `cov`, or of each of a stack, with zeros for each vanished shock."""
    root = semidefinite_cholesky(cov)
    return root * (np.einsum("...ii->...i", root) ** 2 > _VANISHED * np.einsum("...ii->...i", cov))[..., None, :]


def vanished_notes(cov: np.ndarray, names: list[str], is_expected: np.ndarray | bool = True) -> list[Note]:
    """Return the doubt about the shocks that have vanished, among those for which a response `is_expected`."""
    vanished = [names[j] for j in np.flatnonzero((shock_root(cov).diagonal() == 0) & is_expected)]
    text = (
        f"state_cov is singular, and the shock to {listing(vanished)} has vanished: it is zero, or a combination of "
        "the shocks before it. Orthogonalized, it has no response, no error band and no share of any variance. "
        'Observation noise has usually taken its place. In a VAR, prior="weak" or obs_cov="zero" keeps every shock.'
    )
    return [Note(text, "EstimationWarning")] * bool(vanished)
