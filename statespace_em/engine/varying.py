"""Filters and smoothers for a VAR with random-walk coefficients, seen through noise.

The state holds the coefficients, ordered (target, lag, source), and then the lags of the signal, newest
first. Every pass takes one series `y` of shape (rows, channels), with NaN for missing cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from statespace_em.engine._dispatch import _varying

FILTER_TYPES = ("joint", "dual", "separated")
# Backward passes keep about this many bytes of the forward pass at a time, and recompute the rest.
TAPE_BYTES = 2**26


class DivergenceError(np.linalg.LinAlgError):
    """The filter's prediction overflowed, or its variance stopped being positive, at `row`."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return f"The filter diverged at its step {self.row}."


class VaryingSystem(NamedTuple):
    """The noise covariances, and the distribution of the state from which the first row is predicted.

    `state_cov` is one matrix or one for each row, and so are the sums that belong to it.
    """

    filter_type: str
    state_cov: np.ndarray
    obs_cov: np.ndarray
    drift: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class Filtered(NamedTuple):
    """Per row, the log density and the one-step prediction with its inputs; then the state that follows."""

    densities: np.ndarray
    predicted: np.ndarray
    predicted_cov: np.ndarray
    coefs: np.ndarray
    lags: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class Gradient(NamedTuple):
    """The log-likelihood and its derivatives with respect to the data, the variances and the first state."""

    llf: float
    y: np.ndarray
    state_cov: np.ndarray
    obs_cov: np.ndarray
    drift: np.ndarray
    lags: np.ndarray
    lags_cov: np.ndarray
    coefs_var: np.ndarray


class Weights(NamedTuple):
    """Sums over time of the variances of the smoother's scaled disturbances, and those before the first row."""

    state_cov: np.ndarray
    obs_cov: np.ndarray
    drift: np.ndarray
    first_coefs: np.ndarray


class SmoothedPaths(NamedTuple):
    """Smoothed paths and first lags. `links[i, c, lag]` is the covariance of coefficient c with its link's `lag`."""

    signal: np.ndarray
    coefs: np.ndarray
    coefs_var: np.ndarray
    links: np.ndarray
    lags: np.ndarray


def _blocks(filter_type: str, n: int, order: int) -> list[tuple[int, int, int, int]]:
    m = n * order
    if filter_type == "joint":
        return [(0, n * m + m, 0, n)]
    coefs = [(0, n * m, 0, n)] if filter_type == "dual" else [(i * m, m, i, 1) for i in range(n)]
    return [*coefs, (n * m, m, 0, n)]


