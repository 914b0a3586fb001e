"""Labelled frequency-domain results."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.stats.multitest import multipletests

from statespace_em.analysis import geweke, spectra
from statespace_em.analysis.dynamics import largest_root
from statespace_em.data.adapters import import_xarray
from statespace_em.data.arguments import check_level, is_number
from statespace_em.plotting import grids
from statespace_em.plotting.canvas import Figure

CORRECTIONS = ("bonferroni", "holm", "fdr_bh", "fdr_by")
# 128 equal steps from zero to Nyquist, as in a Fourier transform of 256 rows.
_DEFAULT_FREQUENCIES = 129
UNDIRECTED = {"spectrum": "|cross-spectrum|", "coherence": "coherence", "partial_coherence": "partial coherence"}
LABELS = UNDIRECTED | {"pdc": "PDC", "gpdc": "gPDC", "dtf": "DTF", "rpdc": "rPDC", "spectral_granger": "Granger"}
# Time-resolved measures are computed this many values at a time, which bounds their temporary arrays.
_CHUNK = 2**16


def check_frequencies(frequencies: ArrayLike | None, fs: float) -> np.ndarray:
    """Return the user's frequencies as a new vector, or the default grid from zero to Nyquist."""
    if not is_number(fs) or not 0 < fs < np.inf:
        raise ValueError(f"`fs` must be the sampling rate, a positive number; got {fs!r}.")
    nyquist = float(fs) / 2
    if frequencies is None:
        return np.linspace(0, nyquist, _DEFAULT_FREQUENCIES)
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


def _axes(names: Sequence[Hashable], frequencies: np.ndarray | None) -> dict[str, pd.Index]:
    links = dict.fromkeys(("target", "source"), pd.Index(names, tupleize_cols=False))
    return links if frequencies is None else {"frequency": pd.Index(frequencies)} | links


def long_frame(
    columns: dict[str, np.ndarray], names: Sequence[Hashable], frequencies: np.ndarray | None, times: pd.Index | None
) -> pd.DataFrame:
    """Return a table of arrays whose axes are any time, any frequency, target and source."""
    axes, shape = _axes(names, frequencies), next(iter(columns.values())).shape
    positions = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    labels, titles = [axis[at] for axis, at in zip(axes.values(), positions[-len(axes) :], strict=True)], list(axes)
    if times is not None:
        labels = [times.get_level_values(i)[positions[0]] for i in range(times.nlevels)] + labels
        titles = [*times.names[:-1], times.names[-1] or "time", *titles]
    index = pd.MultiIndex.from_arrays(labels, names=titles)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def as_xarray(
    columns: dict[str, np.ndarray],
    names: Sequence[Hashable],
    frequencies: np.ndarray | None,
    times: pd.Index | None,
    fs: float,
) -> Any:
    """Return the arrays of `long_frame` as an ``xarray.Dataset``."""
    xarray = import_xarray()
    axes = ({} if times is None else {"time": times.to_flat_index().rename("time")}) | _axes(names, frequencies)
    return xarray.Dataset(
        {name: xarray.DataArray(values.copy(), axes, list(axes), attrs={"fs": fs}) for name, values in columns.items()}
    )


