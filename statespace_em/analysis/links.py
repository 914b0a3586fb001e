"""A measure of every link, judged against its replicates: p-values and intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.multitest import multipletests

from statespace_em.analysis.frequencies import FrequencyChoice, FrequencyRange, choose_frequencies, describe_band
from statespace_em.analysis.measures import LABELS, SIGNED, UNDIRECTED, Process, frequency_measure
from statespace_em.analysis.tables import as_xarray, long_frame
from statespace_em.data.arguments import check_level
from statespace_em.data.checks import check_memory
from statespace_em.data.positions import read_positions
from statespace_em.plotting import links
from statespace_em.plotting.canvas import Figure, Size

MEASURES = ("spectral_granger", "gpdc", "pdc", "dtf", "coherence", "imaginary_coherence", "partial_coherence")
# Near zero these are squares of the estimates' errors, and so far more skewed than their roots.
SQUARES = ("spectral_granger", "coherence", "partial_coherence")
# Replicates within this many standard deviations of the observed value tie with it: fits are not exact.
_TIE = 1e-4


@dataclass(frozen=True)
class LinkStatistic:
    """A measure at some frequencies, or its averages over bands."""

    measure: str
    choice: FrequencyChoice

    def __call__(self, process: Process) -> np.ndarray:
        """Return ``[..., target, source]``, after any time and any axis of frequencies or bands."""
        value = self.choice(frequency_measure(self.measure, process, self.choice.frequencies, self.choice.span).value)
        # A link that is fixed at zero has a Granger magnitude or a phase of rounding errors.
        return np.where(np.abs(value) < 1e-13, 0.0, value) if self.measure in (*SQUARES, *SIGNED) else value

    def judged(self, values: np.ndarray) -> np.ndarray:
        """Return the values on the scale on which tests compare them."""
        return np.sqrt(values) if self.measure in SQUARES else values

    def check_size(self, process: Process, count: int) -> None:
        """Refuse a `process` without links, and `count` replicates of it that would not fit in memory."""
        if len(process.names) < 2:
            raise ValueError("a link needs two channels, and the model has one")
        size = len(process.names) ** 2 * (1 if process.times is None else len(process.times)) * self.choice.size
        check_memory(48.0 * count * size, f"keeping {count:,} replicates", "Pass a band, or fewer frequencies.")


def check_option(name: str, value: Any, options: tuple[str, ...]) -> None:
    """Refuse an argument that is none of its `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def read_statistic(measure: str, band: Any, frequencies: ArrayLike | None, span: FrequencyRange) -> LinkStatistic:
    """Check the user's choice of a statistic."""
    check_option("measure", measure, MEASURES)
    return LinkStatistic(measure, choose_frequencies(span, band, frequencies))


def count_extremes(z: np.ndarray, n_failed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the p-values of ``z[0]`` among the replicates ``z[1:]``: each link's, and by the maximum over all links.

    Failed replicates count as more extreme.
    """
    is_link = ~np.eye(z.shape[-1], dtype=bool)
    maxima, bar = np.sort(z[1:][..., is_link].reshape(len(z) - 1, -1).max(axis=1)), z[0] - _TIE
    counts = (z[1:] >= bar).sum(axis=0), len(maxima) - np.searchsorted(maxima, bar)
    single, family = (np.where(is_link, (1 + n_failed + count) / (len(z) + n_failed), 1.0) for count in counts)
    return single, family


def rank(observed: np.ndarray, replicates: np.ndarray, n_failed: int, two_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the p-values of `count_extremes`.

    Each entry is standardized over the replicates and the observed value together, which keeps them exchangeable.
    """
    z = np.concatenate([observed[None], replicates])
    size = np.abs(z).max(axis=0)
    z -= z.mean(axis=0)
    spread = z.std(axis=0)
    z /= np.where(spread > 1e-10 * size, spread, np.inf)
    return count_extremes(np.abs(z) if two_sided else z, n_failed)


def adjusted(pvalue: np.ndarray, correction: str, is_directed: bool) -> np.ndarray:
    """Return the p-values after one of statsmodels' corrections. Without direction, a pair of channels counts once."""
    n, out = pvalue.shape[-1], np.ones(pvalue.shape)
    family = np.broadcast_to(~np.eye(n, dtype=bool) if is_directed else np.tri(n, k=-1, dtype=bool), pvalue.shape)
    out[family] = multipletests(pvalue[family], method=correction)[1]
    return out if is_directed else np.minimum(out, out.mT)


class LabelledLinks:
    """What tests and intervals share: `value`, its `replicates` and their labels."""

    def __init__(
        self, statistic: LinkStatistic, process: Process, value: np.ndarray, replicates: np.ndarray, n_failed: int
    ) -> None:
        self._choice, self._positions = statistic.choice, process.positions
        self.name, self.band, self.fs = statistic.measure, self._choice.band, float(self._choice.span.fs)
        self.frequencies = self._choice.frequencies if self.band is None else None
        self.names, self.times, self.value, self.replicates = list(process.names), process.times, value, replicates
        self.n_replicates, self.n_failed = len(replicates) + n_failed, n_failed

    def _heading(self, what: str) -> str:
        return f"{what} of {self.name}, {self._choice}: {self.n_replicates} replicates, {self.n_failed} failed"

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        is_link = np.broadcast_to(~np.eye(len(self.names), dtype=bool), self.value.shape)
        return long_frame(columns, self.names, self._choice.axis, self.times)[is_link.ravel()]

    def _xarray(self, columns: dict[str, np.ndarray]) -> Any:
        return as_xarray(columns, self.names, self._choice.axis, self.times, self.fs)


class LinkTest(LabelledLinks):
    """A test of every link.

    Attributes
    ----------
    value : ndarray
        The measure, or the difference that is tested: ``[target, source]``. Several bands, or the frequencies if there
        is no band, are an axis before these.
    pvalue, pvalue_corrected : ndarray
        Shaped like `value`: for each entry alone, and with the `correction` over all. The diagonal is no link,
        and has 1.
    replicates : ndarray
        `value` in each replicate that did not fail, along the first axis.
    null_hypothesis : str
        What a small p-value speaks against.
    method : str
        How the replicates were made.
    correction : str
        ``"max"`` is family-wise control by the largest standardized value.
    notes : list of str
        Doubts about the test.
    n_replicates, n_failed : int
        Replicates drawn, and those whose fit failed. These count as more extreme than the data.
    name, band, frequencies, fs, names, times
        The measure and the labels of its axes. Several bands are a dict by name. `frequencies` is None with a band.
    """

    pvalue: np.ndarray
    pvalue_corrected: np.ndarray
    method: str
    null_hypothesis: str
    correction = "max"
    # The name of the test, and how `value` derives from the measure if it is not the measure itself.
    _title, _contrast = "", ""

    def __init__(
        self, statistic: LinkStatistic, process: Process, value: np.ndarray, replicates: np.ndarray, n_failed: int
    ) -> None:
        super().__init__(statistic, process, value, replicates, n_failed)
        self.notes: list[str] = []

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
        table, notes = (
            self.to_frame().sort_values(["pvalue_corrected", "pvalue"]),
            "".join(f"{one}\n" for one in self.notes),
        )
        return (
            f"{self._heading(self._title)}\nNull hypothesis: {self.null_hypothesis}\n{notes}"
            f"{(table['pvalue_corrected'] <= 0.05).sum()} of {len(table)} have a corrected p-value of at most 0.05. "
            f"The smallest:\n{table.head(10)}"
        )

    def _columns(self) -> dict[str, np.ndarray]:
        return {"value": self.value, "pvalue": self.pvalue, "pvalue_corrected": self.pvalue_corrected}

    def to_frame(self) -> pd.DataFrame:
        """Return ``value``, ``pvalue`` and ``pvalue_corrected``, with a row for each link and any band or frequency."""
        return self._frame(self._columns())

    def to_xarray(self) -> Any:
        """Return ``value``, ``pvalue`` and ``pvalue_corrected`` as an ``xarray.Dataset``."""
        return self._xarray(self._columns()).assign_attrs(measure=self.name, null_hypothesis=self.null_hypothesis)

    def _links(self, alpha: float, corrected: bool, band: Any) -> tuple[links.Links, np.ndarray, str]:
        """Return one value for each band and link, where it is significant, and what that means."""
        n, named = len(self.names), self.band if isinstance(self.band, dict) else {}
        if band is not None and band not in list(named):
            raise ValueError(f"band must name one of several bands that were tested, {list(named)}; got {band!r}")
        kept = self.significant(alpha, corrected).reshape(-1, len(named) or 1, n, n)
        values = self.value.reshape(kept.shape)
        # Over times and frequencies, the largest of the significant values shows, or else the largest of all.
        sizes = np.where(kept == kept.any(axis=0), np.abs(values), -1)
        shown = np.take_along_axis(values, sizes.argmax(axis=0)[None], axis=0)[0]
        titles = [f"{name}: {describe_band(ends, self.fs)}" for name, ends in named.items()] or [str(self._choice)]
        chosen = [k for k, name in enumerate(named or [None]) if band is None or name == band]
        label = "largest " * (len(kept) > 1) + self._contrast + LABELS[self.name]
        is_signed = bool(self._contrast) or self.name in SIGNED
        found = links.Links(
            shown[chosen], [titles[k] for k in chosen], self.names, label, self.name not in UNDIRECTED, is_signed
        )
        return found, kept[:, chosen].max(axis=0), f"{'corrected' if corrected else 'uncorrected'} p ≤ {alpha:g}"

    def plot_matrix(
        self,
        alpha: float = 0.05,
        *,
        corrected: bool = True,
        band: Any = None,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw every link in colour, with a dot on the significant ones. Of several frequencies the largest shows.

        Parameters
        ----------
        alpha : float
            The level.
        corrected : bool
            Whether that is the level after the correction, or of each test alone.
        band : optional
            The name of one of several bands. By default each has a panel, on one colour scale.
        vmax : float, optional
            The top of the colour scale; by default the largest link.
        ax : Axes or list of them, optional
            One for each panel.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found, kept, meaning = self._links(alpha, corrected, band)
        return links.matrix(found.captioned(f"dots: {meaning}"), kept, vmax, ax, figsize)

    def plot_network(
        self,
        alpha: float = 0.05,
        *,
        corrected: bool = True,
        band: Any = None,
        positions: Any = None,
        vmax: float | None = None,
        ax: Any = None,
        figsize: Size = None,
    ) -> Figure:
        """Draw the significant links as arrows on a head or a circle; as lines if they are undirected.

        Parameters
        ----------
        alpha, corrected, band, vmax, ax, figsize
            As in `plot_matrix`.
        positions : optional
            By default the montage of the EEG that was fitted, and without one a circle. Otherwise ``"circle"``; one of
            MNE's montages, its name, or an object with an ``info``; or coordinates, as a dict by channel or a row for
            each. Three coordinates (to the right, the nose and the top, from the head's centre) are projected onto a
            head, and two are drawn as they are.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found, kept, meaning = self._links(alpha, corrected, band)
        places = read_positions(positions, self.names, self._positions)
        return links.network(found.captioned(meaning), kept, places, vmax, ax, figsize)


def _first_less_second(values: np.ndarray) -> np.ndarray:
    return values[0] - values[1] if len(values) > 1 else values[0]


class RearrangementTest(LinkTest):
    """A `LinkTest` by refits to rearranged data. ``surrogate_test`` and ``compare_conditions`` create these."""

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
        replicates, is_difference = replicates.swapaxes(0, 1), len(values) == 2
        super().__init__(statistic, process, _first_less_second(values), _first_less_second(replicates), n_failed)
        self.method, self.null_hypothesis, self._contrast = method, null_hypothesis, "difference in " * is_difference
        self._title = "Permutation test" if is_difference else f"Surrogate test ({method})"
        observed, others = (_first_less_second(statistic.judged(one)) for one in (values, replicates))
        self.pvalue, self.pvalue_corrected = rank(observed, others, n_failed, is_difference or self.name in SIGNED)


class LinkIntervals(LabelledLinks):
    """A measure of every link on resampled trials. ``resample_trials`` creates these.

    Attributes
    ----------
    value : ndarray
        The measure: ``[target, source]``, after an axis of several bands or, without a band, of frequencies.
    replicates : ndarray
        Its values in the replicates that converged, along the first axis.
    n_replicates, n_failed : int
        Replicates drawn, and those left out because their fit failed.
    name, band, frequencies, fs, names, times
        The measure and the labels of its axes. `frequencies` is None if there is a band.
    """

    @property
    def bse(self) -> np.ndarray:
        """Standard deviations of the replicates, shaped like `value`."""
        return self.replicates.std(axis=0, ddof=1)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and then the upper percentile limits of level 1 - `alpha`, for each entry alone."""
        check_level(alpha)
        return np.quantile(self.replicates, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")

    def __repr__(self) -> str:
        caveat = (
            "They test no null hypothesis: the measure is never negative, so those of absent links exclude 0 too.\n"
        )
        return f"{self._heading('95% intervals')}\n{caveat * (self.name not in SIGNED)}{self.to_frame()}"

    def _columns(self, alpha: float) -> dict[str, np.ndarray]:
        lower, upper = self.conf_int(alpha)
        return {"value": self.value, "bse": self.bse, "lower": lower, "upper": upper}

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``value``, ``bse``, ``lower`` and ``upper``, with a row for each link and any band or frequency."""
        return self._frame(self._columns(alpha))

    def to_xarray(self, alpha: float = 0.05) -> Any:
        """Return ``value``, ``bse``, ``lower`` and ``upper`` as an ``xarray.Dataset``."""
        return self._xarray(self._columns(alpha)).assign_attrs(measure=self.name, alpha=alpha)
