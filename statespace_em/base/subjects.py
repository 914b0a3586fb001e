"""Whether pooled panels differ in their means by more than one model for all of them allows."""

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


def _scores(system: System, data: Dataset, initial: Initial) -> np.ndarray:
    """Return the standardized score of a shift in each panel (rows) and channel; NaN where it has no cells."""

    def errors(y: np.ndarray) -> np.ndarray:
        engine = Engine(Dataset(y, data.u, data.starts, data.varying), len(system.state_cov), initial)
        return engine.trace(system.pack(), "standardized", check=False)["standardized"]

    own, found = errors(data.y), []
    for shift in np.diag(np.nanstd(data.y, axis=0)):
        effect = errors(data.y + shift) - own
        score, information = (np.add.reduceat(np.sum(effect * one, axis=1), data.starts[:-1]) for one in (own, effect))
        found.append(score / np.sqrt(np.where(information > 0, information, np.nan)))
    return np.transpose(found)


def subject_notes(system: System, data: Dataset, initial: Initial, labels: Labels) -> list[Note]:
    """Return a doubt if the panels' means are clearly too far apart. Epochs of one recording are no subjects."""
    (rows, n), keys = data.y.shape, labels.keys
    is_large = rows * n * (n + len(system.state_cov)) ** 3 > _MOST_WORK
    if keys is None or len(keys) < 2 or is_large or any(name in EPOCH_NAMES for name in keys.names):
        return []
    scores = _scores(system, data, initial)
    total, count = np.nansum(scores**2, axis=0), np.maximum(np.sum(~np.isnan(scores), axis=0), 1)
    is_clear = (total > _CLEAR_EXCESS * count) & (n * stats.chi2.sf(total, count) < _CLEAR_LEVEL)
    names = listing(np.array(labels.names)[is_clear].tolist())
    text = (
        f"The panels differ in their means by more than the model allows, in {names}. It takes those differences for "
        "slow dynamics, which biases the coefficients and gives false links. If the panels are subjects, use "
        "MultilevelVAR."
    )
    return [Note(text, "SpecificationWarning")] * bool(is_clear.any())
