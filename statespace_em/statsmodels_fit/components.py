"""What the data say about a model's components before any fit: a cycle's frequency, and the loadings of factors."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import fft, ndimage

# The peaks that are taken from each form of the periodogram. A seasonal pattern can account for the highest few.
_PEAKS = 3
# Frequencies are spaced this many times more finely than Fourier's, so that one lies well within the likelihood's peak.
_PADDING = 4
# The smoothed periodogram has this many bands, each as wide as the peak of a cycle with a damping of 0.95.
_BANDS = 32
# A periodogram's background is its median over this many Fourier frequencies or bands, of which a peak raises three.
_BACKGROUND = 15
# So many principal components in turn serve as the last factor, before the weights become random.
_COMPONENTS = 2


def regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, a row for each series, and the residuals of series with gaps."""
    coefs = np.array([np.linalg.lstsq(x[~np.isnan(one)], one[~np.isnan(one)])[0] for one in y.T])
    return coefs, y - x @ coefs.T


def _above_background(power: np.ndarray, stride: int) -> np.ndarray:
    background = ndimage.median_filter(power[::stride], _BACKGROUND).repeat(stride)[: len(power)]
    return power / (background + 1e-300)


def peak_frequencies(series: np.ndarray, low: float, high: float) -> list[float]:
    """Return frequencies between `low` and `high` at which the periodogram of a series with gaps has peaks.

    The series is differenced, lest a trend hide them. A sine stands out from the background of the periodogram, a
    damped cycle from that of the smoothed one, and a cycle that dominates the series is simply the highest point.
    """
    seen, size = np.flatnonzero(~np.isnan(series)), fft.next_fast_len(_PADDING * len(series), True)
    changes = np.diff(np.interp(np.arange(len(series)), seen, series[seen]))
    power = np.abs(fft.rfft(changes - changes.mean(), size)) ** 2
    frequencies, band = 2 * np.pi * np.arange(len(power)) / size, max(len(power) // _BANDS, 1)
    smoothed, ranked = ndimage.uniform_filter1d(power, band), []
    for form, width in (
        (_above_background(power, _PADDING), _PADDING),
        (_above_background(smoothed, band), band),
        (power, _PADDING),
    ):
        is_peak = (form == ndimage.maximum_filter1d(form, 3 * width)) & (low < frequencies) & (frequencies < high)
        ranked.append(np.flatnonzero(is_peak)[np.argsort(-form[is_peak])[:_PEAKS]].tolist())
    peaks = [own[rank] for rank in range(_PEAKS) for own in ranked if rank < len(own)]
    return [frequencies[peak] for i, peak in enumerate(peaks) if all(abs(peak - other) > 1 for other in peaks[:i])]


def factor_loadings(
    series: np.ndarray, loads: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield without end loadings on factors of unit variance, where `loads` allows them, and the variances they leave.

    The factors are principal components of the standardized series, first with equal weights. Then in turn the weights
    are random, or the first factor is one of the series: maxima at which a series has no noise of its own are common.
    """
    sizes = np.sqrt(np.nanmean(series**2, axis=0))
    standardized = np.nan_to_num(series / sizes)
    correlations, order = standardized.T @ standardized / len(series), rng.permutation(np.flatnonzero(loads[:, 0]))
    for number in count(-_COMPONENTS):
        rest, loadings = correlations, np.zeros(loads.shape)
        for j, is_seen in enumerate(loads.T):
            weights = is_seen * (1.0 if number < 0 else rng.exponential(size=len(sizes)))
            if number >= 0 and number % 2 == 0 and j == 0:
                weights = 1.0 * (np.arange(len(sizes)) == order[number // 2 % len(order)])
            later = min(number + _COMPONENTS, is_seen.sum() - 1) if number < 0 and j == loads.shape[1] - 1 else 0
            direction = weights * np.linalg.eigh(rest * np.outer(weights, weights))[1][:, -1 - later]
            loadings[:, j] = is_seen * (rest @ direction) / np.sqrt(max(direction @ rest @ direction, 1e-12))
            rest = rest - np.outer(loadings[:, j], loadings[:, j])
        yield sizes[:, None] * loadings, sizes**2 * np.maximum(rest.diagonal(), 0.02)
