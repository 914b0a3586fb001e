"""A measure of every link, judged against its replicates: p-values and intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.analysis import measures
from statespace_em.analysis.measures import LABELS, UNDIRECTED, Process
from statespace_em.data.arguments import check_level, is_number
from statespace_em.plotting import grids
from statespace_em.plotting.canvas import Figure

MEASURES = ("spectral_granger", "gpdc", "pdc", "dtf", "coherence", "partial_coherence")
# Near zero these are squares of the estimates' errors, and so far more skewed than their roots.
SQUARES = ("spectral_granger", "coherence", "partial_coherence")
# Replicates within this many standard deviations of the observed value tie with it: fits are not exact.
_TIE = 1e-4


@dataclass(frozen=True)
class LinkStatistic:
    """A measure at some frequencies or, with a `band`, its average over them."""

    measure: str
    frequencies: np.ndarray
    fs: float
    band: tuple[float, float] | None

    def __call__(self, process: Process) -> np.ndarray:
        """Return ``[..., target, source]``, after any time and, without a band, frequency."""
        found = measures.frequency_measure(self.measure, process, self.frequencies, self.fs)
        value = found.value if self.band is None else measures.band_mean(found.frequencies, found.value)
        # A link that is fixed at zero has a Granger magnitude of rounding errors.
        return np.where(value < 1e-13, 0.0, value) if self.measure in SQUARES else value


def read_statistic(measure: str, band: Any, frequencies: ArrayLike | None, fs: float) -> LinkStatistic:
    """Check the user's choice of a statistic."""
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ValueError(f"measure must be one of {', '.join(map(repr, MEASURES))}, not {measure!r}")
    grid = measures.check_frequencies(frequencies, fs)
    if band is None:
        return LinkStatistic(measure, grid, float(fs), None)
    if frequencies is not None:
        raise ValueError("give either band, for an average, or frequencies, for a value at each")
    ends = list(band) if np.iterable(band) else []
    if len(ends) != 2 or not all(map(is_number, ends)) or not 0 <= ends[0] <= ends[1] <= fs / 2:
        raise ValueError(
            f"band must be (low, high) between 0 and the Nyquist frequency fs / 2 = {fs / 2:g}, not {band!r}. For a "
            "band in Hz, pass the sampling rate as fs"
        )
    low, high = map(float, ends)
    grid = np.unique(np.linspace(low, high, max(round((high - low) / grid[1]), 8) + 1))
    return LinkStatistic(measure, grid, float(fs), (low, high))


