"""The frequencies at which measures are evaluated, and the bands over which they are averaged."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.data.arguments import is_number, listing

# 128 equal steps from zero to Nyquist, as in a Fourier transform of 256 rows.
_STEPS = 128
# A narrow band is averaged over at least this many steps.
_FEWEST_STEPS = 8
Ends = tuple[float, float]


def check_frequencies(frequencies: ArrayLike | None, fs: float) -> np.ndarray:
    """Return the user's frequencies as a new vector, or the default grid from zero to Nyquist."""
    if not is_number(fs) or not 0 < fs < np.inf:
        raise ValueError(f"`fs` must be the sampling rate, a positive number; got {fs!r}.")
    nyquist = float(fs) / 2
    if frequencies is None:
        return np.linspace(0, nyquist, _STEPS + 1)
    try:
        given = np.array(frequencies, ndmin=1)
        if given.dtype.kind in "bc":
            raise TypeError
        out = given.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"`frequencies` must be a number or a list of numbers; got {frequencies!r}.") from None
    if out.ndim != 1 or not out.size:
        raise ValueError(f"`frequencies` must be a non-empty vector; got shape {out.shape}.")
    # rPDC loses a degree of freedom exactly at Nyquist, which single precision can miss on either side.
    single = given.dtype == np.float32 or isinstance(fs, np.float32)
    out[np.abs(out - nyquist) <= (3e-7 if single else 1e-12) * nyquist] = nyquist
    outside = ~((out >= 0) & (out <= nyquist))
    if outside.any():
        raise ValueError(
            f"`frequencies` must lie between 0 and the Nyquist frequency fs / 2 = {fs / 2:g}; got "
            f"{out[outside][0]:g}. For frequencies in Hz, pass the sampling rate as `fs`."
        )
    return out


def frequency_unit(fs: float) -> str:
    """Name the unit of frequencies at the sampling rate `fs`."""
    return "cycles per sample" if fs == 1 else "Hz"


@dataclass(frozen=True)
class FrequencyRange:
    """The frequencies that a fit describes, in the units of `fs`. Measures and tests take all theirs from it."""

    fs: float

    def __post_init__(self) -> None:
        check_frequencies(None, self.fs)

    @property
    def ends(self) -> Ends:
        """The lowest and the highest frequency."""
        return 0.0, float(self.fs) / 2

    def grid(self, frequencies: ArrayLike | None) -> np.ndarray:
        """Return the user's `frequencies`, checked, or else the default ones."""
        return check_frequencies(frequencies, self.fs)

    def band_grid(self, low: float, high: float) -> np.ndarray:
        """Check the user's band, and return the rising frequencies over which it is averaged."""
        nyquist = float(self.fs) / 2
        if not 0 <= low <= high <= nyquist:
            raise ValueError(
                f"band must be (low, high) between 0 and the Nyquist frequency fs / 2 = {nyquist:g}, not "
                f"({low:g}, {high:g}). For a band in Hz, pass the sampling rate as fs"
            )
        return np.unique(np.linspace(low, high, max(round((high - low) / (nyquist / _STEPS)), _FEWEST_STEPS) + 1))

    def check_described(self, low: float | None, high: float | None) -> None:
        """Refuse a band that reaches into frequencies of which the fit says nothing. None is the end of its range."""

    def band_numbers(self, grid: np.ndarray) -> np.ndarray:
        """Return a number for each frequency, which two of them share unless a gap lies between."""
        return np.zeros(len(grid), int)

    def weights(self, grid: np.ndarray) -> np.ndarray:
        """Return the weights of the mean over a rising `grid`, by the trapezoid rule."""
        steps = np.diff(grid)
        return (np.r_[steps, 0] + np.r_[0, steps]) / (2 * steps.sum()) if steps.any() else np.ones(1)


def weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum ``[..., frequency, target, source]`` over frequency. The rows of a matrix of `weights` give a band axis."""
    *stack, count, n, _ = values.shape
    return (weights @ values.reshape(*stack, count, n * n)).reshape(*stack, *weights.shape[:-1], n, n)


def describe_band(ends: Ends, fs: float) -> str:
    """Return a band in words."""
    return f"{ends[0]:.4g} to {ends[1]:.4g} {frequency_unit(fs)}"


@dataclass(frozen=True)
class FrequencyChoice:
    """What a test judges: each of `frequencies`, or else their mean with `weights` in one `band` or in several."""

    span: FrequencyRange
    frequencies: np.ndarray
    band: Ends | dict[Hashable, Ends] | None = None
    weights: np.ndarray | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return what is judged of ``values[..., frequency, target, source]``."""
        return values if self.weights is None else weighted(self.weights, values)

    @property
    def axis(self) -> pd.Index | None:
        """The labels of the axis that then stands before target and source. One band has none."""
        if isinstance(self.band, dict):
            return pd.Index(list(self.band), name="band", tupleize_cols=False)
        return pd.Index(self.frequencies, name="frequency") if self.band is None else None

    @property
    def size(self) -> int:
        """The number of values that are judged for each link."""
        return 1 if self.axis is None else len(self.axis)

    def __str__(self) -> str:
        if isinstance(self.band, dict):
            return f"in the bands {listing(list(self.band))}"
        grid, fs = self.frequencies, self.span.fs
        if self.band is not None:
            return describe_band(self.band, fs)
        if len(grid) == 1:
            return f"{grid[0]:.4g} {frequency_unit(fs)}"
        return f"{len(grid)} frequencies from {describe_band((grid.min(), grid.max()), fs)}"


def _as_ends(band: Any) -> Ends | None:
    ends = list(band) if np.iterable(band) and not isinstance(band, Mapping) else []
    return (float(ends[0]), float(ends[1])) if len(ends) == 2 and all(map(is_number, ends)) else None


def choose_frequencies(span: FrequencyRange, band: Any, frequencies: ArrayLike | None) -> FrequencyChoice:
    """Read the arguments `band` and `frequencies` of a test. With neither, each default frequency is judged."""
    if band is None:
        return FrequencyChoice(span, span.grid(frequencies))
    if frequencies is not None:
        raise ValueError("give either band, for an average, or frequencies, for a value at each")
    if ends := _as_ends(band):
        return FrequencyChoice(span, grid := span.band_grid(*ends), ends, span.weights(grid))
    given = list(band.values() if isinstance(band, Mapping) else band) if np.iterable(band) else []
    every = [ends for one in given if (ends := _as_ends(one))]
    if not every or len(every) < len(given):
        raise ValueError(f"band must be (low, high), a list of such, or a dict of them by name; got {band!r}")
    names = list(band) if isinstance(band, Mapping) else [f"{low:g}-{high:g}" for low, high in every]
    if len(set(names)) < len(names):
        raise ValueError(f"band lists the same band twice: {band!r}")
    grids = [span.band_grid(*ends) for ends in every]
    union = np.unique(np.concatenate(grids))
    weights = np.zeros((len(grids), len(union)))
    for row, grid in zip(weights, grids, strict=True):
        row[np.searchsorted(union, grid)] = span.weights(grid)
    return FrequencyChoice(span, union, dict(zip(names, every, strict=True)), weights)
