"""Vector autoregressions with changing coefficients, and the paths of Sommerlade et al. (2012)."""

from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.arguments import check_count
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.simulate.var import _driving_cov

# Rows drawn with the first coefficients and discarded, so that the series does not start from rest.
_BURN = 200


def time_varying_var(
    coefs: Any, noise_ratio: float = 0.0, *, obs_var: Any = 0.0, sigma_u: Any = None, rng: Any = None
) -> pd.DataFrame:
    """Draw a VAR along given coefficient paths and add white noise to each channel.

    Parameters
    ----------
    coefs : array_like
        The coefficients ``[time, lag, target, source]``.
    noise_ratio : float
        Each channel's noise variance over the variance of its signal in this sample.
    obs_var : float or array_like
        Noise variances in the data's units, in addition to those of `noise_ratio`.
    sigma_u : array_like, optional
        Covariance of the driving noise; the identity by default.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    DataFrame
        The channels ``y1``, ``y2``, ..., with a row for each time.
    """
    coefs, rng = np.asarray(coefs, dtype=float), np.random.default_rng(rng)
    if coefs.ndim != 4 or coefs.shape[2] != coefs.shape[3] or not coefs.size or not np.isfinite(coefs).all():
        raise ValueError(f"coefs must be finite, of shape (rows, order, channels, channels); it has {coefs.shape}")
    nobs, order, n, _ = coefs.shape
    if not noise_ratio >= 0 or not np.all(np.asarray(obs_var) >= 0) or np.shape(obs_var) not in ((), (n,)):
        raise ValueError("noise_ratio and obs_var must not be negative, and obs_var is one number or one per channel")
    x = rng.standard_normal((order + _BURN + nobs, n)) @ semidefinite_cholesky(_driving_cov(sigma_u, n)).T
    oldest_first, flat = coefs[:, ::-1].swapaxes(1, 2).reshape(nobs, n, -1), x.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(_BURN + nobs):
            x[order + t] += oldest_first[max(t - _BURN, 0)].dot(flat[t * n : (t + order) * n])
        noise = np.sqrt(noise_ratio * x[-nobs:].var(axis=0) + obs_var)
    if not np.isfinite(noise).all():
        raise ValueError("the series overflows: coefs is explosive for too long")
    return pd.DataFrame(x[-nobs:] + noise * rng.standard_normal((nobs, n)), columns=[f"y{i + 1}" for i in range(n)])


def _oscillators(first_lag: list[float], nobs: int) -> np.ndarray:
    return np.tile([np.diag(first_lag), -0.8 * np.eye(len(first_lag))], (check_count("nobs", nobs, 1), 1, 1, 1))


def damped_coefficient() -> np.ndarray:
    """Return 1,000 rows of an AR(1) coefficient that swings and settles at -0.2 (Sommerlade et al. 2012, Eq. 32).

    Returns
    -------
    ndarray
        Coefficients for `time_varying_var`. The paper has ``obs_var=0.5``.
    """
    t = np.arange(1, 1001)
    return (-0.2 + 1.5 * np.sin(2 * np.pi * t / 1000) * np.exp(-2 * (t - 1) / 999)).reshape(-1, 1, 1, 1)


def switching_coupling(nobs: int = 5000) -> np.ndarray:
    """Return two oscillators; the second drives the first from halfway on (Sommerlade et al. 2012, Eq. 12-15).

    Parameters
    ----------
    nobs : int
        Number of rows.

    Returns
    -------
    ndarray
        Coefficients for `time_varying_var`.
    """
    coefs = _oscillators([1.3, 1.7], nobs)
    coefs[nobs // 2 :, 0, 0, 1] = 0.5
    return coefs


def changing_network() -> np.ndarray:
    """Return 5,000 rows of four oscillators with five links (Sommerlade et al. 2012, Eq. 33-39).

    1 drives 3 throughout, 1 drives 2 in the first third and 2 drives 1 in the last. The influence of 4 on 3 rises
    and falls, and that of 4 on 1 oscillates and fades.

    Returns
    -------
    ndarray
        Coefficients for `time_varying_var`.
    """
    t, coefs = np.arange(1, 5001), _oscillators([1.3, 1.6, 1.5, 1.7], 5000)
    first = coefs[:, 0]
    first[:, 2, 0], first[:, 1, 0], first[:, 0, 1] = 0.5, 0.7 * (t <= 1666), 0.7 * (t > 3333)
    first[:, 2, 3], first[:, 0, 3] = 0.8 * (1 - np.abs(t - 2500) / 2500), np.exp(-t / 2500) * np.sin(0.005 * t)
    return coefs
