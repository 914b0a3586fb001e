"""The frequencies that a filter has left, to which a fit and all its measures are then restricted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.analysis.frequencies import Ends, FrequencyRange, check_frequencies, frequency_unit

# Frequencies that differ by less than this share of the sampling rate are the same.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Passband(FrequencyRange):
    """Disjoint `bands` as rising ``(low, high)``, in the units of the sampling rate `fs`."""

    bands: tuple[Ends, ...]

    @classmethod
    def read(cls, given: Any, fs: float) -> "Passband":
        """Check the user's ``(low, high)`` or list of them. None, as in MNE, is the end of the range."""
        form = f'passband must be (low, high), a list of such pairs or "auto", not {given!r}'
        try:
            pairs = np.array(given, dtype=object, ndmin=2).tolist()
            edges = np.array([(low or 0, fs / 2 if high is None else high) for low, high in pairs], dtype=float)
        except (TypeError, ValueError):
            raise ValueError(form) from None
        if edges.ndim != 2 or not np.isfinite(edges).all():
            raise ValueError(form)
        if edges.min() < 0 or edges.max() > fs * (0.5 + _ROUNDING):
            hint = ". For a band in Hz, give the sampling rate as fs" * (fs == 1)
            raise ValueError(f"passband must lie between 0 and fs / 2 = {fs / 2:g}, not {given!r}{hint}")
        if not (edges[:, 0] < edges[:, 1]).all():
            raise ValueError(f"each band of passband must have low < high, not {given!r}")
        whole = cls(fs, ((0.0, fs / 2),))
        return whole.without(whole.without(edges.tolist()).bands)

    def at_rate(self, fs: float) -> "Passband":
        """Return the same frequencies in the units of another sampling rate."""
        check_frequencies(None, fs)
        return Passband(fs, tuple((low * (fs / self.fs), high * (fs / self.fs)) for low, high in self.bands))

    def without(self, gaps: Iterable[Ends]) -> "Passband":
        """Return what is left when the `gaps` are taken out."""
        bands = list(self.bands)
        for start, stop in gaps:
            parts = (part for low, high in bands for part in ((low, min(high, start)), (max(low, stop), high)))
            bands = [(float(low), float(high)) for low, high in parts if low < high]
        return Passband(self.fs, tuple(bands))

    @property
    def share(self) -> float:
        """The part of all frequencies that the bands hold."""
        return sum(high - low for low, high in self.bands) / (self.fs / 2)

    def holds(self, frequencies: ArrayLike) -> np.ndarray:
        """Return which of the `frequencies` lie in a band."""
        (low, high), at = np.reshape(self.bands, (-1, 2)).T, np.asarray(frequencies)[..., None]
        return ((low - _ROUNDING * self.fs <= at) & (at <= high + _ROUNDING * self.fs)).any(axis=-1)

    def cells(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Cut the bands into cells of at most `width` cycles. Return their midpoints in cycles, and their shares."""
        counts = [max(int(np.ceil((high - low) / self.fs / width - _ROUNDING)), 1) for low, high in self.bands]
        edges = [np.linspace(*band, count + 1) / self.fs for band, count in zip(self.bands, counts, strict=True)]
        widths = np.concatenate([[], *map(np.diff, edges)])
        return np.concatenate([[], *(own[1:] for own in edges)]) - widths / 2, 2 * widths

    @property
    def ends(self) -> Ends:
        """The lowest and the highest frequency."""
        return self.bands[0][0], self.bands[-1][1]

    def _refusal(self, asked: str) -> ValueError:
        return ValueError(f"the fit describes only its passband, {self}, and says nothing of {asked}")

    def grid(self, frequencies: ArrayLike | None) -> np.ndarray:
        """Return the user's `frequencies`, which must lie in the bands, or else an even grid in each band."""
        if frequencies is None:
            return np.concatenate([self.band_grid(*band) for band in self.bands])
        grid = super().grid(frequencies)
        if not (inside := self.holds(grid)).all():
            raise self._refusal(f"{grid[~inside][0]:g} {frequency_unit(self.fs)}")
        return grid

    def check_described(self, low: float | None, high: float | None) -> None:
        """Refuse a band that lies in a gap or reaches beyond the ends. None is the end of the range."""
        (first, last), slack = self.ends, _ROUNDING * self.fs
        low, high = first if low is None else low, last if high is None else high
        is_met = any(start <= high and low <= stop for start, stop in self.bands)
        if not is_met or max(low, 0) < first - slack or min(high, self.fs / 2) > last + slack:
            raise self._refusal(f"{'part of ' * is_met}{low:g} to {high:g} {frequency_unit(self.fs)}")

    def band_grid(self, low: float, high: float) -> np.ndarray:
        """Return the rising frequencies over which the user's band is averaged. Gaps within it are left out."""
        super().band_grid(low, high)
        self.check_described(low, high)
        parts = [(max(low, start), min(high, stop)) for start, stop in self.bands if start <= high and low <= stop]
        return np.concatenate([FrequencyRange(self.fs).band_grid(*part) for part in parts])

    def band_numbers(self, grid: np.ndarray) -> np.ndarray:
        """Return the number of the band in which each frequency lies."""
        return np.searchsorted([low - _ROUNDING * self.fs for low, _ in self.bands], grid)

    def weights(self, grid: np.ndarray) -> np.ndarray:
        """Return the weights of the mean over a rising `grid`, by the trapezoid rule within each band."""
        steps = np.diff(grid) * (np.diff(self.band_numbers(grid)) == 0)
        weights = np.r_[steps, 0] + np.r_[0, steps] if steps.any() else np.ones(len(grid))
        return weights / weights.sum()

    def __str__(self) -> str:
        return f"{' and '.join(f'{low:.4g} to {high:.4g}' for low, high in self.bands)} {frequency_unit(self.fs)}"


def advise_one_band(spans: Sequence[FrequencyRange]) -> str:
    """Return how to fit the same frequencies in fits that describe these `spans`, or nothing if they already do."""
    whole = Passband(spans[0].fs, ((0.0, spans[0].fs / 2),))
    own = [one if isinstance(one, Passband) else whole for one in spans]
    if len(set(map(str, own))) == 1:
        return ""
    shared = whole.without(gap for one in own for gap in whole.without(one.bands).bands).bands
    if not shared:
        return "They have no frequency in common"
    return f"Fit each with passband=[{', '.join(f'({low:g}, {high:g})' for low, high in shared)}], which all have"
