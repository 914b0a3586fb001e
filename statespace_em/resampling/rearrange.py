"""Data sets made by moving trials, or single channels, about. Gaps move with their data."""

import math
from collections.abc import Sequence

import numpy as np

from statespace_em.engine import Dataset


def _rows(data: Dataset, trials: np.ndarray) -> np.ndarray:
    lengths = data.lengths[trials]
    return np.repeat(data.starts[trials] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def take(data: Dataset, trials: np.ndarray) -> Dataset:
    """Return the panels numbered `trials`, with their inputs."""
    rows, starts = _rows(data, trials), np.r_[0, np.cumsum(data.lengths[trials])]
    return Dataset(data.y[rows], data.u[rows], starts, {name: values[rows] for name, values in data.varying.items()})


def pooled(first: Dataset, second: Dataset) -> Dataset:
    """Return the panels of one data set and then those of another."""
    varying = {name: np.concatenate([values, second.varying[name]]) for name, values in first.varying.items()}
    starts = np.r_[first.starts[:-1], len(first.y) + second.starts]
    return Dataset(np.vstack([first.y, second.y]), np.vstack([first.u, second.u]), starts, varying)


def with_replacement(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    """Draw as many panels as there are."""
    return [take(data, rng.integers(len(data.lengths), size=len(data.lengths)))]


def dealt(data: Dataset, count: int, rng: np.random.Generator) -> list[Dataset]:
    """Split the panels at random into `count` and the rest."""
    return [take(data, np.sort(part)) for part in np.split(rng.permutation(len(data.lengths)), [count])]


def _by_channel(data: Dataset, rows: Sequence[np.ndarray]) -> list[Dataset]:
    """Give each channel its own `rows`. The inputs stay in place, and so does the channels' regression on them."""
    explained = data.u @ data.centre.T
    rest = np.take_along_axis(data.y - explained, np.column_stack(list(rows)), axis=0)
    return [Dataset(explained + rest, data.u, data.starts, data.varying)]


def equally_long(data: Dataset) -> list[np.ndarray]:
    """Return the panels in groups of one length, within which they can be shuffled."""
    return [np.flatnonzero(data.lengths == length) for length in np.unique(data.lengths)]


def count_shuffles(data: Dataset) -> int:
    """Return in how many ways the trials of two channels can be paired."""
    return math.prod(math.factorial(len(group)) for group in equally_long(data))


def shuffled(data: Dataset, rng: np.random.Generator) -> list[Dataset]:
    """Put each channel's trials in an order of its own."""
    orders, groups = np.empty((data.y.shape[1], len(data.lengths)), dtype=int), equally_long(data)
    for order in orders:
        for group in groups:
            order[group] = rng.permutation(group)
    return _by_channel(data, [_rows(data, order) for order in orders])


def shifted(data: Dataset, apart: int, rng: np.random.Generator) -> list[Dataset]:
    """Rotate the channels within each panel, so that any two are at least `apart` rows out of step either way."""
    n, panels = data.y.shape[1], []
    for start, length in data.panels:
        # Places on a circle: the first at 0, and the room beyond the least distances shared out at random.
        slack = np.sort(rng.choice(length - n * apart + n - 1, n - 1, replace=False)) - np.arange(n - 1)
        shifts = rng.permutation(np.r_[0, slack] + apart * np.arange(n))
        panels.append(start + (np.arange(length) + shifts[:, None]) % length)
    return _by_channel(data, list(np.hstack(panels)))
