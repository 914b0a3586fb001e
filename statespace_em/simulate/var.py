"""Vector autoregressions seen through noise."""

from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import companion, stationary_cov
from statespace_em.data.arguments import check_count
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.parameters.patterns import check_covariances


def _driving_cov(sigma_u: Any, n: int) -> np.ndarray:
    sigma_u = np.eye(n) if sigma_u is None else np.array(sigma_u, dtype=float, ndmin=2)
    if sigma_u.shape != (n, n):
        raise ValueError(f"sigma_u must have shape {(n, n)}, not {sigma_u.shape}")
    check_covariances(sigma_u, "sigma_u")
    return sigma_u


def noisy_var(coefs: Any, nobs: int, noise_ratio: float = 0.5, *, sigma_u: Any = None, rng: Any = None) -> pd.DataFrame:
    """Draw a stationary VAR and add white noise to each channel.

    Parameters
    ----------
    coefs : array_like
        The coefficients ``[lag, target, source]``.
    nobs : int
        Number of rows.
    noise_ratio : float
        Each channel's noise variance over its stationary signal variance.
    sigma_u : array_like, optional
        Covariance of the driving noise; the identity by default.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    DataFrame
        The channels ``y1``, ``y2``, ...
    """
    coefs, rng = np.asarray(coefs, dtype=float), np.random.default_rng(rng)
    if coefs.ndim != 3 or coefs.shape[1] != coefs.shape[2]:
        raise ValueError(f"coefs must have shape (order, channels, channels), not {coefs.shape}")
    if not noise_ratio >= 0:
        raise ValueError(f"noise_ratio must not be negative, not {noise_ratio!r}")
    order, n, nobs = len(coefs), coefs.shape[1], check_count("nobs", nobs, 1)
    driving = np.zeros((n * order, n * order))
    driving[:n, :n] = _driving_cov(sigma_u, n)
    cov = stationary_cov(companion(np.hstack(coefs)), driving)
    x = rng.standard_normal((order + nobs, n)) @ semidefinite_cholesky(driving[:n, :n]).T
    x[:order] = (semidefinite_cholesky(cov) @ rng.standard_normal(n * order)).reshape(order, n)[::-1]
    oldest_first, flat = np.hstack(coefs[::-1]), x.ravel()
    for t in range(nobs):
        x[order + t] += oldest_first.dot(flat[t * n : (t + order) * n])
    y = x[order:] + np.sqrt(noise_ratio * cov.diagonal()[:n]) * rng.standard_normal((nobs, n))
    return pd.DataFrame(y, columns=[f"y{i + 1}" for i in range(n)])
