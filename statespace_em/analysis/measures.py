"""Labelled frequency-domain results."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import multipletests

from statespace_em.analysis import geweke, spectra
from statespace_em.analysis.dynamics import largest_root
from statespace_em.analysis.frequencies import FrequencyRange, describe_band, frequency_unit, weighted
from statespace_em.analysis.tables import as_xarray, long_frame
from statespace_em.data.arguments import check_count, check_level, read_channels
from statespace_em.data.positions import Positions, read_positions
from statespace_em.plotting import grids, links
from statespace_em.plotting.canvas import Figure, Size

CORRECTIONS = ("bonferroni", "holm", "fdr_bh", "fdr_by")
UNDIRECTED = {
    "spectrum": "|cross-spectrum|",
    "coherence": "coherence",
    "imaginary_coherence": "imaginary coherence",
    "partial_coherence": "partial coherence",
}
LABELS = UNDIRECTED | {"pdc": "PDC", "gpdc": "gPDC", "dtf": "DTF", "rpdc": "rPDC", "spectral_granger": "Granger"}
SIGNED = ("imaginary_coherence",)
# Time-resolved measures are computed this many values at a time, which bounds their temporary arrays.
_CHUNK = 2**16


@dataclass(frozen=True)
class Process:
    """A fitted VAR, or one for each of `times` along the first axis of `coefs`, `link_cov` and maybe `sigma_u`."""

    coefs: np.ndarray
    sigma_u: np.ndarray
    obs_cov: np.ndarray
    names: Sequence[Hashable]
    times: pd.Index | None = None
    link_cov: np.ndarray | None = None
    positions: Positions = ()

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


def read_panels(names: Sequence[Hashable], target: Any, source: Any) -> tuple[list[int], list[int]]:
    """Return the positions of the targets and of the sources that a grid is to show."""
    channels = pd.Index(names, tupleize_cols=False)
    targets, sources = (
        list(range(len(names))) if given is None else read_channels(channels, given, argument)
        for argument, given in (("target", target), ("source", source))
    )
    if not targets or not sources:
        raise ValueError("target and source must each hold at least one channel")
    return targets, sources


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

    def __init__(
        self, name: str, process: Process, frequencies: np.ndarray, span: FrequencyRange, value: np.ndarray
    ) -> None:
        self.name, self.frequencies, self.fs, self.value = name, frequencies, float(span.fs), value
        self.names, self.times = list(process.names), process.times
        self._process, self._span, self._axis = process, span, pd.Index(frequencies, name="frequency")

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
        return long_frame(self._columns(), self.names, self._axis, self.times)

    def to_xarray(self) -> Any:
        """Return an ``xarray.DataArray`` with the dimensions ``frequency``, ``target``, ``source`` and any ``time``."""
        return as_xarray({self.name: self.value}, self.names, self._axis, self.times, self.fs)[self.name]

    def _band(self, low: float | None, high: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct frequencies within a band, and the mean over them."""
        self._span.check_described(low, high)
        grid, places = np.unique(self.frequencies, return_index=True)
        inside = (grid >= (0 if low is None else low)) & (grid <= (np.inf if high is None else high))
        if not inside.any():
            raise ValueError(
                f"No frequency lies between {low} and {high}: they run from {grid[0]:g} to {grid[-1]:g} "
                f"{frequency_unit(self.fs)}. For a band in Hz, give the measure `fs`."
            )
        return grid[inside], weighted(self._span.weights(grid[inside]), self.value[..., places[inside], :, :])

    def band_average(self, low: float | None = None, high: float | None = None) -> pd.DataFrame:
        """Average over a band, by the trapezoid rule on the frequencies that lie in it.

        Parameters
        ----------
        low, high : float, optional
            Its ends, both included, in the units of `fs`; by default those of `frequencies`. They must not lie
            beyond the ends of a pass band, and its gaps are left out.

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

    def _links(self, low: float | None, high: float | None) -> links.Links:
        grid, mean = self._band(low, high)
        label = LABELS[self.name] + " (evidence for a link, not its strength)" * (self.name == "rpdc")
        title, is_signed = describe_band((grid[0], grid[-1]), self.fs), self.name in SIGNED
        if self.times is not None:
            mean, title = mean.mean(axis=0), f"{title}, mean over time"
        values = mean if is_signed else np.abs(mean)
        return links.Links(values[None], [title], self.names, label, self.name not in UNDIRECTED, is_signed)

    def plot_matrix(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw `band_average` as one matrix, which stays legible with many channels; if it varies, its mean over time.

        Parameters
        ----------
        low, high : float, optional
            The band.
        vmax : float, optional
            The top of the colour scale; by default the largest link.
        ax : Axes, optional
            Where to draw.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return links.matrix(self._links(low, high), None, vmax, ax, figsize)

    def plot_network(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        n_links: int | None = None,
        positions: Any = None,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw the strongest links of `band_average` as arrows on a head or a circle; as lines if they are undirected.

        Parameters
        ----------
        low, high, vmax, ax, figsize
            As in `plot_matrix`.
        n_links : int, optional
            How many to draw; by default as many as there are channels.
        positions : optional
            By default the montage of the EEG that was fitted, and without one a circle. Otherwise ``"circle"``; one of
            MNE's montages, its name, or an object with an ``info``; or coordinates, as a dict by channel or a row for
            each. Three coordinates (to the right, the nose and the top, from the head's centre) are projected onto a
            head, and two are drawn as they are.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found, count = (
            self._links(low, high),
            len(self.names) if n_links is None else check_count("n_links", n_links, 1),
        )
        places = read_positions(positions, self.names, self._process.positions)
        return links.network(found.captioned("the strongest links"), found.strongest(count), places, vmax, ax, figsize)

    def _power(self) -> np.ndarray:
        if self.name == "spectrum":
            return spectra.power(self.value)
        return spectra.power(frequency_measure("spectrum", self._process, self.frequencies, self._span).value)

    def _draw(
        self,
        threshold: np.ndarray | None,
        target: Any,
        source: Any,
        label: str | None,
        vmax: float | None,
        ax: Any,
        figsize: Size,
    ) -> Figure:
        grid = grids.Grid(
            self.value if self.name in SIGNED else np.abs(self.value),
            self.frequencies,
            self.names,
            *read_panels(self.names, target, source),
            label=LABELS[self.name],
            unit=frequency_unit(self.fs),
            directed=self.name not in UNDIRECTED,
            signed=self.name in SIGNED,
            logarithmic=self.name == "spectrum",
            threshold=threshold,
        )
        if self.times is None:
            if vmax is not None:
                raise ValueError("vmax is for the maps of a time-varying model; limit curves with the axes' set_ylim")
            return grids.curves(grid, self._power(), self._span.band_numbers(self.frequencies), label, ax, figsize)
        if label is not None:
            raise ValueError("label is for the curves of a constant model; maps cannot be drawn over each other")
        return grids.maps(grid, self._power(), self.times, vmax, ax, figsize)

    def plot(
        self,
        *,
        target: Any = None,
        source: Any = None,
        label: str | None = None,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw a grid with sources in columns, targets in rows and each channel's spectrum on the diagonal.

        Each panel holds a curve over frequency or, for a time-varying model, a time-frequency map.

        Parameters
        ----------
        target, source : label, position or list of them, optional
            The rows and the columns to draw; by default all.
        label : str, optional
            The curves' name in a legend.
        vmax : float, optional
            The top of the maps' colour scale; by default it follows the links that are drawn.
        ax : Axes or array of them, optional
            One for each panel, row by row. Pass another figure's ``axes`` to draw over its curves.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = task.spectral_granger().plot(label="task")  # doctest: +SKIP
        >>> rest.spectral_granger().plot(label="rest", ax=figure.axes)  # doctest: +SKIP
        """
        return self._draw(None, target, source, label, vmax, ax, figsize)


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
        The correction applied to `pvalue`, over all links, frequencies and times in this object. It counts every
        frequency, even where their tests coincide.

    Notes
    -----
    `value` is ``X' V^-1 X``, where X holds the real and imaginary parts of the Fourier transform of a link's
    coefficients, and V is `nobs` times their covariance under the fit's ``cov_type``. Without noise V tends to Eq. 6 of
    Sommerlade et al. (2012).

    There are two degrees of freedom, but one at order 1, at frequency 0 and at Nyquist. Fixed coefficients take degrees
    of freedom away, as do the collinear lags of an explosive source. A link that is fixed at zero has a p-value of 1,
    and the value is infinite if fixed coefficients alone rule out zero.
    """

    def __init__(
        self, process: Process, frequencies: np.ndarray, span: FrequencyRange, nobs: int, correction: str | None
    ) -> None:
        if correction is not None and correction not in CORRECTIONS:
            raise ValueError(f"`correction` must be None or one of {CORRECTIONS}; got {correction!r}.")
        link_cov = process.link_cov
        assert link_cov is not None
        value, self.df = process.evaluate(
            lambda part: spectra.rpdc_statistic(process.coefs[part], link_cov[part], frequencies / float(span.fs)),
            len(frequencies),
            float,
            np.int8,
        )
        value /= nobs
        super().__init__("rpdc", process, frequencies, span, value)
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

    def plot(
        self,
        alpha: float = 0.05,
        *,
        target: Any = None,
        source: Any = None,
        label: str | None = None,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw a grid with sources in columns, targets in rows and each channel's spectrum on the diagonal.

        Curves come with their threshold. In time-frequency maps, values below it are left grey.

        Parameters
        ----------
        alpha : float
            The level of the threshold.
        target, source, label, vmax, ax, figsize
            As for the other measures.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(self.threshold(alpha), target, source, label, vmax, ax, figsize)


def frequency_measure(
    name: str, process: Process, frequencies: np.ndarray, span: FrequencyRange, observed: bool = False
) -> FrequencyMeasure:
    """Evaluate any measure but rPDC. The spectrum is two-sided, per unit of `fs`, and with the noise if `observed`."""
    if not isinstance(observed, bool | np.bool_):
        raise TypeError(f"`observed` must be True or False; got {observed!r}.")
    fs = float(span.fs)
    cycles = frequencies / fs

    def density(coefs: np.ndarray, sigma_u: np.ndarray) -> np.ndarray:
        return spectra.spectral_matrix(coefs, sigma_u, cycles) + observed * process.obs_cov

    compute = {
        "spectrum": lambda coefs, sigma_u: density(coefs, sigma_u) / fs,
        "coherence": lambda coefs, sigma_u: spectra.coherence(density(coefs, sigma_u)),
        "imaginary_coherence": lambda coefs, sigma_u: spectra.imaginary_coherence(density(coefs, sigma_u)),
        "pdc": lambda coefs, _: spectra.pdc(coefs, cycles),
        "dtf": lambda coefs, _: spectra.dtf(coefs, cycles),
        "gpdc": lambda coefs, sigma_u: spectra.gpdc(coefs, sigma_u, cycles),
        "partial_coherence": lambda coefs, sigma_u: spectra.partial_coherence(coefs, sigma_u, cycles),
        "spectral_granger": lambda coefs, sigma_u: geweke.by_frequency(coefs, sigma_u, cycles),
    }[name]

    def measure(part: slice) -> list[np.ndarray]:
        return [compute(process.coefs[part], process.sigma_u[part] if process.sigma_u.ndim > 2 else process.sigma_u)]

    (value,) = process.evaluate(measure, len(frequencies), complex if name == "spectrum" else float)
    return FrequencyMeasure(name, process, frequencies, span, value)
