"""Starting values for a VAR that allow for observation noise, from autocovariances.

White noise adds only to the lag-0 autocovariance. Least squares ignores it, and leads to wrong maxima.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from statespace_em.analysis.autocovariance import block_matrix, block_toeplitz, definite, noise_room, spectral_floor
from statespace_em.analysis.dynamics import companion, spectral_radius
from statespace_em.analysis.spectra import lag_polynomial
from statespace_em.engine import by_lag, interruptibly

# Number of starts that come from the data alone, when there is observation noise.
N_STARTS = 6
# A small model makes this many random starts at once, which takes little longer than making one.
_STACK = 35


class VARStart(NamedTuple):
    """The coefficients side by side, the driving covariance and the noise variances; or stacks of these."""

    coefs: np.ndarray
    state_cov: np.ndarray
    obs_var: np.ndarray


def yule_walker(autocov: np.ndarray, order: int, obs_var: np.ndarray) -> VARStart:
    """Solve the Yule-Walker equations after taking `obs_var`, or each of its rows, from the variances."""
    n, moments = obs_var.shape[-1], block_toeplitz(autocov, order + 1)
    moments = moments - np.tile(obs_var, order + 1)[..., None] * np.eye(len(moments))
    coefs = np.linalg.solve(moments[..., n:, n:], moments[..., n:, :n]).swapaxes(-1, -2)
    state_cov = moments[..., :n, :n] - coefs @ moments[..., n:, :n]
    return VARStart(coefs, (state_cov + state_cov.swapaxes(-1, -2)) / 2, obs_var)


def least_squares_errors(autocov: np.ndarray, nobs: int) -> np.ndarray:
    """Return the standard errors that the coefficients would have without noise, at order ``len(autocov) - 1``."""
    scale, order = np.sqrt(autocov[0].diagonal()), len(autocov) - 1
    autocov = definite(autocov / np.outer(scale, scale), order + 1)
    residual = yule_walker(autocov, order, 0 * scale).state_cov.diagonal() * scale**2
    precision = np.linalg.inv(block_toeplitz(autocov, order)).diagonal() / np.tile(scale, order) ** 2
    return np.sqrt(np.abs(np.outer(residual, precision)) / nobs)


def beyond_the_noise(autocov: np.ndarray, order: int) -> np.ndarray:
    """Solve for the coefficients from the lags above `order`, which the noise does not touch."""
    later = np.arange(order + 1, min(len(autocov), 3 * order + 5))
    earlier = block_matrix(autocov, later - np.arange(1, order + 1)[:, None])
    return np.linalg.lstsq(earlier.T, block_matrix(autocov, later[None]).T, rcond=None)[0].T


def subspace(autocov: np.ndarray, order: int, horizon: int) -> np.ndarray:
    """Solve for the coefficients from the canonical correlations of `horizon` past and future rows.

    The leading canonical directions span the forecasts, which obey the autoregression without any noise.
    """
    n, steps = autocov.shape[1], np.arange(horizon)
    autocov = definite(autocov, horizon)
    past, future = (np.linalg.cholesky(block_matrix(autocov, sign * (steps - steps[:, None]))) for sign in (1, -1))
    cross = np.linalg.solve(future, np.linalg.solve(past, block_matrix(autocov, steps[:, None] + steps + 1).T).T)
    directions, correlations, _ = interruptibly(np.linalg.svd, cross)
    forecasts = (future @ directions * correlations)[:, : n * order].reshape(horizon, n, -1)
    lagged = np.concatenate([forecasts[order - lag : horizon - lag] for lag in range(1, order + 1)], axis=1)
    return np.linalg.lstsq(np.hstack(list(lagged)).T, np.hstack(list(forecasts[order:])).T, rcond=None)[0].T


def uncoupled(autocov: np.ndarray, order: int, horizon: int) -> np.ndarray:
    """Return each channel's own autoregression, with no links. Wrong maxima mostly invent links."""
    own = np.array([subspace(autocov[:, i : i + 1, i : i + 1], order, horizon)[0] for i in range(autocov.shape[1])])
    return np.hstack([np.diag(column) for column in own.T])