def _plan(filter_type: str, nobs: int, n: int, order: int, reversible: bool) -> tuple[int, int]:
    """Choose the rows per tape segment; also return the bytes that a backward pass then needs."""
    blocks = _blocks(filter_type, n, order)
    covariance = 8 * sum(size**2 for _, size, _, _ in blocks)
    per_row = 8 * (sum((count + 1) * size for _, size, _, count in blocks) + reversible * n * blocks[-1][1] + n * n)
    balanced = int(np.sqrt(nobs * covariance / per_row))
    segment = max(1, min(nobs, max(TAPE_BYTES // per_row, balanced)))
    return segment, segment * per_row + (4 + nobs // segment) * covariance


def workspace_bytes(filter_type: str, nobs: int, n: int, order: int) -> int:
    """Estimate the memory that a backward pass needs beside its input and output."""
    return _plan(filter_type, nobs, n, order, True)[1]


class _Pass:
    """A forward pass that has run to the end, taped for the sweep's method named by `backward`."""

    def __init__(self, system: VaryingSystem, y: np.ndarray, *outputs: np.ndarray, backward: str | None = None) -> None:
        nobs, n = y.shape
        order = len(system.drift) // n**2
        size = (n + 1) * n * order
        driving = (nobs, n, n) if np.ndim(system.state_cov) > 2 else (n, n)
        shapes = [driving, (n, n), (n * n * order,), (size,), (size, size)]
        if not nobs or not order or [np.shape(part) for part in system[1:]] != shapes:
            raise ValueError(f"The system's arrays do not fit a series of shape {y.shape}.")
        reversible = backward == "differentiate"
        state_cov, obs_cov, drift, mean, cov = (np.ascontiguousarray(part, dtype=float) for part in system[1:])
        y, blocks = np.ascontiguousarray(y, dtype=float), _blocks(system.filter_type, n, order)
        segment = _plan(system.filter_type, nobs, n, order, reversible)[0] if backward else 0
        state_cov = state_cov.reshape(-1, n, n)
        self.sweep = _varying.Sweep(y, order, blocks, state_cov, obs_cov, drift, mean, cov, segment, reversible)
        self.densities = np.empty(nobs)
        failed = self.sweep.forward(self.densities, *outputs)
        if failed >= 0:
            raise DivergenceError(failed)


def loglike(system: VaryingSystem, y: np.ndarray) -> np.ndarray:
    """Compute the filter's log density of each row."""
    return _Pass(system, y).densities


def run_filter(system: VaryingSystem, y: np.ndarray) -> Filtered:
    """Run the filter and keep its predictions."""
    (nobs, n), k = y.shape, len(system.drift)
    outputs = np.empty((nobs, n)), np.empty((nobs, n, n)), np.empty((nobs, k)), np.empty((nobs, k // n))
    done = _Pass(system, y, *outputs)
    mean, covs = done.sweep.state()
    by_lag = np.r_[:k, k + np.roll(np.arange(k // n), nobs * n)]
    return Filtered(done.densities, *outputs, mean[by_lag], block_diag(*covs)[np.ix_(by_lag, by_lag)])


def gradient(system: VaryingSystem, y: np.ndarray) -> Gradient:
    """Differentiate the filter's log-likelihood exactly, by running the filter's steps in reverse."""
    done, residuals = _Pass(system, y, backward="differentiate"), np.empty(y.shape)
    done.sweep.differentiate(residuals)
    state_cov, obs_cov, drift, vector, blocks = done.sweep.sums()
    first, k = block_diag(*blocks), len(drift)
    llf, state_cov = done.densities.sum(), state_cov.reshape(np.shape(system.state_cov))
    return Gradient(llf, residuals, state_cov, obs_cov, drift, vector[k:], first[k:, k:], first.diagonal()[:k])


def weights(system: VaryingSystem, y: np.ndarray) -> Weights:
    """Run the disturbance smoother for the information that the data hold about each kind of shock."""
    sweep = _Pass(system, y, backward="smooth").sweep
    sweep.smooth()
    state_cov, obs_cov, drift, _, blocks = sweep.sums()
    first = block_diag(*blocks).diagonal()[: len(drift)]
    return Weights(state_cov.reshape(np.shape(system.state_cov)), obs_cov, drift, first)


def smooth(system: VaryingSystem, y: np.ndarray, link_rows: np.ndarray | None = None) -> SmoothedPaths:
    """Smooth the signal and the coefficients, keeping covariances within links at the sorted `link_rows`."""
    (nobs, n), k = y.shape, len(system.drift)
    wanted = np.ascontiguousarray([] if link_rows is None else link_rows, dtype=np.intp)
    signal, coefs, coefs_var = (np.empty((nobs, width)) for width in (n, k, k))
    links, sweep = np.empty((len(wanted), k, k // n**2)), _Pass(system, y, backward="smooth").sweep
    sweep.smooth(signal, coefs, coefs_var, wanted, links)
    return SmoothedPaths(signal, coefs, coefs_var, links, system.mean[k:] + system.cov[k:] @ sweep.sums()[3])


def coefs_cov(system: VaryingSystem, y: np.ndarray, row: int) -> np.ndarray:
    """Return the whole smoothed covariance of the coefficients at one row: P - P N P."""
    n, k, before, after = y.shape[1], len(system.drift), system, system
    if np.ndim(system.state_cov) > 2:
        before, after = (system._replace(state_cov=part) for part in np.split(system.state_cov, [row]))
    if row:
        reached = run_filter(before, y[:row])
        after = after._replace(mean=reached.mean, cov=reached.cov)
    sweep = _Pass(after, y[row:], backward="smooth").sweep
    sweep.smooth()
    blocks = _blocks(system.filter_type, n, k // n**2)
    covs = [after.cov[start : start + size, start : start + size] for start, size, _, _ in blocks]
    return block_diag(*(cov - cov @ weight @ cov for cov, weight in zip(covs, sweep.sums()[4], strict=True)))[:k, :k]
