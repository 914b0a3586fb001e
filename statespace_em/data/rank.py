"""Channels that are combinations of one another, as after an average reference or the removal of components."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from statespace_em.data.arguments import listing

# Limits that keep the search for a short rank cheap beside the fit.
_MOST_ROWS, _MOST_CHANNELS = 20_000, 600


class NullSpace(NamedTuple):
    """The combinations of the channels that do not change from row to row.

    Attributes
    ----------
    dependent : ndarray
        The channels that the others determine best, one for each combination.
    relations : ndarray
        The combinations as columns. Each involves one dependent channel.
    is_exact : bool
        Whether some combination vanishes to the last digits, and not just to the rounding of the data.
    """

    dependent: np.ndarray
    relations: np.ndarray
    is_exact: bool


def _lost(y: np.ndarray, values: np.ndarray, scale: np.ndarray) -> int:
    """Return how many of the rising eigenvalues lie below a gap that rounding or an exact relation explains."""
    if values[0] >= 1e-2:
        return 0
    # Values on a grid carry a rounding error of a twelfth of its step squared, and their differences twice that.
    grid = np.array([np.diff(np.unique(column[~np.isnan(column)])).min() for column in y.T])
    rounding, lower, ratios = ((grid / scale) ** 2).max() / 6, values[:-1], values[1:] / values[:-1]
    is_gap = ((ratios > 100) & (lower < 1e-5)) | ((ratios > 10) & (lower < min(2 * rounding, 1e-2)))
    return int(np.flatnonzero(is_gap).max(initial=-1)) + 1


def null_space(y: np.ndarray, rank: int | None = None) -> NullSpace | None:
    """Return what the channels lack if their rank, as found or as given, is short, and the rows suffice to tell."""
    n = y.shape[1]
    # Differences, since series that trend together are nearly collinear with no harm.
    steps = np.diff(np.asarray(y, dtype=float), axis=0) if 1 < n <= _MOST_CHANNELS else y[:0]
    steps = steps[~np.isnan(steps).any(axis=1)]
    if len(steps) < 5 * n or not (scale := steps.std(axis=0)).all():
        return None
    steps = (steps - steps.mean(axis=0)) / scale
    values, vectors = np.linalg.eigh(steps.T @ steps / len(steps))
    values = np.maximum(values, 1e-13)
    if not (lost := _lost(y, values, scale) if rank is None else n - rank):
        return None
    dependent = np.sort(linalg.qr(vectors[:, :lost].T, mode="r", pivoting=True)[1][:lost])
    relations = vectors[:, :lost] @ np.linalg.inv(vectors[dependent, :lost])
    # A weight within its sampling error would tie together channels that may be in quite different units.
    relations[np.abs(relations) < min(4 * np.sqrt(values[lost - 1] / values[lost] / len(steps)), 1e-3)] = 0
    return NullSpace(dependent, relations / scale[:, None], values[0] < 1e-13 * n)


def rank_advice(y: np.ndarray, names: list[str], if_rounded: bool = False) -> str:
    """Return a sentence with the rank and the channels to drop, if the rank is short: `if_rounded`, not exactly."""
    found = null_space(y[:_MOST_ROWS])
    if found is None or (if_rounded and found.is_exact):
        return ""
    lost = len(found.dependent)
    return (
        f"The {len(names)} channels have rank {len(names) - lost}, as after an average reference or the removal of ICA "
        f"components. Drop {lost}, such as {listing([names[j] for j in found.dependent], 64)}."
    )
