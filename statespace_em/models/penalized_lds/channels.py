"""Wide data, left where they are and read a block of channels at a time as standardised float64."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statespace_em.data.checks import check_channels
from statespace_em.data.labels import Labels
from statespace_em.data.observations import refuse_infinite, trend_columns
from statespace_em.engine.collapse import group_rows
from statespace_em.engine.products import regress_on_inputs
from statespace_em.reporting.storage import without_cache

# Cells in a block: 2 MB of float64, which stays in cache between the steps that use it.
BLOCK_CELLS = 1 << 18
# A channel whose spread is below this share of its level varies by rounding alone.
_ROUNDING = 1e-14


class Channels(NamedTuple):
    """Which channels are modelled, and how they are standardised.

    Attributes
    ----------
    used : ndarray
        Positions of the channels that vary.
    baseline : ndarray
        Every channel's least-squares coefficients on the trend; NaN for one without observations.
    level : ndarray
        The value of each constant channel if there is no trend to hold it, else zero.
    spread : ndarray
        Root mean square of each used channel about its baseline.
    """

    used: np.ndarray
    baseline: np.ndarray
    level: np.ndarray
    spread: np.ndarray

    @property
    def empty(self) -> np.ndarray:
        """Whether each channel is without observations."""
        return np.isnan(self.baseline.sum(axis=1) + self.level)


def spans(count: int, cells_each: int, least: int = 1) -> list[slice]:
    """Cut `count` items of `cells_each` cells into blocks of at least `least` items."""
    size = max(BLOCK_CELLS // max(cells_each, 1), least)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _gather(panels: list[np.ndarray], columns: np.ndarray, rows: slice | None = None) -> np.ndarray:
    """Copy the given increasing columns of the stacked rows."""
    rows = rows or slice(0, sum(map(len, panels)))
    adjacent = columns[-1] - columns[0] < len(columns)
    chosen = slice(columns[0], columns[-1] + 1) if adjacent else columns
    out, start = np.empty((rows.stop - rows.start, len(columns))), 0
    for panel in panels:
        first, last = max(rows.start, start), min(rows.stop, start + len(panel))
        if first < last:
            out[first - rows.start : last - rows.start] = panel[first - start : last - start, chosen]
        start += len(panel)
    return out


def scan_channels(panels: list[np.ndarray], trend: str, labels: Labels) -> Channels:
    """Find each channel's baseline and spread, and set aside those that are empty or equal to their trend."""
    u, count = trend_columns(trend, map(len, panels)), panels[0].shape[1]
    baseline, level, spread = np.empty((count, u.shape[1])), np.zeros(count), np.zeros(count)
    projector, rounding = np.linalg.pinv(u), _ROUNDING
    if u.shape[1] > 1 and any(panel.dtype.kind == "f" and panel.dtype.itemsize == 4 for panel in panels):
        # A constant is stored exactly in any type, but a straight line only to the type's precision.
        rounding = float(np.finfo(np.float32).eps) / 2
    for span in spans(count, len(u), 16):
        columns = np.arange(span.start, span.stop)
        block = _gather(panels, columns)
        low, high = np.fmin.reduce(block), np.fmax.reduce(block)
        if np.isinf([low, high]).any():
            refuse_infinite(block, labels.columns[columns], labels)
        for j in np.flatnonzero((high > low) & ((high - low >= 1e60) | (high - low <= 1e-60))):
            check_channels(block[:, [j]], [labels.names[columns[j]]])
        # Taking a value of the channel out first keeps its digits, and leaves a constant one exactly zero.
        origin = low if u.shape[1] else np.where(high > low, 0.0, low)
        block -= origin
        missing = np.isnan(block)
        has_gaps = missing.any()
        coef = regress_on_inputs(block, u) if has_gaps else (projector @ block).T
        block -= u.dot(coef.T)
        if has_gaps:
            block[missing] = 0.0
        seen = np.maximum(len(u) - missing.sum(axis=0), 1) if has_gaps else len(u)
        size = np.sqrt(np.einsum("tj,tj->j", block, block) / seen)
        spread[span] = np.where(size > rounding * np.fmax(high, -low), size, 0.0)
        baseline[span] = coef
        (baseline[:, 0] if u.shape[1] else level)[span] += origin
    used = np.flatnonzero(spread)
    if not len(used):
        hint = f": with only {len(u)} rows, none can" if len(u) <= max(u.shape[1], 1) else ""
        raise ValueError(f"every column of endog is constant or missing, so none varies about its trend{hint}")
    return Channels(used, baseline, level, spread[used])


def departing(panels: list[np.ndarray], trend: str, channels: Channels) -> np.ndarray:
    """Return whether each channel was set aside, and yet has a value in `panels` that its baseline does not give."""
    u, found = trend_columns(trend, map(len, panels)), np.zeros(len(channels.level), dtype=bool)
    aside = np.delete(np.arange(len(found)), channels.used)
    for span in spans(len(aside), len(u)):
        columns = aside[span]
        block, expected = _gather(panels, columns), u @ channels.baseline[columns].T + channels.level[columns]
        # Loose enough for float32. A channel without observations expects NaN, which no value is close to.
        close = np.abs(block - expected) <= 1e-6 * np.abs(expected).max(axis=0)
        found[columns] = (~close & ~np.isnan(block)).any(axis=0)
    return found


