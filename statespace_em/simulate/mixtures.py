"""Noisy mixtures of independent sources, among them the two examples of Galka et al. (2020)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, signal

from statespace_em.analysis.arma import poles
from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.data.arguments import check_count
from statespace_em.numerics.linalg import semidefinite_cholesky


class Mixture(NamedTuple):
    """Simulated data with the truth behind them: `observed` is ``sources @ mixing.T`` plus white noise."""

    observed: pd.DataFrame
    sources: pd.DataFrame
    mixing: pd.DataFrame


def _mix(sources: np.ndarray, mixing: np.ndarray, noise_std: Any, rng: np.random.Generator) -> Mixture:
    n, k = mixing.shape
    noise_std = np.asarray(noise_std, dtype=float)
    if noise_std.shape not in ((), (n,)) or not (np.isfinite(noise_std) & (noise_std >= 0)).all():
        raise ValueError(f"noise_std must be a number that is not negative, or {n} of them, one for each channel")
    channels, names = [f"y{i + 1}" for i in range(n)], [f"s{j + 1}" for j in range(k)]
    observed = sources @ mixing.T + noise_std * rng.standard_normal((len(sources), n))
    return Mixture(
        pd.DataFrame(observed, columns=channels),
        pd.DataFrame(sources, columns=names),
        pd.DataFrame(mixing, channels, names),
    )


def _draw_arma(ar: np.ndarray, ma: np.ndarray, nobs: int, rng: np.random.Generator) -> np.ndarray:
    size = max(len(ar), len(ma)) + 1
    transition, shock = np.eye(size, k=1), np.zeros(size)
    transition[: len(ar), 0], shock[: len(ma) + 1] = ar, np.append(1.0, ma)
    before = semidefinite_cholesky(stationary_cov(transition, np.outer(shock, shock))) @ rng.standard_normal(size)
    # The delay line of lfilter is the predicted state of the observer canonical form.
    return signal.lfilter(shock, np.append(1.0, -ar), rng.standard_normal(nobs), zi=(transition @ before)[:-1])[0]


def arma_mixture(
    ar: Sequence[Any], ma: Sequence[Any], mixing: Any, nobs: int, noise_std: Any = 0.0, *, rng: Any = None
) -> Mixture:
    """Mix stationary Gaussian ARMA sources, whose shocks have unit variance, and add white noise.

    Parameters
    ----------
    ar, ma : sequence of array_like
        Each source's coefficients from lag 1, as in ``ICLSS``. An MA part may be empty.
    mixing : array_like
        Channels by sources.
    nobs : int
        Number of rows.
    noise_std : float or array_like
        Standard deviation of the noise, for all channels or for each.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    Mixture
        The frames ``observed``, ``sources`` and ``mixing``.
    """
    mixing, rng, nobs = np.array(mixing, dtype=float), np.random.default_rng(rng), check_count("nobs", nobs, 1)
    if mixing.ndim != 2 or not len(ar) == len(ma) == mixing.shape[1] > 0 or not np.isfinite(mixing).all():
        raise ValueError(
            f"mixing must be finite, with one column for each entry of ar and of ma; it has shape {mixing.shape}, ar "
            f"has {len(ar)} entries and ma {len(ma)}"
        )
    sources = np.empty((nobs, len(ar)))
    for j, parts in enumerate(zip(ar, ma, strict=True)):
        own_ar, own_ma = (np.array(part, dtype=float).ravel() for part in parts)
        if not len(own_ar) or not np.isfinite(np.append(own_ar, own_ma)).all():
            raise ValueError(f"ar[{j}] and ma[{j}] must be finite, with at least one AR coefficient, which may be 0")
        if abs(poles(own_ar)[0]) >= 1:
            raise ValueError(f"ar[{j}] is not stationary: it has a pole on or outside the unit circle")
        sources[:, j] = _draw_arma(own_ar, own_ma, nobs, rng)
    return _mix(sources, mixing, noise_std, rng)


def galka_arma(nobs: int = 8192, *, rng: Any = None) -> Mixture:
    """Draw two ARMA(2, 1) sources seen by two noisy sensors (Galka et al. 2020, Eq. 76-77).

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    Mixture
        The frames ``observed``, ``sources`` and ``mixing``.

    Notes
    -----
    The 0.4 and 0.6 of Eq. 77 are standard deviations, as the paper's own estimates in Eq. 79 show.
    """
    ar, ma = [[1.4, -0.5], [1.7, -0.75]], [[0.9], [0.7]]
    return arma_mixture(ar, ma, [[0.25, 0.75], [0.5, 0.9]], nobs, [0.4, 0.6], rng=rng)


def _lorenz(x: np.ndarray, _: float) -> list[float]:
    return [10 * (x[1] - x[0]), 28 * x[0] - x[0] * x[2] - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def _thomas(x: np.ndarray, _: float) -> np.ndarray:
    return np.sin(x[[1, 2, 0]]) - 0.18 * x


def _orbit(flow: Callable[[np.ndarray, float], Any], step: float, nobs: int, rng: np.random.Generator) -> np.ndarray:
    """Return the standardized first variable of a flow, once it has reached its attractor."""
    transient = 500
    path = integrate.odeint(flow, rng.standard_normal(3), step * np.arange(transient + nobs), rtol=1e-7, atol=1e-7)
    values = path[transient:, 0]
    return (values - values.mean()) / values.std()


def galka_chaotic(nobs: int = 8192, *, rng: Any = None) -> Mixture:
    """Draw a Lorenz and a Thomas source seen by two noisy sensors (Galka et al. 2020, Eq. 72-73).

    The sources, in that order, are sampled every 0.04 and 1.2 time units and standardized. The noise has a tenth
    of each mixture's standard deviation. The flows are chaotic, so one seed gives different paths on machines that
    round differently.

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed of the initial points and the noise.

    Returns
    -------
    Mixture
        The frames ``observed``, ``sources`` and ``mixing``.
    """
    rng, nobs = np.random.default_rng(rng), check_count("nobs", nobs, 2)
    sources = np.column_stack([_orbit(_lorenz, 0.04, nobs, rng), _orbit(_thomas, 1.2, nobs, rng)])
    mixing = np.array([[0.8545, 2.0789], [1.1874, 0.1273]])
    return _mix(sources, mixing, 0.1 * (sources @ mixing.T).std(axis=0), rng)
