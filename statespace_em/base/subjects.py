"""The subjects of pooled panels, and whether their means differ by more than one model for all of them allows."""

import numpy as np
from scipy import stats

from statespace_em.data.arguments import listing
from statespace_em.data.labels import EPOCH_NAMES, Labels
from statespace_em.engine import Dataset, Engine, Initial, System
from statespace_em.reporting.notes import Note

# Every fit to panels makes the test, so its warning needs this p-value over all channels, and on many panels, where
# any misfit is significant, this many times the variance that the model allows.
_CLEAR_LEVEL, _CLEAR_EXCESS = 1e-3, 1.25
# The test takes a pass of the filter for each channel, and is left out above about this many multiplications.
_MOST_WORK = 1e9


def subject_numbers(labels: Labels) -> np.ndarray:
    """Return the number of each panel's subject, which is the first level of the index that has several values."""
    if (keys := labels.keys) is not None:
        for level in range(keys.nlevels):
            if (numbers := keys.get_level_values(level).factorize(use_na_sentinel=False)[0]).any():
                return numbers
    return np.zeros(len(labels.times), dtype=int)


def by_subject(values: np.ndarray, labels: Labels) -> np.ndarray:
    """Return the sums of ``values[panel]`` over each subject's panels."""
    numbers = subject_numbers(labels)
    np.add.at(sums := np.zeros((numbers.max() + 1, *values.shape[1:])), numbers, values)
    return sums


def _scores(system: System, data: Dataset, initial: Initial, starts: np.ndarray) -> np.ndarray:
    """Return the score of a shift, and its information, as ``[panel, which of the two, channel]``."""

    def errors(y: np.ndarray) -> np.ndarray:
        engine = Engine(Dataset(y, data.u, data.starts, data.varying), len(system.state_cov), initial)
        return engine.trace(system.pack(), "standardized", check=False)["standardized"]

    own, found = errors(data.y), []
    for shift in np.diag(np.nanstd(data.y, axis=0)):
        effect = errors(data.y + shift) - own
        found.append([np.add.reduceat(np.sum(effect * one, axis=1), starts[:-1]) for one in (own, effect)])
    return np.transpose(found)


def _differ(scores: np.ndarray) -> np.ndarray:
    """Return for each channel whether the `_scores` are clearly too large."""
    squares = scores[:, 0] ** 2 / np.where(scores[:, 1] > 0, scores[:, 1], np.nan)
    total, count = np.nansum(squares, axis=0), np.maximum(np.sum(~np.isnan(squares), axis=0), 1)
    return (total > _CLEAR_EXCESS * count) & (len(total) * stats.chi2.sf(total, count) < _CLEAR_LEVEL)


def subject_notes(system: System, data: Dataset, initial: Initial, labels: Labels) -> list[Note]:
    """Return a doubt if the panels' means are clearly too far apart. Epochs of one recording are no subjects."""
    (rows, n), keys = data.y.shape, labels.keys
    is_large = rows * n * (n + len(system.state_cov)) ** 3 > _MOST_WORK
    if keys is None or len(keys) < 2 or is_large or any(name in EPOCH_NAMES for name in keys.names):
        return []
    scores = _scores(system, data, initial, labels.starts)
    # Slow dynamics can explain the mean of each short day, but not that a subject's days agree.
    is_clear = _differ(scores) | _differ(by_subject(scores, labels))
    names = listing(np.array(labels.names)[is_clear].tolist())
    text = (
        f"The panels differ in their means by more than the model allows, in {names}. It takes those differences for "
        "slow dynamics, which biases the coefficients and gives false links. If the panels are subjects, use "
        "MultilevelVAR, or fit each alone and pass the results to compare_groups."
    )
    return [Note(text, "SpecificationWarning")] * bool(is_clear.any())
