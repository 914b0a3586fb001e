"""The change of every link from a baseline window, judged against resampled trials."""

from typing import Any

import numpy as np
from scipy import ndimage, special, stats

from statespace_em.analysis.frequencies import frequency_unit
from statespace_em.analysis.links import LinkStatistic, LinkTest
from statespace_em.analysis.measures import LABELS, UNDIRECTED, Process, read_panels
from statespace_em.plotting import grids
from statespace_em.plotting.canvas import Figure, Size

# Cells join a cluster where their own two-sided p-value is below this.
_CLUSTER_LEVEL = 0.05
_HYPOTHESIS = (
    "each link's measure is at all times what it is on average in the baseline. A change in the channels' own dynamics "
    "or variances can change a measure too."
)


def _cluster_sums(z: np.ndarray, n_axes: int) -> np.ndarray:
    """Return for each cell the sum of ``|z|`` over its cluster of one sign in the first `n_axes`, or 0 outside any."""
    others = z.ndim - n_axes
    neighbours = ndimage.generate_binary_structure(n_axes, 1).reshape((3,) * n_axes + (1,) * others)
    neighbours = np.pad(neighbours, [(0, 0)] * n_axes + [(1, 1)] * others)
    out = np.zeros(z.shape)
    for signed in (z, -z):
        numbers = ndimage.label(signed > stats.norm.isf(_CLUSTER_LEVEL / 2), neighbours)[0]
        out += np.bincount(numbers.ravel(), (signed * (numbers > 0)).ravel())[numbers]
    return out


class BaselineTest(LinkTest):
    """A test of every link's change from a baseline. ``compare_baseline`` creates these.

    It has the attributes of `LinkTest`, with time as the first axis of the arrays, and those below. The rows of the
    baseline, and those that only supply lags, are not tested and have p-values of 1. Failed replicates are left out.

    Attributes
    ----------
    baseline : Index
        The times whose mean was taken.
    correction : {"max", "cluster"}
        How `pvalue_corrected` was found. With clusters, each cell has the p-value of its cluster.
    """

    method, null_hypothesis, _title, _contrast = "bootstrap", _HYPOTHESIS, "Baseline test", "change in "

    def __init__(
        self,
        statistic: LinkStatistic,
        process: Process,
        value: np.ndarray,
        replicates: np.ndarray,
        n_failed: int,
        inside: np.ndarray,
        tested: np.ndarray,
        n_trials: int,
        correction: str,
    ) -> None:
        """Judge the rows `tested` against the mean of those `inside` the baseline. The `replicates` have no change."""
        change = value - value[inside].mean(axis=0)
        changes = replicates - replicates[:, inside].mean(axis=1, keepdims=True)
        super().__init__(statistic, process, change, changes, n_failed)
        assert process.times is not None
        self.baseline, self.correction = process.times[inside], correction
        z = statistic.judged(np.concatenate([value[None], replicates]))
        size = np.abs(z).max(axis=(0, 1))
        z -= z[:, inside].mean(axis=1, keepdims=True)
        z[1:] -= z[1:].mean(axis=0)
        spread, is_link = z[1:].std(axis=0, ddof=1), ~np.eye(len(self.names), dtype=bool)
        is_tested = tested.reshape(-1, *[1] * (value.ndim - 1)) & is_link & (spread > 1e-10 * size)
        z /= np.where(is_tested, spread, np.inf)
        # The spread is itself estimated, from the trials and from the replicates. The data's change over it is
        # therefore Student's, where that of the replicates is normal (Hesterberg 2015).
        freedom = 1 / (1 / (n_trials - 1) + 1 / (len(replicates) - 1))
        tail = special.stdtr(freedom, -np.abs(z[0]) * np.sqrt(1 - 1 / n_trials))
        z[0] = -np.sign(z[0]) * special.ndtri(np.maximum(tail, 1e-300))
        self.pvalue = np.mean(np.abs(z) >= np.abs(z[0]), axis=0)
        if correction == "max":
            sizes = np.abs(z)
        elif self.frequencies is None:
            sizes = np.array([_cluster_sums(one, 1) for one in z])
        else:
            rising = np.argsort(self.frequencies)
            sizes = np.array([_cluster_sums(one[:, rising], 2) for one in z])[:, :, np.argsort(rising)]
        maxima = np.sort(sizes[1:].reshape(len(replicates), -1).max(axis=1))
        self.pvalue_corrected = (len(z) - np.searchsorted(maxima, sizes[0])) / len(z)

    @property
    def _least_pvalue(self) -> float:
        return 1 / (1 + self.n_replicates - self.n_failed)

    def plot(
        self, alpha: float = 0.05, *, target: Any = None, source: Any = None, ax: Any = None, figsize: Size = None
    ) -> Figure:
        """Draw each link's change against time, with sources in columns and targets in rows.

        A band's curve is marked where the change is significant. A time-frequency map is grey where it is not.

        Parameters
        ----------
        alpha : float
            The family-wise error rate.
        target, source : label, position or list of them, optional
            The rows and the columns to draw; by default all.
        ax : Axes or array of them, optional
            One for each panel, row by row.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        assert self.times is not None
        grid = grids.Grid(
            self.value,
            np.empty(0) if self.frequencies is None else self.frequencies,
            self.names,
            *read_panels(self.names, target, source),
            label=self._contrast + LABELS[self.name],
            unit=frequency_unit(self.fs),
            directed=self.name not in UNDIRECTED,
            signed=True,
        )
        bands, is_baseline = list(self.band) if isinstance(self.band, dict) else [], self.times.isin(self.baseline)
        figure = grids.changes(grid, self.significant(alpha), bands, self.times, is_baseline, ax, figsize)
        if ax is None:
            marks = "dots: corrected p ≤" if self.band else "grey: corrected p >"
            figure.suptitle(f"{self._choice}\ndashed: the baseline; {marks} {alpha:g}")
        return figure
