"""The test for a response that epochs share."""

import numpy as np
from scipy import stats

from statespace_em.data.labels import EPOCH_NAMES, Labels

# The level of the test over all channels. It is low, since most data have no response and should draw no warning.
_LEVEL = 1e-3
# With fewer epochs, the correlation between rows cannot be estimated well enough to keep that level.
_FEWEST_EPOCHS = 8
# Limits that keep the test cheap beside the fit. Further epochs are added to the first ones.
_MOST_CHANNELS, _MOST_EPOCHS = 128, 100


def _pvalue(paths: np.ndarray) -> float:
    """Test that the rows of `paths` have a constant mean: repeated measures, corrected as by Huynh and Feldt (1976)."""
    count, length = paths.shape
    paths = paths - paths.mean(axis=1, keepdims=True)
    mean = paths.mean(axis=0)
    products = (paths - mean) @ (paths - mean).T
    if not (spread := products.trace()) > 0:
        return 1.0
    plain = 1 / np.sum((products / spread) ** 2)
    freedom = np.clip((count * plain - 2) / max(count - 1 - plain, 1.0), 1, length - 1)
    return float(stats.f.sf(count * (count - 1) * (mean @ mean) / spread, freedom, freedom * (count - 1)))


def evoked_channels(labels: Labels, panels: list[np.ndarray], inputs: np.ndarray) -> list[int]:
    """Return channels whose mean over epochs varies with time, beyond what the stacked regressors `inputs` explain.

    The panels are epochs if their labels are named so and they have the same times.
    """
    is_epoched = labels.keys is not None and str(labels.keys.names[-1]).lower() in EPOCH_NAMES and not labels.breaks
    if not is_epoched or not all(time.equals(labels.times[0]) for time in labels.times):
        return []
    inputs = inputs.reshape(len(panels), len(panels[0]), -1)
    inputs = inputs[..., np.ptp(inputs, axis=1).any(axis=0)]
    channels = _tested(len(labels.columns))
    every = (np.array([panel[:, j] for panel in panels], dtype=float) for j in channels)
    return [j for j, paths in zip(channels, every, strict=True) if _responds(paths, inputs, _LEVEL / len(channels))]


def differing_channels(values: np.ndarray, conditions: np.ndarray) -> list[int]:
    """Return channels whose response differs between the `conditions` of `values`, given as (epoch, channel, time)."""
    codes, counts = np.unique(conditions, return_counts=True)
    groups = [conditions == code for code in codes[counts >= _FEWEST_EPOCHS]]
    if len(codes) < 2 or not groups:
        return []
    channels, found = _tested(values.shape[1]), []
    for j in channels:
        # Taking out the mean of all epochs leaves the test a little below its level.
        paths = values[:, j] - np.ma.filled(np.ma.masked_invalid(values[:, j]).mean(axis=0), np.nan)
        level = _LEVEL / len(channels) / len(groups)
        found += [j] * any(_responds(paths[own], np.empty((*paths[own].shape, 0)), level) for own in groups)
    return found


def _tested(count: int) -> range:
    return range(0, count, -(-count // _MOST_CHANNELS))


def _responds(paths: np.ndarray, inputs: np.ndarray, level: float) -> bool:
    """Return whether the mean of one channel's `paths` varies with time, beyond what the `inputs` explain."""
    is_seen = np.isfinite(paths).any(axis=0)
    paths, inputs = paths[:, is_seen], inputs[:, is_seen]
    # An epoch that is there twice would pass for a response.
    kept = list({path.tobytes(): i for i, path in enumerate(paths) if np.isfinite(path).all()}.values())
    if len(kept) < _FEWEST_EPOCHS or paths.shape[1] < 3:
        return False
    paths, u = paths[kept], inputs[kept] - inputs[kept].mean(axis=1, keepdims=True)
    if u.shape[2]:
        u = u / np.maximum(np.abs(u).max(axis=(0, 1)), np.finfo(float).tiny)
        paths = paths - u @ np.linalg.lstsq(u.reshape(paths.size, -1), paths.ravel())[0]
    size = -(-len(paths) // _MOST_EPOCHS)
    paths = paths[: len(paths) // size * size].reshape(size, -1, paths.shape[1]).sum(axis=0)
    # Differences show a brief response among slow waves, and levels a slow one in noise.
    return min(_pvalue(paths), _pvalue(np.diff(paths))) < level / 2
