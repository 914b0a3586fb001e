"""Many channels with independent noise, collapsed to as many series as the states that they see.

A row y tells about the state only through ``J = C' R^-1 C`` and ``h = C' R^-1 y``, summed over its observed
channels. Any Z and z with ``Z'Z = J`` and ``Z'z = h`` make ``z = Z x + N(0, I)`` an equivalent observation, whose
log-likelihood differs from that of y by terms without the state (Jungbacker and Koopman 2015).
"""

import math
from typing import Any

import numpy as np

from statespace_em.engine.dataset import Dataset
from statespace_em.engine.engine import Engine, Initial

LOG_2PI = math.log(2 * math.pi)


def group_rows(gaps: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row with each pattern of packed `gaps` among the rows `seen`, and each row's pattern."""
    firsts: dict[bytes, tuple[int, int]] = {}
    patterns = np.zeros(len(gaps), dtype=np.intp)
    for row in np.flatnonzero(seen).tolist():
        patterns[row] = firsts.setdefault(gaps[row].tobytes(), (len(firsts), row))[0]
    return np.array([row for _, row in firsts.values()] or [0], dtype=np.intp), patterns


def _factor(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each Z, and the matrix that takes a row h to z. Directions without information get zeros."""
    scale = np.sqrt(np.abs(np.einsum("pii->pi", information)))[:, :, None]
    scale[scale < 1e-100] = 1.0
    values, vectors = np.linalg.eigh(information / scale / scale.mT)
    informed = (values > 2e-15 * np.maximum(values[:, -1:], 1))[:, None]
    root = np.sqrt(np.where(informed, values[:, None], 1.0))
    return (scale * vectors * (informed * root)).mT, vectors / scale * (informed / root)


class Collapsed:
    """An engine on the collapsed series, which `load` rewrites, followed by any channels that are kept as they are.

    Parameters
    ----------
    kept : Dataset
        Those channels, which may be none, with the inputs, the panels and any time-varying state equation.
    k_states : int
        Number of states.
    loaded : ndarray
        The states that the collapsed channels see.
    seen, patterns : ndarray
        For each row, whether it has a collapsed channel, and the number of its pattern of gaps.
    initial, **options
        As in `Engine`.

    Attributes
    ----------
    system : System
        The matrices for `engine`. The state equation, x[0] and the kept channels' rows are the caller's to set.
    """

    def __init__(
        self,
        kept: Dataset,
        k_states: int,
        loaded: np.ndarray,
        seen: np.ndarray,
        patterns: np.ndarray,
        initial: Initial = "known",
        **options: Any,
    ) -> None:
        self.loaded, self.seen, self.patterns, size = loaded, seen, patterns, len(loaded)
        y = np.hstack([np.where(seen[:, None], np.zeros(size), np.nan), kept.y])
        varying = kept.varying | ({"design": np.zeros((*y.shape, k_states))} if patterns.any() else {})
        self.data = Dataset(y, kept.u, kept.starts, varying)
        self.engine = Engine(self.data, k_states, initial, free_design=kept.y.size > 0, path="stream", **options)
        self.system = self.engine.layout.zeros()
        self.system.obs_cov[:size, :size] = np.eye(size)

    def load(self, information: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take J for each pattern and h for each row. Return each row's z, and a state x with ``Z x = z``."""
        size, (designs, inverses) = len(self.loaded), _factor(information)
        if "design" in self.data.varying:
            design = self.data.varying["design"]
            design[:, :size, self.loaded], design[:, size:] = designs[self.patterns], self.system.design[size:]
            inverses = inverses[self.patterns]
            series = np.einsum("ti,tij->tj", scores, inverses)
            states = np.einsum("tij,tj->ti", inverses, series)
        else:
            self.system.design[:size, self.loaded], series = designs[0], scores @ inverses[0]
            states = series @ inverses[0].T
        self.data.y[self.seen, :size] = series[self.seen]
        return series * self.seen[:, None], states
