"""Doubts about ratings: subjects who always give one answer, and variances that differ far between subjects.

The rows of each subject begin at `starts`, which ends with the number of rows.
"""

import numpy as np
import pandas as pd

from statespace_em.data.arguments import listing
from statespace_em.reporting.notes import Note

# A subject's variance is judged from at least so many cells, and those of the subjects from at least so many.
_FEWEST_CELLS, _FEWEST_SUBJECTS = 15, 10
# The ratio of the upper to the lower decile of the variances that random coefficients and sampling do not explain.
_MOST_RATIO = 10


def _counts(y: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(1.0 * ~np.isnan(y), starts[:-1])


def constant_notes(y: np.ndarray, starts: np.ndarray, names: list[str], subjects: pd.Index) -> list[Note]:
    """Return the doubt about series that never change, for a model in which a subject's variance can vanish."""
    is_constant = np.fmax.reduceat(y, starts[:-1]) == np.fmin.reduceat(y, starts[:-1])
    found = [
        f"{names[j]} of {subjects[i]}" for i, j in np.argwhere(is_constant & (_counts(y, starts) >= _FEWEST_CELLS))
    ]
    text = (
        f"These series never change, so the likelihood may have no maximum: {listing(found)}. Set them to NaN, or fit "
        'with obs_cov="zero" and without a random "state_var".'
    )
    return [Note(text, "ValueWarning")] * bool(found)


def spread_notes(within: np.ndarray, starts: np.ndarray, names: list[str]) -> list[Note]:
    """Return the doubt about channels whose variances `within` subjects differ far, if the model's do not."""
    counts, squares, found = _counts(within, starts), np.add.reduceat(np.nan_to_num(within**2), starts[:-1]), []
    for name, own, total in zip(names, counts.T, squares.T, strict=True):
        if (is_judged := own >= _FEWEST_CELLS).sum() >= _FEWEST_SUBJECTS:
            low, high = np.quantile(total[is_judged] / own[is_judged], [0.1, 0.9])
            found += [name] * bool(high > _MOST_RATIO * low)
    text = (
        f"The variance of {listing(found)} differs over {_MOST_RATIO}-fold between subjects. Random coefficients may "
        'stand in for that. Add "state_var" to random, or take errors from cov_type="cluster".'
    )
    return [Note(text, "SpecificationWarning")] * bool(found)