@dataclass(frozen=True)
class Process:
    """A fitted VAR, or one for each of `times` along the first axis of `coefs`, `link_cov` and maybe `sigma_u`."""

    coefs: np.ndarray
    sigma_u: np.ndarray
    obs_cov: np.ndarray
    names: Sequence[Hashable]
    times: pd.Index | None = None
    link_cov: np.ndarray | None = None

    def evaluate(self, measure: Callable[[slice], Any], n_frequencies: int, *dtypes: type) -> list[np.ndarray]:
        """Gather the arrays that `measure` returns for slices of the times."""
        if self.times is None:
            return list(measure(slice(None)))
        n = len(self.names)
        outputs: list[np.ndarray] = [np.empty((len(self.times), n_frequencies, n, n), dtype) for dtype in dtypes]
        step = max(1, _CHUNK // (n_frequencies * n * n))
        for start in range(0, len(self.times), step):
            part = slice(start, start + step)
            for output, values in zip(outputs, measure(part), strict=True):
                output[part] = values
        return outputs


def band_mean(frequencies: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average ``[..., frequency, target, source]`` over rising `frequencies`, by the trapezoid rule."""
    if len(frequencies) == 1:
        return values[..., 0, :, :]
    return np.trapezoid(values, frequencies, axis=-3) / np.ptp(frequencies)


class FrequencyMeasure:
    """A spectrum or a measure of connectivity for every pair of channels. Fitted VAR results create these.

    Attributes
    ----------
    name : str
        Which measure this is.
    frequencies : ndarray
        In the units of `fs`.
    fs : float
        The sampling rate.
    value : ndarray
        Indexed ``[frequency, target, source]``, with time first if the model is time-varying.
    names : list
        The channels, in the order of the target and source axes.
    times : Index or None
        The labels of the time axis, if there is one.
    """

    def __init__(self, name: str, process: Process, frequencies: np.ndarray, fs: float, value: np.ndarray) -> None:
        self.name, self.frequencies, self.fs, self.value = name, frequencies, fs, value
        self.names, self.times = list(process.names), process.times
        self._process = process

    def __repr__(self) -> str:
        axes = ["time"] * (self.times is not None) + ["frequency", "target", "source"]
        sizes = ", ".join(f"{axis}: {size}" for axis, size in zip(axes, self.value.shape, strict=True))
        return f"<{self.name} ({sizes}) of {self.names}>"

    @cached_property
    def stable(self) -> np.ndarray:
        """Whether the VAR is stable, per time if there is a time axis. Only then has it a spectrum."""
        return largest_root(self._process.coefs) < 1

    def _columns(self) -> dict[str, np.ndarray]:
        return {self.name: self.value}

    def to_frame(self) -> pd.DataFrame:
        """Arrange the values in a long table.

        Returns
        -------
        DataFrame
            Indexed by the time labels, if any, and then ``frequency``, ``target`` and ``source``.
        """
        return long_frame(self._columns(), self.names, self.frequencies, self.times)

    def to_xarray(self) -> Any:
        """Return an ``xarray.DataArray`` with the dimensions ``frequency``, ``target``, ``source`` and any ``time``."""
        return as_xarray({self.name: self.value}, self.names, self.frequencies, self.times, self.fs)[self.name]

    def _band(self, low: float | None, high: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct frequencies within a band, and the mean over them."""
        grid, places = np.unique(self.frequencies, return_index=True)
        inside = (grid >= (0 if low is None else low)) & (grid <= (np.inf if high is None else high))
        if not inside.any():
            raise ValueError(
                f"No frequency lies between {low} and {high}: they run from {grid[0]:g} to {grid[-1]:g} "
                f"{frequency_unit(self.fs)}. For a band in Hz, give the measure `fs`."
            )
        return grid[inside], band_mean(grid[inside], self.value[..., places[inside], :, :])

    def band_average(self, low: float | None = None, high: float | None = None) -> pd.DataFrame:
        """Average over a band, by the trapezoid rule on the frequencies that lie in it.

        Parameters
        ----------
        low, high : float, optional
            Its ends, both included, in the units of `fs`; by default those of `frequencies`.

        Returns
        -------
        DataFrame
            Targets down the rows, after any time labels, and sources along the columns.
        """
        mean, channels = self._band(low, high)[1], pd.Index(self.names, tupleize_cols=False)
        index = channels.rename("target")
        if self.times is not None:
            times = self.times.repeat(len(channels))
            levels = [*(times.get_level_values(i) for i in range(times.nlevels)), np.tile(channels, len(self.times))]
            index = pd.MultiIndex.from_arrays(levels, names=[*times.names[:-1], times.names[-1] or "time", "target"])
        return pd.DataFrame(mean.reshape(-1, len(channels)), index, channels.rename("source"))

    def plot_matrix(
        self, low: float | None = None, high: float | None = None, *, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw `band_average` as one matrix, which stays legible with many channels; if it varies, its mean over time.

        Parameters
        ----------
        low, high : float, optional
            The band.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        grid, mean = self._band(low, high)
        label = LABELS[self.name] + " (evidence for a link, not its strength)" * (self.name == "rpdc")
        title = f"{grid[0]:.4g} to {grid[-1]:.4g} {frequency_unit(self.fs)}"
        if self.times is not None:
            mean, title = mean.mean(axis=0), f"{title}, mean over time"
        return grids.matrix(np.abs(mean), self.names, label, title, self.name not in UNDIRECTED, figsize)

    def _power(self) -> np.ndarray:
        if self.name == "spectrum":
            return spectra.power(self.value)
        return spectra.power(frequency_measure("spectrum", self._process, self.frequencies, self.fs).value)

    def _draw(self, threshold: np.ndarray | None, figsize: tuple[float, float] | None) -> Figure:
        grid = grids.Grid(
            values=np.abs(self.value),
            power=self._power(),
            frequencies=self.frequencies,
            names=[str(name) for name in self.names],
            label=LABELS[self.name],
            unit=frequency_unit(self.fs),
            directed=self.name not in UNDIRECTED,
            logarithmic=self.name == "spectrum",
            threshold=threshold,
        )
        return grids.curves(grid, figsize) if self.times is None else grids.maps(grid, self.times, figsize)

    def plot(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Draw a grid with sources in columns, targets in rows and each channel's spectrum on the diagonal.

        Each panel holds a curve over frequency or, for a time-varying model, a time-frequency map.

        Parameters
        ----------
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(None, figsize)


class RenormalizedPDC(FrequencyMeasure):
    """Renormalized partial directed coherence with its tests. Fitted VAR results create these.

    It measures the evidence for a link, not its strength. It has the attributes of `FrequencyMeasure` and those
    below. The diagonal tests a channel's dependence on its own past;
    it is no link, and takes no part in a correction.

    Attributes
    ----------
    nobs : int
        ``nobs * value`` is the Wald statistic.
    df : ndarray
        The statistic's degrees of freedom, shaped like `value`.
    correction : str or None
        The correction applied to `pvalue`, over all links, frequencies and times in this object.
    """

    def __init__(self, process: Process, frequencies: np.ndarray, fs: float, nobs: int, correction: str | None) -> None:
        if correction is not None and correction not in CORRECTIONS:
            raise ValueError(f"`correction` must be None or one of {CORRECTIONS}; got {correction!r}.")
        link_cov = process.link_cov
        assert link_cov is not None
        value, self.df = process.evaluate(
            lambda part: spectra.rpdc_statistic(process.coefs[part], link_cov[part], frequencies / fs),
            len(frequencies),
            float,
            np.int8,
        )
        value /= nobs
        super().__init__("rpdc", process, frequencies, fs, value)
        self.nobs, self.correction = nobs, correction

    def _raw_pvalue(self) -> np.ndarray:
        out = np.exp(-self.nobs / 2 * self.value)
        single = self.df == 1
        out[single] = special.chdtrc(1, self.nobs * self.value[single])
        return out

    def _family(self) -> np.ndarray:
        return (self.df > 0) & ~np.eye(len(self.names), dtype=bool)

    @cached_property
    def pvalue(self) -> np.ndarray:
        """P-values for "no direct influence of source on target at this frequency", shaped like `value`."""
        out = self._raw_pvalue()
        if self.correction is not None and (family := self._family()).any():
            out[family] = multipletests(out[family], method=self.correction)[1]
        return out

    def threshold(self, alpha: float = 0.05) -> np.ndarray:
        """Find the value above which a link is significant.

        Parameters
        ----------
        alpha : float
            The level. With a correction it is the family-wise error rate or the false discovery rate.

        Returns
        -------
        ndarray
            Shaped like `value`.
        """
        check_level(alpha)
        level, family = alpha, self._family()
        if self.correction is not None and family.any():
            # Every correction amounts to one cut in the raw p-values, between those it rejects and the rest.
            raw, rejected = self._raw_pvalue()[family], self.pvalue[family] < alpha
            level = max(alpha / raw.size, raw[rejected].max(initial=0) * (1 + 1e-9))
            level = min(level, raw[~rejected].min(initial=1) * (1 - 1e-9))
        cuts = np.zeros((2, 3))
        cuts[:, 1:] = special.chdtri([1, 2], [[alpha], [level]]) / self.nobs
        return np.where(family, cuts[1][self.df], cuts[0][self.df])

    def _columns(self) -> dict[str, np.ndarray]:
        return {"rpdc": self.value, "df": self.df, "pvalue": self.pvalue}

    def plot(self, alpha: float = 0.05, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Draw a grid with sources in columns, targets in rows and each channel's spectrum on the diagonal.

        Curves come with their threshold. In time-frequency maps, values below it are left grey.

        Parameters
        ----------
        alpha : float
            The level of the threshold.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(self.threshold(alpha), figsize)


def frequency_measure(
    name: str, process: Process, frequencies: np.ndarray, fs: float, observed: bool = False
) -> FrequencyMeasure:
    """Evaluate any measure but rPDC. The spectrum is two-sided, per unit of `fs`, and with the noise if `observed`."""
    if not isinstance(observed, bool | np.bool_):
        raise TypeError(f"`observed` must be True or False; got {observed!r}.")
    cycles = frequencies / fs

    def density(coefs: np.ndarray, sigma_u: np.ndarray) -> np.ndarray:
        return spectra.spectral_matrix(coefs, sigma_u, cycles) + observed * process.obs_cov

    compute = {
        "spectrum": lambda coefs, sigma_u: density(coefs, sigma_u) / fs,
        "coherence": lambda coefs, sigma_u: spectra.coherence(density(coefs, sigma_u)),
        "pdc": lambda coefs, _: spectra.pdc(coefs, cycles),
        "dtf": lambda coefs, _: spectra.dtf(coefs, cycles),
        "gpdc": lambda coefs, sigma_u: spectra.gpdc(coefs, sigma_u, cycles),
        "partial_coherence": lambda coefs, sigma_u: spectra.partial_coherence(coefs, sigma_u, cycles),
        "spectral_granger": lambda coefs, sigma_u: geweke.by_frequency(coefs, sigma_u, cycles),
    }[name]

    def measure(part: slice) -> list[np.ndarray]:
        return [compute(process.coefs[part], process.sigma_u[part] if process.sigma_u.ndim > 2 else process.sigma_u)]

    (value,) = process.evaluate(measure, len(frequencies), complex if name == "spectrum" else float)
    return FrequencyMeasure(name, process, frequencies, fs, value)
