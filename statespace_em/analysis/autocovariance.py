"""What autocovariances, indexed by lag and two channels, say about a series and its noise."""

import numpy as np
from scipy import linalg


def block_matrix(autocov: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the block matrix of the autocovariances at a matrix of lags, which may be negative."""
    # A negative lag counts from the end, where the transposes stand in reverse.
    blocks = np.concatenate([autocov, autocov[:0:-1].swapaxes(1, 2)])[lags]
    return blocks.swapaxes(1, 2).reshape(len(lags) * autocov.shape[1], -1)


def block_toeplitz(autocov: np.ndarray, count: int) -> np.ndarray:
    """Return the covariance of `count` consecutive rows, newest first."""
    return block_matrix(autocov, np.arange(count) - np.arange(count)[:, None])


def spectral_floor(autocov: np.ndarray) -> np.ndarray:
    """Return the least value of each channel's spectrum, estimated by a long autoregression, as a variance."""
    floors = []
    for own in np.diagonal(autocov, axis1=1, axis2=2).T:
        matrix = linalg.toeplitz(own)
        # Autocovariances from data with gaps need not be positive definite.
        jitter = max(-2 * np.linalg.eigvalsh(matrix)[0], 0) + 1e-10 * own[0]
        weights = np.linalg.solve(matrix + jitter * np.eye(len(own)), np.eye(len(own))[0])
        floors.append(weights[0] / np.max(np.abs(np.fft.rfft(weights, 16 * len(own))) ** 2))
    return np.array(floors)


def noise_room(autocov: np.ndarray, floor: np.ndarray, count: int) -> np.ndarray:
    """Return the most noise that `count` autocovariances leave room for, in the proportions of `floor`."""
    root = np.tile(floor, count) ** -0.5
    return floor * np.linalg.eigvalsh(block_toeplitz(autocov, count) * np.outer(root, root))[0]


def definite(autocov: np.ndarray, count: int) -> np.ndarray:
    """Raise the variances until `count` lags are positive definite, which gaps may have spoiled."""
    raised = autocov.copy()
    raised[0] += np.eye(autocov.shape[1]) * (max(-2 * np.linalg.eigvalsh(block_toeplitz(autocov, count))[0], 0) + 1e-10)
    return raised
