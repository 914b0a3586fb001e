"""Frequency-domain measures of a VAR, from arrays.

`coefs` has shape (..., lag, target, source) and `cycles` holds frequencies in cycles per sample. Results have
shape (..., frequency, target, source). `sigma_u` is one matrix, or has the leading axes of `coefs`.
"""

import numpy as np

# A variance below this share of the link's largest belongs to a coefficient that was held fixed.
_RANK_TOLERANCE = 1e-13


def lag_polynomial(coefs: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Evaluate I - sum_l coefs[l] exp(-2 pi i f l), the inverse of the transfer matrix."""
    *batch, order, n, _ = coefs.shape
    phases = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, order + 1)))
    return np.eye(n) - (phases @ coefs.reshape(*batch, order, n * n)).reshape(*batch, len(cycles), n, n)


def _transfer(coefs: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(lag_polynomial(coefs, cycles))
    except np.linalg.LinAlgError:
        raise ValueError(
            "The VAR has a unit root at one of the frequencies, where its spectrum is infinite. Leave that "
            "frequency out of `frequencies`, or difference the data."
        ) from None


def spectral_matrix(coefs: np.ndarray, sigma_u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Compute H sigma_u H*, the two-sided spectral density per cycle per sample."""
    transfer = _transfer(coefs, cycles)
    density = transfer @ sigma_u[..., None, :, :] @ transfer.conj().mT
    return (density + density.conj().mT) / 2


def power(density: np.ndarray) -> np.ndarray:
    """Take the real diagonal of spectral matrices."""
    return np.diagonal(density, axis1=-2, axis2=-1).real


def _power_products(density: np.ndarray) -> np.ndarray:
    own = power(density)
    if not np.all(own > 0):
        raise ValueError(
            f"Coherence is undefined: the channel at position {np.argwhere(~(own > 0))[0, -1]} has no power. "
            "Its driving variance is zero and nothing feeds it; drop it from the model."
        )
    return own[..., :, None] * own[..., None, :]


def coherence(density: np.ndarray) -> np.ndarray:
    """Compute the magnitude-squared coherence from spectral matrices."""
    return np.minimum(np.abs(density) ** 2 / _power_products(density), 1)


def imaginary_coherence(density: np.ndarray) -> np.ndarray:
    """Compute the imaginary part of coherency from spectral matrices (Nolte et al. 2004)."""
    return np.clip(density.imag / np.sqrt(_power_products(density)), -1, 1)


def pdc(coefs: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Compute partial directed coherence, whose squares sum to one over the targets of each source."""
    size = np.abs(lag_polynomial(coefs, cycles))
    outflow = np.linalg.norm(size, axis=-2, keepdims=True)
    if not np.all(outflow > 0):
        raise ValueError(
            "PDC is undefined at a frequency where a channel has a unit root and drives no other. Leave that "
            "frequency out of `frequencies`."
        )
    return size / outflow


def _shock_sizes(sigma_u: np.ndarray, measure: str) -> np.ndarray:
    if not ((variances := power(sigma_u)) > 0).all():
        raise ValueError(
            f"{measure} is undefined: the channel at position {variances.argmin() % variances.shape[-1]} has no "
            'driving noise. Fit with prior="weak", or a lower order.'
        )
    return np.sqrt(variances)[..., None, :]


def is_singular(sigma_u: np.ndarray) -> bool:
    """Return whether the shocks to some channels determine those to another."""
    scale = np.sqrt(np.maximum(power(sigma_u), 1e-300))[..., None, :]
    return bool(np.linalg.eigvalsh(sigma_u / (scale * scale.mT)).min() < 1e-10)


def gpdc(coefs: np.ndarray, sigma_u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Compute PDC with each channel in units of its driving noise (Baccala et al. 2007)."""
    scale = _shock_sizes(sigma_u, "gPDC")[..., None, :, :]
    return pdc(coefs * scale / scale.mT, cycles)


def dtf(coefs: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Compute the directed transfer function, whose squares sum to one over the sources of each target."""
    size = np.abs(_transfer(coefs, cycles))
    return size / np.linalg.norm(size, axis=-1, keepdims=True)


def partial_coherence(coefs: np.ndarray, sigma_u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Compute the magnitude-squared coherence of each pair given the other channels, from the inverse spectrum."""
    scale = _shock_sizes(sigma_u, "Partial coherence")
    if is_singular(sigma_u):
        raise ValueError(
            "Partial coherence is undefined: the driving covariance is singular, so some channels' signals determine "
            'another\'s. Fit with prior="weak", or a lower order.'
        )
    values, vectors = np.linalg.eigh(sigma_u / (scale * scale.mT))
    whitened = ((vectors / np.sqrt(values)[..., None, :]).mT / scale)[..., None, :, :] @ lag_polynomial(coefs, cycles)
    return coherence(whitened.conj().mT @ whitened)


def _contrasts(order: int, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the cosine and sine of the lags; the second is zero where they span a line."""
    angles = 2 * np.pi * np.outer(cycles, np.arange(1, order + 1))
    planar = (order > 1) & (np.abs(np.sin(angles[:, :1])) > 1e-12)
    if order == 1:
        return np.ones_like(angles), np.zeros_like(angles)
    first, second = np.cos(angles), np.sin(angles)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second -= first * np.sum(first * second, axis=1, keepdims=True)
    length = np.linalg.norm(second, axis=1, keepdims=True)
    return first, np.divide(second, length, out=np.zeros_like(second), where=planar)


def rpdc_statistic(coefs: np.ndarray, link_cov: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute Wald statistics for "this link's Fourier transform is zero", and their degrees of freedom.

    `link_cov[..., target, source, lag, lag]` is the covariance of the estimates within each link. There are
    two degrees of freedom, but one at order 1, zero frequency and Nyquist, and fewer where coefficients are
    fixed. The statistic is infinite where fixed coefficients alone rule out zero.
    """
    *batch, order, n, _ = coefs.shape
    shape = (*batch, len(cycles), n, n)
    first, second = _contrasts(order, cycles)
    flat = coefs.reshape(*batch, order, n * n)
    flat_cov = link_cov.reshape(*batch, n * n, order * order).mT

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[:, :, None] * b[:, None, :]).reshape(len(cycles), -1) @ flat_cov

    # Whiten the pair by a Cholesky factorisation that takes the larger variance first.
    x, y = first @ flat, second @ flat
    var_x, var_y, shared = covariance(first, first), covariance(second, second), covariance(first, second)
    swap = var_y > var_x
    x, y = np.where(swap, y, x), np.where(swap, x, y)
    var_x, var_y = np.maximum(var_x, var_y), np.minimum(var_x, var_y)
    floor = _RANK_TOLERANCE * np.abs(flat_cov).max(axis=-2, keepdims=True)
    slope = np.divide(shared, var_x, out=np.zeros_like(x), where=var_x > floor)
    # Nearly collinear lags also leave a variance below the floor, so only a value far beyond its root rules out zero.
    rounding = np.maximum(1e-7 * np.abs(flat).max(axis=-2, keepdims=True), 30 * np.sqrt(floor))
    statistic, df = np.zeros_like(x), np.zeros(x.shape, dtype=np.int8)
    for value, variance in ((x, var_x), (y - slope * x, var_y - slope * shared)):
        free = variance > floor
        statistic += np.divide(value**2, variance, out=np.where(abs(value) > rounding, np.inf, 0), where=free)
        df += free
    return statistic.reshape(shape), df.reshape(shape)
