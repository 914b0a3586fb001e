"""Channels that are combinations of one another, as after an average reference or the removal of components."""

import numpy as np
from scipy import linalg

from statespace_em.data.arguments import listing

_MOST_ROWS, _MOST_CHANNELS = 20_000, 600


def rank_advice(y: np.ndarray, names: list[str], if_rounded: bool = False) -> str:
    """Return a sentence with the rank and the channels to drop, if the rank is short: `if_rounded`, not exactly."""
    # Differences, since series that trend together are nearly collinear with no harm.
    steps = np.diff(np.asarray(y[:_MOST_ROWS], dtype=float), axis=0) if 1 < len(names) <= _MOST_CHANNELS else y[:0]
    steps = steps[~np.isnan(steps).any(axis=1)]
    if len(steps) < 5 * len(names) or not (scale := steps.std(axis=0)).all():
        return ""
    steps = (steps - steps.mean(axis=0)) / scale
    values, vectors = np.linalg.eigh(steps.T @ steps / len(steps))
    values = np.maximum(values, 1e-13)
    if values[0] >= 1e-2:
        return ""
    # Values on a grid carry a rounding error of a twelfth of its step squared, and their differences twice that.
    grid = np.array([np.diff(np.unique(column[~np.isnan(column)])).min() for column in y[:_MOST_ROWS].T])
    rounding, lower, ratios = ((grid / scale) ** 2).max() / 6, values[:-1], values[1:] / values[:-1]
    is_gap = ((ratios > 100) & (lower < 1e-5)) | ((ratios > 10) & (lower < min(2 * rounding, 1e-2)))
    if not is_gap.any() or (if_rounded and values[0] < 1e-13 * len(names)):
        return ""
    lost = int(np.flatnonzero(is_gap)[-1]) + 1
    # Pivoting picks the channels that the others determine best.
    chosen = np.sort(linalg.qr(vectors[:, :lost].T, mode="r", pivoting=True)[1][:lost])
    return (
        f"The {len(names)} channels have rank {len(names) - lost}, as after an average reference or the removal of ICA "
        f"components. Drop {lost}, such as {listing([names[j] for j in chosen], 64)}."
    )
