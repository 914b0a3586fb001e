"""ARMA polynomials: roots, spectra and spectral factors.

The process is ``x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ...`` with shocks of unit variance.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import linalg

# The share of a spectrum's minimum that `full_rank_noise` makes white. Below 1, the rest stays positive and factors.
_WHITE_SHARE = 0.8


def poles(ar: np.ndarray) -> np.ndarray:
    """Return the poles, largest first. A stable process has them inside the unit circle."""
    roots = np.roots(np.append(1.0, -ar))
    return roots[np.lexsort((-roots.imag, -np.abs(roots)))].astype(complex)


def zeros(ma: np.ndarray) -> np.ndarray:
    """Return the zeros, largest first. An invertible process has them inside the unit circle."""
    return poles(-ma)


def from_roots(roots: np.ndarray) -> np.ndarray:
    """Return the MA coefficients with these zeros, which are minus the AR coefficients with these poles."""
    return np.atleast_1d(np.poly(roots)).real[1:]


def reflect(roots: np.ndarray) -> np.ndarray:
    """Mirror the roots outside the unit circle in it, which changes a spectrum only by a factor."""
    return roots / np.maximum(np.abs(roots), 1.0) ** 2


def root_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the pseudo-hyperbolic distances, from 0 to 1, between two sets of roots.

    A pole and a zero at distance d shape the spectrum by a factor of at most ``((1 + d) / (1 - d)) ** 2`` from
    peak to trough. Unlike the plain distance, this is large for a sharp peak beside a sharp notch.
    """
    first, second = reflect(first)[:, None], reflect(second)
    return np.abs(first - second) / np.maximum(np.abs(1 - first.conj() * second), 1e-300)


def squared_gain(coefficients: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return the squared modulus of a lag polynomial at frequencies in cycles per sample."""
    return np.abs(polyval(np.exp(-2j * np.pi * cycles), coefficients)) ** 2


def spectrum(ar: np.ndarray, ma: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return the two-sided spectral density per cycle per sample."""
    return squared_gain(np.append(1.0, ma), cycles) / squared_gain(np.append(1.0, -ar), cycles)


def spectral_factor(autocov: np.ndarray) -> np.ndarray:
    """Return the invertible moving average, from lag 0, with these autocovariances.

    Newton's method from white noise keeps every iterate invertible (Wilson's algorithm). With zeros on the unit
    circle it still converges, though only linearly.
    """
    size = len(autocov)
    padded = np.zeros(2 * size)
    padded[0] = np.sqrt(autocov[0])
    factor, lags = padded[:size], np.arange(size)
    best, least = factor.copy(), np.inf
    for _ in range(80):
        ahead, behind = padded[lags + lags[:, None]], padded[lags - lags[:, None]]
        miss = autocov - ahead @ factor
        error = np.abs(miss).max()
        if error < least:
            best, least = factor.copy(), error
        if error <= 4e-16 * autocov[0]:
            break
        *_, step, singular = linalg.lapack.dgesv(ahead + behind, miss)
        if singular:
            break
        factor += step
    return best


def pure_shock(cov: np.ndarray) -> np.ndarray:
    """Return the invertible b for which an observer-form block has the same spectrum with noise ``b b'`` as `cov`.

    The block's output, filtered by its AR polynomial, is a moving average whose autocovariances are the sums of
    the diagonals of `cov`.
    """
    first = cov[0] / np.sqrt(cov[0, 0])
    if np.abs(cov - np.outer(first, first)).max() > 1e-14 * cov.max():
        return spectral_factor(np.array([cov.trace(lag) for lag in range(len(cov))]))
    roots = zeros(first[1:] / first[0])
    growth = np.maximum(np.abs(roots), 1.0).prod()
    return first if growth == 1 else first[0] * growth * np.append(1.0, from_roots(reflect(roots)))


def full_rank_noise(shock: np.ndarray) -> np.ndarray:
    """Return a covariance with the spectrum of ``shock shock'``, of full rank unless a zero is on the unit circle."""
    size = len(shock)
    cycles = np.append(np.linspace(0, 0.5, 16 * size), np.angle(np.roots(shock)) / (2 * np.pi))
    white = _WHITE_SHARE * squared_gain(shock, cycles).min()
    autocov = np.correlate(shock, shock, "full")[size - 1 :]
    autocov[0] -= white
    rest = spectral_factor(autocov)
    return np.outer(rest, rest) + white / size * np.eye(size)
