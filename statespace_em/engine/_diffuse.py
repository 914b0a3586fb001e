"""The posterior of a first state with a flat prior."""

import numpy as np


def diffuse_posterior(information: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Estimate the first state of each series in a batch.

    Parameters
    ----------
    information : ndarray
        The smoother's N at the first state, shared by the series.
    scores : ndarray
        The smoother's r at the first state, one row per series.

    Returns
    -------
    offsets : ndarray
        The estimates, then k_states rows whose outer products sum to the variances of all the estimates.
    logdet : float
        Log determinant of `information` over the directions that the data determine.
    """
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    seen = values > 1e-12 * max(values[-1], 0.0)
    root = np.zeros_like(information)
    if seen.all():
        root[:] = (vectors / np.sqrt(values)).T / scale
        logdet = np.log(values).sum() + 2 * np.log(scale).sum()
    else:
        basis, triangle = np.linalg.qr(scale[:, None] * vectors[:, seen] * np.sqrt(values[seen]))
        root[seen] = np.linalg.solve(triangle, basis.T)
        logdet = 2 * np.log(np.abs(np.diag(triangle))).sum()
    return np.vstack([scores @ root.T @ root, np.sqrt(len(scores)) * root]), float(logdet)
