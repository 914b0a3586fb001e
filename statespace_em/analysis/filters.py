"""What filters and the mains have done to a recording, as its spectrum shows it.

Levels are in decibels, averaged over the channels, since a filter acts on all alike. Frequencies are in cycles per row.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from statespace_em.engine import Dataset

# Welch's segments have between so many rows. The data must fill the first count of them, and the second suffices.
_SHORTEST, _LONGEST, _FEWEST_SEGMENTS, _MOST_SEGMENTS = 64, 1024, 6, 32
# A stop band lies this far below where the spectrum was heading.
_STOP = 25.0
# Close resonances fall as far. But an autoregression with so many lags follows them within this, and no stop band.
_LAGS, _FOLLOWED = 6, 10.0
# Two resonances fall by this much in an octave. A steeper fall is not followed as a trend.
_STEEPEST = 24.0
# A pass band is level within this.
_RIPPLE = 4.0
# The stop band of a high-pass below this many Hz is too narrow to resolve. It shows as such a fall towards 0 Hz, where
# the spectrum of a recording otherwise rises.
_SLOW, _SLOW_FALL = 2.0, 12.0
_MAINS = (50.0, 60.0)
# A line stands this far above its surroundings in some channel, as only a root beyond 0.98 would. At the frequency of
# the mains, a decibel more than so many standard errors is enough on average, or in one channel so much more again.
_LINE, _MAINS_ERRORS, _MAINS_IN_ONE = 15.0, 3.0, 3.0
# The bins over which the window spreads a line, to either side; and the level at which its skirts have ended.
_LOBE, _SKIRT = 3, 2.0


class Filters(NamedTuple):
    """The edges of the pass band, or None where there is no filter; and the two ends of each line or notch.

    A spectrum may bend down at `high` of its own accord, after a rhythm. The stop band itself begins at `stop`.
    """

    low: float | None = None
    high: float | None = None
    lines: tuple[tuple[float, float], ...] = ()
    stop: float | None = None


def _levels(data: Dataset) -> tuple[np.ndarray, float] | None:
    """Return each channel's spectrum by Welch's method and its standard error, unless the segments are too few."""
    lengths, size = data.runs[:, 1], _LONGEST
    while size >= _SHORTEST and (lengths // size).sum() < max(_FEWEST_SEGMENTS, lengths.sum() / size / 3):
        size //= 2
    if size < _SHORTEST:
        return None
    firsts = np.concatenate([np.arange(first, first + length - size + 1, size // 2) for first, length in data.runs])
    firsts, power = firsts[:: -(-len(firsts) // _MOST_SEGMENTS)], np.zeros((size // 2 + 1, data.y.shape[1]))
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size)[:, None] ** 2
    for first in firsts:
        power += np.abs(fft.rfft(window * data.centred(first, first + size), axis=0)) ** 2
    return 10 * np.log10(power + 1e-30 * power.max(axis=0) + 1e-300), 10 / np.log(10) / np.sqrt(len(firsts))


def _knee(level: np.ndarray, first: int, last: int) -> int:
    """Return the bin between `first` and `last` from which a straight `level` bends down most like a parabola."""
    bins = np.arange(first, last + 1)
    bends = np.maximum(bins[:, None] - bins[:-1], 0.0) ** 2
    line = np.linalg.qr(np.vander(bins - bins.mean(), 2))[0]
    bends -= line @ (line.T @ bends)
    return int(bins[np.argmin(level[bins] @ bends / (np.linalg.norm(bends, axis=0) + 1e-9))])


def _low_pass(level: np.ndarray) -> tuple[int, int] | tuple[None, None]:
    """Return the bin where the `level` leaves the trend of the octave below, and that from which it is far under it."""
    top, logs = len(level) - 1, np.log(np.arange(len(level)).clip(1))
    if np.ptp(level) < _STOP:
        return None, None
    for edge in np.unique(np.geomspace(4 * _LOBE, 0.9 * top, 60).astype(int)):
        octave, beyond = slice(edge // 2, edge + 1), min(3 * edge // 2, int(0.97 * top))
        centred = logs - logs[octave].mean()
        slope = np.clip(
            centred[octave] @ level[octave] / (centred[octave] @ centred[octave]), -_STEEPEST / np.log(2), 0
        )
        # Far beyond the edge a stop band is flat, so the trend is followed no further.
        fall = np.median(level[octave]) + slope * np.minimum(centred, centred[beyond]) - level
        if fall[beyond:].min() > _STOP:
            deep = edge + int(np.argmax(fall[edge:] > _STOP))
            before = level[deep // 2 : deep]
            # The knee can fall on the rising flank of a rhythm, but a filter's edge lies beyond the peak.
            knee = _knee(level, deep // 2 + int(np.argmax(before > before.max() - _RIPPLE)), deep)
            return max(knee, deep // 2 + int(before.argmax())), deep
    return None, None


def _high_pass(level: np.ndarray, fs: float | None) -> int | None:
    """Return the first bin after the `level` has risen from a stop band at zero."""
    edges = np.geomspace(2, len(level) // 2, 40).astype(int) if level.max() - level[:2].max() > _STOP else ()
    for edge in np.unique(edges):
        if (height := np.median(level[edge : 2 * edge + 1])) - level[: edge // 2 + 1].max() > _STOP:
            return int(np.argmax(level >= max(height, level[: 2 * edge + 1].max() - _RIPPLE)))
    if fs is None or fs < min(_MAINS):
        return None
    last = int(_SLOW / fs * 2 * (len(level) - 1))
    peak = level[: 2 * last + 1].max()
    edge = int(np.argmax(level > peak - _RIPPLE)) + 1
    return edge if edge <= last and peak - level[0] > _SLOW_FALL else None


def _is_autoregressive(levels: np.ndarray) -> bool:
    """Return whether short autoregressions of the channels whiten their `levels`, but for narrow peaks and troughs."""
    size, left = 2 * (len(levels) - 1), levels.mean(axis=1)
    for autocov in fft.irfft(10 ** ((levels - levels.max(axis=0)) / 10), axis=0)[: _LAGS + 1].T:
        coefs = np.linalg.lstsq(linalg.toeplitz(autocov[:-1]), autocov[1:], rcond=None)[0]
        left = left + 20 * np.log10(np.abs(fft.rfft(np.r_[1, -coefs], size)) + 1e-300) / levels.shape[1]
    return bool(np.ptp(ndimage.median_filter(left, 2 * (size // 32) + 1, mode="mirror")) < _FOLLOWED)


def _lines(levels: np.ndarray, error: float, fs: float | None, mains: float | None) -> list[tuple[int, int]]:
    """Return the first and last bin of each line, and of each notch at the mains or its harmonics."""
    top = len(levels) - 1
    near = np.abs(np.arange(-2 * _LOBE, top + 2 * _LOBE + 1))
    padded = levels[np.minimum(near, 2 * top - near)]
    means = ndimage.uniform_filter1d(padded, _LOBE, axis=0)
    # Measured against both sides, the edge of a filter is no line.
    before, after = (means[2 * _LOBE + shift :][: top + 1] for shift in (-_LOBE - 1, _LOBE + 1))
    peaks, dips = levels - np.maximum(before, after), np.minimum(before, after) - levels
    found = (peaks.max(axis=1) > _LINE) & (top >= 2 * _SHORTEST)
    if fs is not None:
        hertz, width = np.arange(top + 1) * fs / (2 * top), max(0.5, fs / (2 * top))
        bases = np.array([mains] if mains else _MAINS)[:, None]
        is_mains = (np.abs(hertz - bases * np.round(hertz / bases).clip(1)) <= width).any(axis=0)
        in_one, in_all = peaks.max(axis=1) - _MAINS_IN_ONE, np.maximum(peaks.mean(1), dips.mean(1) - 2 * error)
        found |= is_mains & (np.maximum(in_one, in_all) > _MAINS_ERRORS * error + 1)
    found[: 2 * _LOBE] = False
    out = []
    for centre in np.flatnonzero(found).tolist():
        level, reach = levels[:, peaks[centre].argmax()], max(top // 8, 2 * _LOBE)
        around = level[max(centre - reach, 0) : centre + reach + 1]
        is_skirt = np.r_[False, ndimage.uniform_filter1d(level, _LOBE) > np.median(around) + _SKIRT, False]
        # On a slope one side stays high, so the nearer end counts.
        half = min(np.argmin(is_skirt[centre + 1 :: -1]), np.argmin(np.r_[is_skirt[centre + 1 : -1], is_skirt[-2::-1]]))
        out.append((centre - int(half), centre + int(half)))
    return out


def find_filters(data: Dataset, fs: float | None = None, mains: float | None = None) -> Filters | None:
    """Return what the spectrum of the complete rows shows, or None if they are too few to tell.

    With the sampling rate `fs`, a slow high-pass counts too, and weaker lines at the `mains`, or else at 50 or 60 Hz.
    """
    if (found := _levels(data)) is None:
        return None
    levels, error = found
    size, level = 2 * (len(levels) - 1), levels.mean(axis=1)
    # A running median leaves an edge where it is, and takes the lines away.
    smooth = ndimage.median_filter(level, 2 * max(size // 128, 1) + 1, mode="mirror")
    low, (high, stop) = _high_pass(np.r_[level[: 4 * _LOBE], smooth[4 * _LOBE :]], fs), _low_pass(smooth)
    # The stop band of a slow high-pass is too narrow for that check.
    if (high or (low or 0) > size // 16) and _is_autoregressive(levels):
        low = high = stop = None
    lines = [line for line in _lines(levels, error, fs, mains) if (low or 0) < line[1] and line[0] < (high or size)]
    ends = tuple((first / size, last / size) for first, last in lines)
    return Filters(low and low / size, high and high / size, ends, stop and stop / size)
