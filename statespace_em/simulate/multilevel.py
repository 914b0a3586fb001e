"""Many subjects, each with a vector autoregression of its own behind noise."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import largest_root
from statespace_em.data.arguments import check_count
from statespace_em.simulate.var import noisy_var

# A subject whose coefficients are not stationary is drawn again, up to so many times.
_MOST_DRAWS = 1000


class SimulatedSubjects(NamedTuple):
    """The long table `observed`, and each subject's true `coefs` and `means`."""

    observed: pd.DataFrame
    coefs: np.ndarray
    means: np.ndarray


def multilevel_var(
    coefs: Any,
    n_subjects: int,
    nobs: int,
    *,
    coef_sd: Any = 0.1,
    mean_sd: Any = 1.0,
    obs_var: Any = 0.5,
    sigma_u: Any = None,
    n_days: int = 1,
    missing: float = 0.0,
    rng: Any = None,
) -> SimulatedSubjects:
    """Draw a study of subjects whose means and coefficients differ.

    Parameters
    ----------
    coefs : array_like
        The mean coefficients ``[lag, target, source]``.
    n_subjects, nobs : int
        The number of subjects, and of prompts in each of a subject's days.
    coef_sd, mean_sd : array_like
        The standard deviations between subjects, for all coefficients and means or for each. Coefficients that are not
        stationary are drawn again.
    obs_var : array_like
        The variance of the observation noise, for all channels or for each.
    sigma_u : array_like, optional
        Covariance of the driving noise; the identity by default.
    n_days : int
        The number of days. Each starts afresh.
    missing : float
        The share of cells that are missing.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    SimulatedSubjects
        ``observed``, indexed by ``subject``, ``day`` and ``prompt``; ``coefs`` and ``means``, with subjects first.
    """
    coefs, rng = np.asarray(coefs, dtype=float), np.random.default_rng(rng)
    sizes = [check_count(*pair, 1) for pair in (("n_subjects", n_subjects), ("n_days", n_days), ("nobs", nobs))]
    if coefs.ndim != 3 or coefs.shape[1] != coefs.shape[2]:
        raise ValueError(f"coefs must have shape (order, channels, channels), not {coefs.shape}")
    if not (0 <= missing < 1 and all(np.all(np.greater_equal(one, 0)) for one in (coef_sd, mean_sd, obs_var))):
        raise ValueError("missing must lie from 0 to below 1, and coef_sd, mean_sd and obs_var must not be negative")
    own, is_new = np.empty((n_subjects, *coefs.shape)), np.ones(n_subjects, dtype=bool)
    for _ in range(_MOST_DRAWS):
        own[is_new] = coefs + coef_sd * rng.standard_normal(own[is_new].shape)
        if not (is_new := largest_root(own) >= 1).any():
            break
    means = mean_sd * rng.standard_normal((n_subjects, coefs.shape[1]))
    days = [noisy_var(one, nobs, 0, sigma_u=sigma_u, rng=rng) for one in own for _ in range(n_days)]
    y = np.concatenate(days) + means.repeat(n_days * nobs, axis=0)
    y = np.where(rng.random(y.shape) < missing, np.nan, y + np.sqrt(obs_var) * rng.standard_normal(y.shape))
    index = pd.MultiIndex.from_product([range(1, size + 1) for size in sizes], names=["subject", "day", "prompt"])
    return SimulatedSubjects(pd.DataFrame(y, index, days[0].columns), own, means)
