"""The posterior of a first state with a flat prior."""

import numpy as np
from scipy.linalg import lapack


def diffuse_posterior(information: np.ndarray, scores: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate the diffuse part of the first state of each series in a batch.

    Parameters
    ----------
    information : ndarray
        The smoother's N at the first state, shared by the series.
    scores : ndarray
        The smoother's r at the first state, one row per series.
    states : ndarray
        The positions of the diffuse states.

    Returns
    -------
    offsets : ndarray
        The estimates, then a row for each diffuse state. Their outer products sum to the variances of the estimates.
    logdet : float
        Log determinant of their `information` over the directions that the data determine.
    """
    own = information[states[:, None], states]
    scale = np.sqrt(np.abs(own.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors, _ = lapack.dsyev(own / scale / scale[:, None])
    seen = values > 1e-12 * max(values[-1], 0.0)
    root = np.zeros((len(states), len(information)))
    if seen.all():
        root[:, states] = (vectors / np.sqrt(values)).T / scale
        logdet = np.log(values).sum() + 2 * np.log(scale).sum()
    else:
        basis, triangle = np.linalg.qr(scale[:, None] * vectors[:, seen] * np.sqrt(values[seen]))
        root[np.ix_(seen, states)] = np.linalg.solve(triangle, basis.T)
        logdet = 2 * np.log(np.abs(np.diag(triangle))).sum()
    return np.concatenate([scores @ root.T @ root, np.sqrt(len(scores)) * root]), float(logdet)
