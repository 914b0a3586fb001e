"""The posterior of a first state with a flat prior."""

import numpy as np
from scipy.linalg import lapack

# The data determine a direction if its information, in units of its own states, is above this share of the most.
_DETERMINED = 1e-12


def _decomposed(information: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return units for the `directions`, the eigenvalues and vectors of their information, and which are determined."""
    # Units from the directions' own information would blow up one whose terms cancel to rounding.
    scale = np.abs(directions) @ np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors, _ = lapack.dsyev(directions @ information @ directions.T / scale / scale[:, None])
    return scale, values, vectors, values > _DETERMINED * max(values[-1], 1.0)


def undetermined(information: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the orthonormal combinations of the rows of `directions` about which there is no `information`."""
    scale, _, vectors, seen = _decomposed(information, directions)
    # Rounding must not give a direction that no data will ever show a small part of one that they do.
    null = np.where(np.abs(vectors) > np.sqrt(_DETERMINED), vectors, 0.0)[:, ~seen] / scale[:, None]
    return np.linalg.solve(np.transpose(np.linalg.qr(null, mode="r")), null.T) @ directions


def diffuse_posterior(information: np.ndarray, scores: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate the diffuse part of the first state of each series in a batch.

    Parameters
    ----------
    information : ndarray
        The smoother's N at the first state, shared by the series.
    scores : ndarray
        The smoother's r at the first state, one row per series.
    directions : ndarray
        A row for each direction in which the prior is flat.

    Returns
    -------
    offsets : ndarray
        The estimates, then a row for each direction. Their outer products sum to the variances of the estimates.
    logdet : float
        Log determinant of their `information` over the directions that the data determine.
    """
    scale, values, vectors, seen = _decomposed(information, directions)
    root = np.zeros(directions.shape)
    if seen.all():
        root[:] = (vectors / np.sqrt(values)).T / scale @ directions
        logdet = np.log(values).sum() + 2 * np.log(scale).sum()
    else:
        basis, triangle = np.linalg.qr(scale[:, None] * vectors[:, seen] * np.sqrt(values[seen]))
        root[seen] = np.linalg.solve(triangle, basis.T) @ directions
        logdet = 2 * np.log(np.abs(np.diag(triangle))).sum()
    return np.concatenate([scores @ root.T @ root, np.sqrt(len(scores)) * root]), float(logdet)
