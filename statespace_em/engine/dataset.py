"""The data as the engine sees them, with what can be computed from them once."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from statespace_em.engine.products import lagged_products, observed_products, regress_on_inputs

# Panels that share one covariance pass. A larger group is split, so that threads can share it.
_BATCH = 32


class Dataset:
    """Stacked panels with their inputs and any time-varying matrices.

    Parameters
    ----------
    y : ndarray
        Rows by channels, NaN where missing.
    u : ndarray, optional
        Rows by inputs.
    starts : array_like, optional
        First row of each panel, then the number of rows. One panel by default.
    varying : mapping, optional
        Any of ``transition``, ``design``, ``state_cov``, ``obs_cov`` and ``transition_scale``, rows first.
        Equally long panels may share them: they then have one panel's rows, and `is_shared` is true.
    """

    def __init__(
        self,
        y: np.ndarray,
        u: np.ndarray | None = None,
        starts: Any = None,
        varying: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.y = np.ascontiguousarray(y, dtype=float)
        self.u = np.empty((len(y), 0)) if u is None else np.asarray(u, dtype=float)
        self.starts = np.array([0, len(y)] if starts is None else starts, dtype=np.intp)
        self.varying = {name: np.ascontiguousarray(v, dtype=float) for name, v in (varying or {}).items()}
        self.lengths = np.diff(self.starts)
        spans = set(map(len, self.varying.values()))
        self.is_shared = len(self.lengths) > 1 and len(spans) == 1 and spans == set(self.lengths.tolist())
        rows = {len(self.y), len(self.u), self.starts[-1], *(() if self.is_shared else spans)}
        if len(rows) > 1 or self.starts[0] != 0 or self.lengths.min() < 1:
            raise ValueError("the data, inputs, time-varying matrices and panels disagree on the rows")
        self._products = np.empty((0, self.width, self.width))

    @property
    def width(self) -> int:
        """Number of channels and inputs."""
        return self.y.shape[1] + self.u.shape[1]

    def panel(self, number: int) -> "Dataset":
        """Return one panel."""
        rows = slice(*self.starts[number : number + 2])
        varying = {name: values if self.is_shared else values[rows] for name, values in self.varying.items()}
        return Dataset(self.y[rows], self.u[rows], varying=varying)

    @cached_property
    def is_complete(self) -> bool:
        """Whether no cell is missing."""
        return not np.isnan(self.y.min())

    @cached_property
    def n_cells(self) -> int:
        """Number of observed cells."""
        return self.y.size if self.is_complete else int(np.count_nonzero(~np.isnan(self.y)))

    @property
    def observed_rows(self) -> float:
        """The number of complete rows that the observed cells would fill."""
        return self.n_cells / self.y.shape[1]

    @property
    def panels(self) -> np.ndarray:
        """The first row and the length of each panel, as two columns."""
        return np.column_stack([self.starts[:-1], self.lengths])

    @cached_property
    def runs(self) -> np.ndarray:
        """The first row and the length of each run of complete rows within a panel, as two columns."""
        if self.is_complete:
            return self.panels
        complete = ~np.isnan(self.y).any(axis=1)
        edges = np.union1d(np.flatnonzero(np.diff(complete)) + 1, self.starts)
        return np.column_stack([edges[:-1], np.diff(edges)])[complete[edges[:-1]]]

    @cached_property
    def has_whole_rows(self) -> bool:
        """Whether every row is complete or empty, and some are complete."""
        return self.is_complete or 0 < self.runs[:, 1].sum() * self.y.shape[1] == self.n_cells

    def chains(self) -> list[list[tuple[int, int, int]]]:
        """Return each panel as pieces: the length of a gap, and the first row and length of the run after it.

        The first piece has no gap, so its run may have no rows, as may the last. Like panels are put side by side.
        """
        chains, cuts = [], np.searchsorted(self.runs[:, 0], self.starts).tolist()
        for (start, stop), (low, high) in zip(pairwise(self.starts.tolist()), pairwise(cuts), strict=True):
            runs = self.runs[low:high].tolist()
            runs = runs if runs and runs[0][0] == start else [[start, 0], *runs]
            runs = runs if sum(runs[-1]) == stop else [*runs, [stop, 0]]
            ends = [start, *map(sum, runs)]
            chains.append([(first - end, first, length) for (first, length), end in zip(runs, ends, strict=False)])
        return sorted(chains, key=lambda chain: [(gap, length) for gap, _, length in chain])

    @cached_property
    def centre(self) -> np.ndarray:
        """Least-squares coefficients of the channels on the inputs."""
        return regress_on_inputs(self.y, self.u)

    def centred(self, start: int, stop: int) -> np.ndarray:
        """Return rows of the data less their regression on the inputs."""
        return self.y[start:stop] - np.ascontiguousarray(self.u[start:stop]) @ self.centre.T

    def products(self, lag: int) -> np.ndarray:
        """Return lagged products of the centred data and the inputs within `runs`, at least up to `lag`.

        The lags grow in fixed stages and are never recomputed, so no value depends on earlier requests.
        """
        products = self._products
        while len(products) <= lag:
            count = 2 * len(products) or (512 if self.width <= 8 else 64)
            more = lagged_products(self._read, self.runs, self.width, count)
            self._products = products = np.concatenate([products, more[len(products) :]])
        return products

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([self.centred(start, stop), self.u[start:stop]], axis=1)

    def autocovariances(self, n_lags: int) -> np.ndarray:
        """Estimate ``E y[t+j] y[t]'`` of the centred data for j < `n_lags`, from the pairs observed."""
        n = self.y.shape[1]
        if self.is_complete or (self.has_whole_rows and self.runs[:, 1].mean() > 8 * n_lags):
            return self.products(n_lags - 1)[:n_lags, :n, :n].transpose(0, 2, 1) / self.runs[:, 1].sum()
        sums, pairs = observed_products(self.centred, self.panels, n, n_lags)
        taper = np.maximum(self.lengths - np.arange(n_lags)[:, None], 0).sum(axis=1) / len(self.y)
        return (sums / np.maximum(pairs, 1) * taper[:, None, None]).transpose(0, 2, 1)

    @cached_property
    def batches(self) -> list[list[int]]:
        """Panels grouped by equal lengths and gaps."""
        if (self.varying and not self.is_shared) or len(self.lengths) == 1:
            return [[panel] for panel in range(len(self.lengths))]
        groups: dict[bytes, list[int]] = {}
        for panel, (start, stop) in enumerate(pairwise(self.starts)):
            groups.setdefault(np.isnan(self.y[start:stop]).tobytes(), []).append(panel)
        size = len(self.lengths) if self.is_shared else _BATCH
        return [group[i : i + size] for group in groups.values() for i in range(0, len(group), size)]
