"""Starting values for a VAR that allow for observation noise, from autocovariances.

White noise adds only to the lag-0 autocovariance. Least squares ignores it, and leads to wrong maxima.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

# Shares of the spectral floor that are put down to noise.
SHARES = (0.9, 0.98, 0.5, 0.8, 0.95)


class Start(NamedTuple):
    """The coefficients side by side, the driving covariance and the noise variances."""

    coefs: np.ndarray
    state_cov: np.ndarray
    obs_var: np.ndarray


def companion(coefs: np.ndarray) -> np.ndarray:
    """Return the transition matrix of the VAR whose coefficient matrices stand side by side in `coefs`."""
    out = np.eye(coefs.shape[1], k=-len(coefs))
    out[: len(coefs)] = coefs
    return out


def spectral_radius(matrix: np.ndarray) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _blocks(autocov: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the block matrix of the autocovariances at a matrix of lags, which may be negative."""
    blocks = np.where((lags >= 0)[:, :, None, None], autocov[np.abs(lags)], autocov[np.abs(lags)].swapaxes(2, 3))
    return blocks.swapaxes(1, 2).reshape(len(lags) * autocov.shape[1], -1)


def _toeplitz(autocov: np.ndarray, count: int) -> np.ndarray:
    return _blocks(autocov, np.arange(count) - np.arange(count)[:, None])


def spectral_floor(autocov: np.ndarray) -> np.ndarray:
    """Return the least value of each channel's spectrum, estimated by a long autoregression, as a variance."""
    floors = []
    for own in np.diagonal(autocov, axis1=1, axis2=2).T:
        matrix = linalg.toeplitz(own)
        # Autocovariances from data with gaps need not be positive definite.
        lift = max(-2 * np.linalg.eigvalsh(matrix)[0], 0) + 1e-10 * own[0]
        weights = np.linalg.solve(matrix + lift * np.eye(len(own)), np.eye(len(own))[0])
        floors.append(weights[0] / np.max(np.abs(np.fft.rfft(weights, 16 * len(own))) ** 2))
    return np.array(floors)


def yule_walker(autocov: np.ndarray, order: int, obs_var: np.ndarray) -> Start:
    """Solve the Yule-Walker equations after taking `obs_var` from the variances."""
    n = len(obs_var)
    moments = _toeplitz(autocov, order + 1) - np.diag(np.tile(obs_var, order + 1))
    coefs = np.linalg.solve(moments[n:, n:], moments[n:, :n]).T
    state_cov = moments[:n, :n] - coefs @ moments[n:, :n]
    return Start(coefs, (state_cov + state_cov.T) / 2, obs_var)


def beyond_the_noise(autocov: np.ndarray, order: int, floor: np.ndarray) -> Start:
    """Solve for the coefficients from the lags above `order`, which the noise does not touch."""
    n, own = len(floor), np.arange(1, order + 1)
    later = np.arange(order + 1, min(len(autocov), 3 * order + 5))
    coefs = np.linalg.lstsq(_blocks(autocov, later - own[:, None]).T, _blocks(autocov, later[None]).T, rcond=None)[0].T
    coefs *= np.repeat(min(0.99 / max(spectral_radius(companion(coefs)), 0.5), 1.0) ** own, n)
    # At the first lags the equations miss by the coefficients times the noise variances.
    miss = coefs @ _toeplitz(autocov, order) - _blocks(autocov, own[None])
    ratio = (miss * coefs).reshape(-1, n).sum(axis=0) / ((coefs**2).reshape(-1, n).sum(axis=0) + 1e-12)
    obs_var = np.clip(ratio, 0.1 * floor, floor)
    moments = _toeplitz(autocov, order + 1) - np.diag(np.tile(obs_var, order + 1))
    filtered = np.hstack([np.eye(n), -coefs])
    values, vectors = np.linalg.eigh(filtered @ moments @ filtered.T)
    return Start(coefs, (vectors * np.maximum(values, 0.01 * floor.min())) @ vectors.T, obs_var)


def lags_needed(order: int, longest_panel: int) -> int:
    """Return how many autocovariances, from lag 0, the starts use."""
    return max(min(max(24, 3 * order + 5), longest_panel // 8), 2 * order + 2)


def noise_aware_starts(autocov: np.ndarray, order: int, noisy: bool, rng: np.random.Generator) -> Iterator[Start]:
    """Yield starts without end, the data-driven ones first. All are stationary."""
    scale = np.sqrt(autocov[0].diagonal())
    autocov, n = autocov / np.outer(scale, scale), len(scale)
    autocov[0] += np.eye(n) * (max(-2 * np.linalg.eigvalsh(_toeplitz(autocov, order + 1))[0], 0) + 1e-10)
    floor = spectral_floor(autocov)
    # Correlated channels leave less room for independent noise than each has alone.
    root = np.tile(floor, order + 1) ** -0.5
    floor *= min(np.linalg.eigvalsh(_toeplitz(autocov, order + 1) * np.outer(root, root))[0], 1.0)

    def in_units(start: Start) -> Start:
        coefs = start.coefs * scale[:, None] / np.tile(scale, order)
        return Start(coefs, start.state_cov * np.outer(scale, scale), start.obs_var * scale**2)

    if noisy:
        yield in_units(yule_walker(autocov, order, SHARES[0] * floor))
        yield in_units(beyond_the_noise(autocov, order, floor))
    for share in SHARES[1:] if noisy else (0.0,):
        yield in_units(yule_walker(autocov, order, share * floor))
    while True:
        start = yule_walker(autocov, order, (1 - rng.uniform(0.05, 1, n) ** 2) * floor)
        shaken = start.coefs + 0.2 * rng.standard_normal(start.coefs.shape) / np.sqrt(order)
        shrink = min(0.98 / spectral_radius(companion(shaken)), 1.0) ** np.arange(1, order + 1)
        yield in_units(start._replace(coefs=shaken * np.repeat(shrink, n)))
