"""The posterior of a first state with a flat prior."""

import numpy as np


def diffuse_posterior(
    information: np.ndarray, scores: np.ndarray, typical: np.ndarray
) -> tuple[np.ndarray, float, int]:
    """Estimate the first state of each series in a batch.

    Parameters
    ----------
    information : ndarray
        The smoother's N at the first state, shared by the series.
    scores : ndarray
        The smoother's r at the first state, one row per series.
    typical : ndarray
        A variance typical of each state, or zero.

    Returns
    -------
    offsets : ndarray
        The estimates, then k_states rows whose outer products sum to the variances of all the estimates.
    logdet : float
        Log determinant of `information` over the directions that the data determine.
    n_vague : int
        Number of directions that they leave open, or determine only to 10,000 typical standard deviations.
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
    spread = np.linalg.svd(root[:, typical > 0] / np.sqrt(typical[typical > 0]), compute_uv=False)
    n_vague = np.count_nonzero(~seen) + np.count_nonzero(spread > 1e4)
    return np.vstack([scores @ root.T @ root, np.sqrt(len(scores)) * root]), float(logdet), int(n_vague)
