"""The smoothed periodogram of panels with gaps, by prewhitening (Press and Tukey 1956).

A taper would waste part of every epoch, and smoothing would flatten the peaks. So a long least-squares VAR whitens the
data first. The errors' spectrum is nearly flat: it neither leaks nor suffers from smoothing, and the VAR's own transfer
function gives it back its colour.
"""

from typing import NamedTuple

import numpy as np

from statespace_em.analysis.passband import Passband
from statespace_em.analysis.reversal import rows_with_lags
from statespace_em.analysis.spectra import lag_polynomial
from statespace_em.engine import Dataset, by_lag
from statespace_em.engine.products import lagged_products
from statespace_em.models.embedded_var.least_squares import least_squares

# The frequencies are at most this many cycles apart, and at least this many. That resolves lags up to about 50.
_SPACING, _FEWEST_FREQUENCIES = 1 / 256, 48
# Smoothing spreads a line over this many cycles to either side.
RESOLUTION = 2 * _SPACING
# The order of the whitening VAR is at most this, costs at most this share of the rows, and leaves so many rows for each
# of an equation's coefficients. It does not depend on the model, so that likelihoods of different orders compare.
_MOST_LAGS, _LOST_SHARE, _ROWS_PER_COEFFICIENT = 20, 0.08, 5
# That VAR is fitted with white noise of this relative size added, or it would raise the rounding in a deep stop band.
_FLOOR = 1e-6
# The errors of that VAR can stay correlated for this many times its order, above all beside a stop band.
_UNBIASED = 3
# Starts and priors see in a stop band the mean of this many of the nearest frequencies.
_NEAREST = 4


class Periodogram(NamedTuple):
    """The spectral matrices `values` at the frequencies `cycles`, each of which stands for `weights` rows.

    Smoothing and the ends of the runs leave the share `kept` of the standard error of each lag's sample covariance.
    Stretches of larger and smaller errors raise its variance by the factor `clustering` (Lobato et al. 2001).
    """

    cycles: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    kept: np.ndarray
    clustering: float

    def autocovariances(self, n_lags: int) -> np.ndarray:
        """Return those of a spectrum that goes on through the stop bands at the level of their edges."""
        count = max(round(0.5 / np.diff(self.cycles).min()), 2 * n_lags)
        grid = (np.arange(count) + 0.5) / (2 * count)
        distances = np.abs(grid[:, None] - self.cycles)
        # Within a band, the nearest frequency alone.
        is_inside = distances.min(axis=1, keepdims=True) <= _SPACING / 2
        shares = distances.argsort(axis=1).argsort(axis=1) < np.where(is_inside, 1, _NEAREST)
        phases = np.exp(2j * np.pi * np.outer(np.arange(n_lags), grid)) / count
        return np.tensordot(phases @ (shares / shares.sum(axis=1, keepdims=True)), self.values, 1).real


def whitened(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the long VAR, and its errors. Those are NaN unless a row and its lags are complete."""
    orders, lengths = np.arange(1, _MOST_LAGS + 1), data.runs[:, 1]
    kept = np.maximum(lengths - orders[:, None], 0).sum(axis=1)
    is_allowed = (kept >= (1 - _LOST_SHARE) * lengths.sum()) & (
        kept >= _ROWS_PER_COEFFICIENT * data.y.shape[1] * orders
    )
    order = max(int(is_allowed.sum()), 1)
    centred = data.centred(0, len(data.y))
    floor = _FLOOR * np.nanstd(centred, axis=0) * np.random.default_rng(0).standard_normal(centred.shape)
    if not len(lengths) or (found := least_squares(Dataset(centred + floor, data.u, data.starts), order)) is None:
        raise ValueError(
            f"a passband needs more complete rows in succession than these {kept[0]}; drop the channels with many gaps"
        )
    coefs, rows = by_lag(found.coefs), rows_with_lags(data, order)
    own, errors = centred[rows], np.full(centred.shape, np.nan)
    for lag, matrix in enumerate(coefs, 1):
        own -= centred[rows - lag] @ matrix.T
    errors[rows] = own - own.mean(axis=0) * (data.u.shape[1] > 0)
    return coefs, errors


def _bohman(lags: np.ndarray) -> np.ndarray:
    """Return the lag window with the least bias among those that keep a spectrum positive (Papoulis 1973)."""
    return (1 - lags) * np.cos(np.pi * lags) + np.sin(np.pi * lags) / np.pi


def periodogram(data: Dataset, passband: Passband) -> Periodogram:
    """Return that of the centred data within the `passband`."""
    coefs, errors = whitened(data)
    order, n, _ = coefs.shape
    runs = data.runs[data.runs[:, 1] > order] + [order, -order]
    spacing = min(_SPACING, passband.share / (2 * _FEWEST_FREQUENCIES))
    (cycles, shares), rows = passband.cells(spacing), runs[:, 1].sum()
    # With this many lags, the smoothing kernels of neighbouring frequencies sum to a constant.
    lags = np.arange(min(round(1 / spacing), runs[:, 1].max()))
    products = lagged_products(lambda start, stop: errors[start:stop], runs, n, len(lags))
    pairs = np.maximum(runs[:, 1] - lags[:, None], 0).sum(axis=1) / rows
    # Short runs have fewer pairs at longer lags. That bias is undone up to the lags that whitening leaves correlated.
    window = _bohman(lags * spacing) / np.maximum(pairs, max(pairs[: _UNBIASED * order + 1].min(), 0.5))
    half = np.tensordot(np.exp(2j * np.pi * np.outer(cycles, lags)) * window * np.where(lags, 1, 0.5), products, 1)
    # Few runs can then give a negative power, which is measured in the errors' own covariance and set to zero.
    root = np.linalg.cholesky(products[0] / rows)
    inverse = np.linalg.inv(root)
    powers, axes = np.linalg.eigh(inverse @ (half + half.conj().mT) @ inverse.T / rows)
    coloured = np.linalg.solve(lag_polynomial(coefs, cycles), root @ axes * np.sqrt(powers.clip(0))[:, None])
    sizes = np.sum((errors @ inverse.T) ** 2, axis=1, keepdims=True) / n
    together = lagged_products(lambda start, stop: sizes[start:stop], runs, 1, min(_MOST_LAGS + 1, len(lags)))
    clustering = float(together[1:].sum() / (rows * pairs[1 : len(together)].sum())) if len(lags) > 1 else 1.0
    return Periodogram(cycles, rows * shares, coloured @ coloured.conj().mT, window * np.sqrt(pairs), clustering)
