"""The two products with the standardised data, which leave the standardisation to the small factors."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.models.penalized_lds.channels import WideData

# A baseline of at most so many spreads is taken out after a product. A larger one would cancel too many digits.
_NEAR = 2.0
# Spreads beyond this or its inverse could take a product out of the range of float32.
_EXTREME = 1e12


def suits_float32(wide: WideData) -> bool:
    """Return whether float32 holds the data exactly, and they are too many to be kept as one float64 block."""
    return len(wide.spans) > 1 and all(np.can_cast(panel.dtype, np.float32) for panel in wide.panels)


class _Reading(NamedTuple):
    """How to get a block B, for which ``B * scale - u @ rest`` is standardised: `columns`, less `level` if any."""

    columns: slice | np.ndarray | None
    level: np.ndarray | None
    rest: np.ndarray
    scale: np.ndarray


class Products:
    """Multiplies blocks of `wide` in `dtype`.

    BLAS reads the user's own array where the baseline is small, and otherwise a block less each channel's level. With
    gaps, a steep trend or extreme units it gets the standardised block.
    """

    def __init__(self, wide: WideData, dtype: type = np.float64) -> None:
        self.wide, self.dtype = wide, np.dtype(dtype)
        first, *others = wide.panels
        is_plain = first.dtype == dtype and min(first.strides) == first.itemsize and first.flags.aligned
        self._is_readable = is_plain and not others
        self._readings = {span.start: self._plan(span) for span in wide.spans}

    def _plan(self, span: slice) -> _Reading:
        wide, u = self.wide, self.wide.u
        used, spread = wide.channels.used[span], wide.channels.spread[span]
        rest = wide.channels.baseline[used].T / spread
        is_steep = len(rest) > 1 and np.abs(rest[1]).max() * u[:, 1].max() > 2 * _NEAR
        is_extreme = not 1 / _EXTREME < spread.min() <= spread.max() < _EXTREME
        if len(wide.spans) == 1 or is_steep or is_extreme or wide.counts[span].min() < wide.n_rows:
            return _Reading(None, None, np.zeros_like(rest), np.ones(len(used)))
        columns, middle = slice(used[0], used[-1] + 1) if used[-1] - used[0] < len(used) else used, u.mean(0) @ rest
        if np.abs(middle).max() <= _NEAR:
            return _Reading(columns, None, rest, 1 / spread)
        level = (middle * spread).astype(self.dtype)
        rest[:1] -= level / spread
        return _Reading(columns, level, rest, 1 / spread)

    def _block(self, span: slice) -> np.ndarray:
        wide, (columns, level, *_) = self.wide, self._readings[span.start]
        if columns is None:
            return wide.block(span).astype(self.dtype, copy=False)
        parts = (_select(panel, columns) for panel in wide.panels)
        if level is None and self._is_readable:
            return next(parts)
        block = np.empty_like(wide.panels[0], self.dtype, shape=(wide.n_rows, span.stop - span.start), subok=False)
        for part, (start, stop) in zip(parts, pairwise(wide.starts), strict=True):
            block[start:stop] = part
        if level is not None:
            block -= level
        return block

    def over_channels(self, span: slice, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return P and Q, for which ``P - u @ Q`` is the standardised block times the weighted `rows`."""
        *_, rest, scale = self._readings[span.start]
        factor = (rows * (weights * scale)[:, None]).astype(self.dtype, copy=False)
        return self._block(span) @ factor, (rest * weights) @ rows

    def over_rows(self, span: slice, regressors: np.ndarray) -> np.ndarray:
        """Return the transposed standardised block times `regressors`, which must be orthogonal to the trend."""
        cross = self._block(span).T @ regressors
        cross *= self._readings[span.start].scale.astype(self.dtype)[:, None]
        return cross


def _select(panel: np.ndarray, columns: slice | np.ndarray) -> np.ndarray:
    """Return the columns. `take` is the faster way across rows, but would copy an array of another layout whole."""
    is_taken = isinstance(columns, np.ndarray) and panel.flags.c_contiguous and panel.flags.aligned
    return panel.take(columns, axis=1) if is_taken else panel[:, columns]  # type: ignore[arg-type]
