"""Lagged products of stacked panels, by blockwise FFT."""

from collections.abc import Callable

import numpy as np
from scipy import fft

# Cells read at a time, which bounds the memory whatever the length of the data.
_BLOCK_CELLS = 1 << 18


def lagged_products(read: Callable[[int, int], np.ndarray], runs: np.ndarray, width: int, n_lags: int) -> np.ndarray:
    """Sum ``s[t] s[t+j]'`` within runs of rows for j = 0, ..., `n_lags` - 1.

    Parameters
    ----------
    read : callable
        ``read(start, stop)`` returns those stacked rows of s, which has `width` columns.
    runs : ndarray
        The first row and the length of each run, as two columns.
    width, n_lags : int
        Numbers of columns and of lags.
    """
    size = fft.next_fast_len(min(4 * n_lags, int(runs[:, 1].max()) + n_lags), real=True)
    step = size - n_lags
    segments = [(first, start + length) for start, length in runs for first in range(start, start + length, step)]
    spectrum = np.zeros((size // 2 + 1, width, width), dtype=complex)
    at_once = max(_BLOCK_CELLS // (size * width), 1)
    for i in range(0, len(segments), at_once):
        blocks = np.zeros((len(segments[i : i + at_once]), width, size))
        for block, (first, stop) in zip(blocks, segments[i : i + at_once], strict=True):
            values = read(first, min(first + size, stop))
            block[:, : len(values)] = values.T
        later = fft.rfft(blocks).transpose(2, 0, 1)
        earlier = fft.rfft(blocks[:, :, :step], size).transpose(2, 1, 0)
        spectrum += np.ascontiguousarray(earlier.conj()) @ np.ascontiguousarray(later)
    return np.ascontiguousarray(fft.irfft(spectrum, size, axis=0)[:n_lags])


def observed_products(
    read: Callable[[int, int], np.ndarray], runs: np.ndarray, width: int, n_lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `lagged_products` over the pairs of cells that are not NaN, and the numbers of those pairs."""
    sums = lagged_products(lambda a, b: np.nan_to_num(read(a, b)), runs, width, n_lags)
    return sums, lagged_products(lambda a, b: ~np.isnan(read(a, b)), runs, width, n_lags).round()


def regress_on_inputs(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Least-squares coefficients, channels by inputs, of each channel's observed cells on the inputs."""
    n, k = y.shape[1], u.shape[1]
    coef = np.zeros((n, k))
    step = max(_BLOCK_CELLS // (n + k * k), 1)
    # The second pass regresses the residuals, which restores the digits that the normal equations lose.
    for _ in range(2 if k else 0):
        gram, cross = np.zeros((n, k * k)), np.zeros((n, k))
        for start in range(0, len(y), step):
            inputs = np.ascontiguousarray(u[start : start + step])
            residual = y[start : start + step] - inputs @ coef.T
            seen = ~np.isnan(residual)
            gram += seen.T @ (inputs[:, :, None] * inputs[:, None, :]).reshape(-1, k * k)
            cross += np.where(seen, residual, 0.0).T @ inputs
        scale = np.sqrt(gram[:, :: k + 1])
        scale[scale == 0] = 1.0
        balanced = gram.reshape(n, k, k) / scale[:, :, None] / scale[:, None, :]
        coef += (np.linalg.pinv(balanced, hermitian=True) @ (cross / scale)[:, :, None])[:, :, 0] / scale
    return coef