def _stable(coefs: np.ndarray, radius: float) -> np.ndarray:
    (n, m), shrink = coefs.shape[-2:], radius / np.maximum(spectral_radius(companion(coefs)), radius)
    return coefs * shrink[..., None, None] ** (1 + np.arange(m) // n)


def _power_gains(coefs: np.ndarray) -> np.ndarray:
    """Return the variance of each channel (rows) that a unit shock to each drives, for roots of at most 0.99."""
    n, count = len(coefs), 512
    total = np.zeros((n, n))
    for cycles in np.array_split((np.arange(count) + 0.5) / (2 * count), 1 + n // 16):
        total += (np.abs(np.linalg.inv(lag_polynomial(by_lag(coefs), cycles))) ** 2).sum(axis=0)
    return total / count


def with_variances(autocov: np.ndarray, coefs: np.ndarray, room: np.ndarray, independent: bool = True) -> VARStart:
    """Complete `coefs` with noise variances of at most `room`, and a driving covariance.

    If `independent` that is diagonal and reproduces the variances; otherwise it is the residuals' covariance.
    """
    (n, m), coefs = coefs.shape, _stable(coefs, 0.99)
    order = m // n
    # At the first lags the Yule-Walker equations miss by the coefficients times the noise variances.
    miss = coefs @ block_toeplitz(autocov, order) - block_matrix(autocov, np.arange(1, order + 1)[None])
    ratio = (miss * coefs).reshape(-1, n).sum(axis=0) / ((coefs**2).reshape(-1, n).sum(axis=0) + 1e-12)
    obs_var = np.clip(ratio, 0.1 * room, room)
    if independent:
        gains = _power_gains(coefs)
        signal = np.maximum(autocov[0].diagonal() - obs_var, 0.01)
        shocks = optimize.nnls(gains, signal, maxiter=100 * n)[0]
        return VARStart(coefs, np.diag(np.maximum(shocks, 0.1 * signal / gains.diagonal())), obs_var)
    residual = np.hstack([np.eye(n), -coefs])
    moments = block_toeplitz(autocov, order + 1) - np.diag(np.tile(obs_var, order + 1))
    values, vectors = np.linalg.eigh(residual @ moments @ residual.T)
    return VARStart(coefs, (vectors * np.maximum(values, 0.01 * room.min())) @ vectors.T, obs_var)


def lags_needed(order: int, longest_panel: int) -> int:
    """Return how many autocovariances, from lag 0, the starts use."""
    return max(min(max(32, 4 * order), longest_panel // 4), 2 * order + 4)


# The random kinds of start. Each makes one for every row of `is_noisy`, which tells the channels that have noise.


def _perturbed(
    autocov: np.ndarray, order: int, room: np.ndarray, is_noisy: np.ndarray, rng: np.random.Generator
) -> VARStart:
    """Return Yule-Walker estimates for random noise variances, a little displaced."""
    start = yule_walker(autocov, order, np.where(is_noisy, 1 - rng.uniform(0.05, 1, is_noisy.shape) ** 2, 0.01) * room)
    return start._replace(coefs=start.coefs + 0.2 * rng.standard_normal(start.coefs.shape) / order)


def _dispersed(
    autocov: np.ndarray, order: int, room: np.ndarray, is_noisy: np.ndarray, rng: np.random.Generator
) -> VARStart:
    """Return coefficients far from least squares, driven by shocks of very unequal sizes in random directions."""
    (count, n), (coefs, residual, _) = is_noisy.shape, yule_walker(autocov, order, 0 * room)
    coefs = rng.uniform(0, 1.3, (count, 1, 1)) * coefs
    coefs += 0.6 * rng.standard_normal(coefs.shape) / np.sqrt(n * order)
    directions, sizes = np.linalg.qr(rng.standard_normal((count, n, n)))[0], 10 ** rng.uniform(-1, 0, (count, 1, n))
    root = np.linalg.cholesky(residual) @ directions * sizes
    return VARStart(coefs, root @ root.swapaxes(1, 2), np.where(is_noisy, 0.7, 0.01) * residual.diagonal())


def _resonant(
    autocov: np.ndarray, order: int, room: np.ndarray, is_noisy: np.ndarray, rng: np.random.Generator
) -> VARStart:
    """Return VARs of lower order, times a sharp root at a random frequency in each channel that is mostly noise."""
    (count, n), residual = is_noisy.shape, yule_walker(autocov, order, 0 * room).state_cov
    if order == 1:
        coefs = yule_walker(autocov, 1, 0.5 * room * is_noisy).coefs + 0.5 * rng.standard_normal((count, n, n))
    else:
        radius, cosine = is_noisy * rng.uniform(0.8, 0.98, (count, n)), np.cos(rng.uniform(0, np.pi, (count, n)))
        is_pair, product = np.less(rng.random(count), 0.7 * (order > 2)), np.zeros((count, n, n * (order + 1)))
        for rows, factor in ((is_pair, [-2 * radius * cosine, radius**2]), (~is_pair, [radius * np.sign(cosine)])):
            if rows.any():
                lower = yule_walker(autocov, order - len(factor), 0.5 * room * is_noisy[rows]).coefs
                polynomial = np.concatenate([np.tile(np.eye(n), (len(lower), 1, 1)), -lower], axis=2)
                for lag, weights in enumerate([np.ones((count, n)), *factor]):
                    product[rows, :, lag * n : lag * n + polynomial.shape[2]] += weights[rows, :, None] * polynomial
        coefs = -product[:, :, n:]
    size, obs_var = np.where(is_noisy, 0.17, 1), np.where(is_noisy, 0.7, 0.01) * residual.diagonal()
    return VARStart(coefs, residual * size[:, None] * size[:, :, None], obs_var)


def _random_starts(
    autocov: np.ndarray,
    order: int,
    room: np.ndarray,
    kinds: Sequence[Callable[..., VARStart]],
    rng: np.random.Generator,
) -> VARStart:
    """Return a stack with a start of each of the `kinds`."""
    count, n = len(kinds), len(room)
    # Maxima differ most in which channels have noise. The others start with next to none.
    is_noisy = rng.random((count, n)) < 0.6
    is_noisy[np.arange(count), rng.integers(n, size=count)] = True
    out = VARStart(np.empty((count, n, n * order)), np.empty((count, n, n)), np.empty((count, n)))
    for kind in dict.fromkeys(kinds):
        rows = [row for row, one in enumerate(kinds) if one is kind]
        for field, values in zip(out, kind(autocov, order, room, is_noisy[rows], rng), strict=True):
            field[rows] = values
    return out._replace(coefs=_stable(out.coefs, 0.98))


def _standard_starts(
    autocov: np.ndarray, order: int, noisy: bool, large: bool, rng: np.random.Generator
) -> Iterator[VARStart]:
    horizon, floor = len(autocov) // 2, spectral_floor(autocov)
    room = noise_room(autocov, floor, order + 1)
    if noisy:
        # Of the starts, this is the cheapest to make and to optimise from, and in large models as often the best.
        noisiest = [yule_walker(autocov, order, 0.995 * room)]
        yield from noisiest if large else ()
        forecasting = subspace(autocov, order, horizon)
        yield with_variances(autocov, forecasting, room)
        yield with_variances(autocov, uncoupled(autocov, order, horizon), room)
        yield from () if large else noisiest
        yield with_variances(autocov, forecasting, room, independent=False)
        yield with_variances(autocov, beyond_the_noise(autocov, order), room)
    yield yule_walker(autocov, order, 0.5 * noisy * np.minimum(floor, room))
    # On the tables with many maxima, resonant starts reach the highest most often.
    kinds = [_perturbed, _resonant, _dispersed, _resonant, _dispersed, _resonant, _resonant] if noisy else [_perturbed]
    while True:
        yield _random_starts(autocov, order, room, [_perturbed] if large else (kinds * _STACK)[:_STACK], rng)


def noise_aware_starts(
    autocov: np.ndarray, order: int, noisy: bool, large: bool, rng: np.random.Generator
) -> Iterator[VARStart]:
    """Yield starts without end: the data-driven ones singly, then stacks of random ones. All are stationary."""
    scale = np.sqrt(autocov[0].diagonal())
    units = np.outer(scale, scale)
    for coefs, state_cov, obs_var in _standard_starts(definite(autocov / units, order + 1), order, noisy, large, rng):
        yield VARStart(coefs * scale[:, None] / np.tile(scale, order), state_cov * units, obs_var * scale**2)