class WideData:
    """The used channels of stacked panels, less their baseline and over their spread, with zero where missing.

    Attributes
    ----------
    spans : list of slice
        The ranges of channels that are read together.
    u : ndarray
        The trend's columns.
    starts : ndarray
        First stacked row of each panel, then the number of rows.
    counts, squares, cross, input_moments : ndarray
        For each channel, the sums of 1, y^2, y u and u u' over its observed rows.
    seen_rows : ndarray
        Whether each row has an observation.
    gappy : ndarray
        Whether each channel is missing in one of those rows.
    """

    def __init__(self, panels: list[np.ndarray], trend: str, channels: Channels, labels: Labels) -> None:
        self.panels, self.channels, self.u = panels, channels, trend_columns(trend, map(len, panels))
        self.starts = np.cumsum([0, *map(len, panels)])
        (self.n_rows, k), self.n_channels = self.u.shape, len(channels.used)
        # Whole bytes of the packed gaps belong to one block.
        self.spans = [
            slice(8 * span.start, min(8 * span.stop, self.n_channels))
            for span in spans(-(-self.n_channels // 8), 4 * self.n_rows, 2)
        ]
        self._baseline = np.ascontiguousarray(channels.baseline[channels.used].T)
        self.counts, self.squares = np.full(self.n_channels, self.n_rows), np.empty(self.n_channels)
        self.cross, self.input_moments = np.empty((self.n_channels, k)), np.empty((self.n_channels, k, k))
        self.input_moments[:] = self.u.T @ self.u
        self._gaps: np.ndarray | None = None
        self.seen_rows = np.zeros(self.n_rows, dtype=bool)
        for span in self.spans:
            self._summarise(span, labels)
        self.gappy = self.counts < self.seen_rows.sum()

    def _summarise(self, span: slice, labels: Labels) -> None:
        block = self._standardised(span)
        if np.isfinite(block).all():
            self.seen_rows[:] = True
        else:
            refuse_infinite(block, labels.columns[self.channels.used[span]], labels)
            missing = np.isnan(block)
            block[missing] = 0.0
            if self._gaps is None:
                self._gaps = np.zeros((self.n_rows, -(-self.n_channels // 8)), dtype=np.uint8)
            self._gaps[:, span.start // 8 : -(-span.stop // 8)] = np.packbits(missing, axis=1)
            self.seen_rows |= ~missing.all(axis=1)
            self.counts[span] -= missing.sum(axis=0)
            self.input_moments[span] = np.tensordot(~missing, self.u[:, :, None] * self.u[:, None, :], (0, 0))
        self.squares[span], self.cross[span] = np.einsum("tj,tj->j", block, block), block.T @ self.u

    def __getstate__(self) -> dict[str, Any]:
        return without_cache(self)

    @property
    def is_complete(self) -> bool:
        """Whether no cell is missing."""
        return self._gaps is None

    def _standardised(self, span: slice, rows: slice | None = None) -> np.ndarray:
        block = _gather(self.panels, self.channels.used[span], rows)
        if len(self._baseline):
            block -= self._baseline[0, span]
        if len(self._baseline) > 1:
            block -= self.u[rows or slice(None), 1:] * self._baseline[1, span]
        block *= 1 / self.channels.spread[span]
        return block

    def read(self, span: slice, rows: slice | None = None) -> np.ndarray:
        """Return a range of the used channels, on all rows or a range of them."""
        block = self._standardised(span, rows)
        if not self.is_complete:
            np.copyto(block, 0.0, where=np.isnan(block))
        return block

    @cached_property
    def _only(self) -> np.ndarray:
        block = self.read(self.spans[0])
        block.flags.writeable = False
        return block

    def block(self, span: slice) -> np.ndarray:
        """Return one of `spans`, which must not be changed."""
        return self._only if len(self.spans) == 1 else self.read(span)

    @property
    def cells(self) -> int:
        """Rows times channels."""
        return self.n_rows * self.n_channels

    def missing(self, span: slice) -> np.ndarray:
        """Return the gaps, rows by channels, of one of `spans`."""
        if self._gaps is None:
            return np.zeros((self.n_rows, span.stop - span.start), dtype=bool)
        packed = self._gaps[:, span.start // 8 : -(-span.stop // 8)]
        return np.unpackbits(packed, axis=1, count=span.stop - span.start).view(bool)

    def missing_in(self, row: int) -> np.ndarray:
        """Return the gaps of one row, if there are any in the data."""
        assert self._gaps is not None
        return np.unpackbits(self._gaps[row], count=self.n_channels).view(bool)

    @cached_property
    def row_patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row with each pattern of gaps across the channels, and each row's pattern."""
        return group_rows(np.empty((self.n_rows, 0)) if self._gaps is None else self._gaps, self.seen_rows)

    @cached_property
    def later_rows(self) -> np.ndarray:
        """The rows that follow another row of their panel."""
        return np.delete(np.arange(self.n_rows), self.starts[:-1])