def rank(observed: np.ndarray, replicates: np.ndarray, n_failed: int, two_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's p-value, and that by the maximum over all links. Failed replicates count as more extreme.

    Each entry is standardized over the replicates and the observed value together, which keeps them exchangeable.
    """
    z = np.concatenate([observed[None], replicates])
    size = np.abs(z).max(axis=0)
    z -= z.mean(axis=0)
    spread = z.std(axis=0)
    z /= np.where(spread > 1e-10 * size, spread, np.inf)
    z, links = np.abs(z) if two_sided else z, ~np.eye(z.shape[-1], dtype=bool)
    maxima, bar = np.sort(z[1:][..., links].reshape(len(replicates), -1).max(axis=1)), z[0] - _TIE
    counts = (z[1:] >= bar).sum(axis=0), len(maxima) - np.searchsorted(maxima, bar)
    single, family = (np.where(links, (1 + n_failed + count) / (len(z) + n_failed), 1.0) for count in counts)
    return single, family


def _contrast(values: np.ndarray) -> np.ndarray:
    return values[0] - values[1] if len(values) > 1 else values[0]


class LabelledLinks:
    """What tests and intervals share: the labels of `value`."""

    def __init__(
        self, statistic: LinkStatistic, process: Process, value: np.ndarray, count: int, n_failed: int
    ) -> None:
        self.name, self.band, self.fs = statistic.measure, statistic.band, statistic.fs
        self.frequencies = statistic.frequencies if self.band is None else None
        self.names, self.times, self.value = list(process.names), process.times, value
        self.n_replicates, self.n_failed = count, n_failed

    @property
    def _where(self) -> str:
        unit = measures.frequency_unit(self.fs)
        if self.band is not None:
            return f"{self.band[0]:.4g} to {self.band[1]:.4g} {unit}"
        assert self.frequencies is not None
        low, high, count = self.frequencies.min(), self.frequencies.max(), len(self.frequencies)
        return f"{count} frequencies from {low:.4g} to {high:.4g} {unit}" if count > 1 else f"{low:.4g} {unit}"

    def _heading(self, what: str) -> str:
        return f"{what} of {self.name}, {self._where}: {self.n_replicates} replicates, {self.n_failed} failed"

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        links = np.broadcast_to(~np.eye(len(self.names), dtype=bool), self.value.shape)
        return measures.long_frame(columns, self.names, self.frequencies, self.times)[links.ravel()]

    def _xarray(self, columns: dict[str, np.ndarray]) -> Any:
        return measures.as_xarray(columns, self.names, self.frequencies, self.times, self.fs)


class LinkTest(LabelledLinks):
    """A test of every link by rearranging the data. ``surrogate_test`` and ``compare_conditions`` create these.

    Attributes
    ----------
    value : ndarray
        The measure, or its difference between two conditions: ``[target, source]``, with frequency first if there is
        no band.
    pvalue, pvalue_corrected : ndarray
        Shaped like `value`: for each entry alone, and with family-wise control over all. The diagonal is no link,
        and has 1.
    null_hypothesis : str
        What a small p-value speaks against.
    method : {"trials", "shift", "permutation"}
        How the data were rearranged.
    n_replicates, n_failed : int
        Replicates drawn, and those whose fit failed. These count as more extreme than the data.
    name, band, frequencies, fs, names, times
        The measure and the labels of its axes. `frequencies` is None if there is a band.
    """

    def __init__(
        self,
        statistic: LinkStatistic,
        process: Process,
        values: np.ndarray,
        replicates: np.ndarray,
        n_failed: int,
        method: str,
        null_hypothesis: str,
    ) -> None:
        """Judge ``values[condition]`` against ``replicates[:, condition]``; of two conditions, their difference."""
        self.method, self.null_hypothesis, self._is_difference = method, null_hypothesis, len(values) == 2
        super().__init__(statistic, process, _contrast(values), len(replicates) + n_failed, n_failed)
        if self.name in SQUARES:
            values, replicates = np.sqrt(values), np.sqrt(replicates)
        judged = _contrast(values), _contrast(replicates.swapaxes(0, 1))
        self.pvalue, self.pvalue_corrected = rank(*judged, n_failed, self._is_difference)

    @property
    def _title(self) -> str:
        return "Permutation test" if self._is_difference else f"Surrogate test ({self.method})"

    @property
    def _least_pvalue(self) -> float:
        return (1 + self.n_failed) / (1 + self.n_replicates)

    def significant(self, alpha: float = 0.05, corrected: bool = True) -> np.ndarray:
        """Return where the p-value, `corrected` or not, is at most `alpha`."""
        check_level(alpha)
        if alpha < (least := self._least_pvalue):
            raise ValueError(
                f"no p-value can reach alpha={alpha:g}: {self.n_replicates} replicates, of which {self.n_failed} "
                f"failed, give at least {least:.3g}"
            )
        return (self.pvalue_corrected if corrected else self.pvalue) <= alpha

    def __repr__(self) -> str:
        table = self.to_frame().sort_values(["pvalue_corrected", "pvalue"])
        return (
            f"{self._heading(self._title)}\nNull hypothesis: {self.null_hypothesis}\n"
            f"{(table['pvalue_corrected'] <= 0.05).sum()} of {len(table)} have a corrected p-value of at most 0.05. "
            f"The smallest:\n{table.head(10)}"
        )

    def _columns(self) -> dict[str, np.ndarray]:
        return {"value": self.value, "pvalue": self.pvalue, "pvalue_corrected": self.pvalue_corrected}

    def to_frame(self) -> pd.DataFrame:
        """Return ``value``, ``pvalue`` and ``pvalue_corrected``, with a row for each link and any frequency."""
        return self._frame(self._columns())

    def to_xarray(self) -> Any:
        """Return ``value``, ``pvalue`` and ``pvalue_corrected`` as an ``xarray.Dataset``."""
        return self._xarray(self._columns()).assign_attrs(measure=self.name, null_hypothesis=self.null_hypothesis)

    def plot_matrix(
        self, alpha: float = 0.05, *, corrected: bool = True, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the significant links in colour, and the rest grey. Of several frequencies the largest value shows.

        Parameters
        ----------
        alpha : float
            The level.
        corrected : bool
            Whether that is the family-wise error rate, or the level of each test alone.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        n = len(self.names)
        kept = self.significant(alpha, corrected).reshape(-1, n, n)
        values = np.where(kept, self.value.reshape(kept.shape), np.nan)
        shown = np.take_along_axis(values, np.where(kept, np.abs(values), -1).argmax(axis=0)[None], axis=0)[0]
        label = "largest " * (len(kept) > 1) + "difference in " * self._is_difference + LABELS[self.name]
        title = f"{self._where}\ngrey: {'corrected' if corrected else 'uncorrected'} p > {alpha:g}"
        return grids.matrix(shown, self.names, label, title, self.name not in UNDIRECTED, figsize, self._is_difference)


class LinkIntervals(LabelledLinks):
    """A measure of every link on resampled trials. ``resample_trials`` creates these.

    Attributes
    ----------
    value : ndarray
        The measure: ``[target, source]``, with frequency first if there is no band.
    replicates : ndarray
        Its values in the replicates that converged, along the first axis.
    n_replicates, n_failed : int
        Replicates drawn, and those left out because their fit failed.
    name, band, frequencies, fs, names, times
        The measure and the labels of its axes. `frequencies` is None if there is a band.
    """

    def __init__(
        self, statistic: LinkStatistic, process: Process, value: np.ndarray, replicates: np.ndarray, n_failed: int
    ) -> None:
        super().__init__(statistic, process, value, len(replicates) + n_failed, n_failed)
        self.replicates = replicates

    @property
    def bse(self) -> np.ndarray:
        """Standard deviations of the replicates, shaped like `value`."""
        return self.replicates.std(axis=0, ddof=1)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and then the upper percentile limits of level 1 - `alpha`, for each entry alone."""
        check_level(alpha)
        return np.quantile(self.replicates, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")

    def __repr__(self) -> str:
        return (
            f"{self._heading('95% intervals')}\nThey test no null hypothesis: the measure is never negative, so those "
            f"of absent links exclude 0 too.\n{self.to_frame()}"
        )

    def _columns(self, alpha: float) -> dict[str, np.ndarray]:
        lower, upper = self.conf_int(alpha)
        return {"value": self.value, "bse": self.bse, "lower": lower, "upper": upper}

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``value``, ``bse``, ``lower`` and ``upper``, with a row for each link and any frequency."""
        return self._frame(self._columns(alpha))

    def to_xarray(self, alpha: float = 0.05) -> Any:
        """Return ``value``, ``bse``, ``lower`` and ``upper`` as an ``xarray.Dataset``."""
        return self._xarray(self._columns(alpha)).assign_attrs(measure=self.name, alpha=alpha)
