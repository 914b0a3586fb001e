"""The expected information of a time-invariant model, from its spectrum f.

Per row it is the mean over frequencies of tr(f^-1 df f^-1 df) / 2. One matrix entry changes f by l r + (l r)^H, for
a column l that depends on the entry's row and a row r that depends on its column, so each pair of matrices costs two
matrix products over the frequencies. That is far less than a Hessian by differences, and a guide for the optimiser.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from statespace_em.engine import System
from statespace_em.estimation.structure import Structure

_FREQUENCIES = 96


class _Effect(NamedTuple):
    """The vectors l and r of one matrix, by frequency, and the map from their pairs to the parameters."""

    left: np.ndarray
    right: np.ndarray
    owners: Any


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(1, 2)


def _mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real part of the mean of ``first[:, i, j] * second[:, k, l]``."""
    a, b = (stack.reshape(len(stack), -1) for stack in (first, second))
    total = np.vstack([a.real, a.imag]).T @ np.vstack([b.real, -b.imag])
    return total.reshape(*first.shape[1:], *second.shape[1:]) / len(first)


def whittle_information(structure: Structure, system: System) -> np.ndarray:
    """Return the information per row about the parameters of the transition, the design and the two covariances."""
    (n, m), patterns = system.design.shape, structure.patterns
    lag = np.exp(-1j * np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)[:, None, None]
    response = np.linalg.inv(np.eye(m) - lag * system.transition)
    transfer = system.design @ response
    cross = response @ (system.state_cov @ _adjoint(transfer))
    precision = np.linalg.inv(system.design @ cross + system.obs_cov)
    identity = np.broadcast_to(np.eye(n), precision.shape)
    effects = []
    for pattern, left, right in [
        (patterns.transition, transfer, lag * cross),
        (patterns.design, identity, cross),
        (patterns.state_cov, transfer, _adjoint(transfer) / 2),
        (patterns.obs_cov, identity, identity / 2),
    ]:
        rows, columns = (pattern >= 0).any(axis=1), (pattern >= 0).any(axis=0)
        own = pattern[rows][:, columns].ravel()
        if len(own):
            free = np.flatnonzero(own >= 0)
            owners = sparse.csr_array((np.ones(len(free)), (own[free], free)), (structure.size, len(own)))
            effects.append(_Effect(left[:, :, rows], right[:, columns], owners))
    total = np.zeros((structure.size, structure.size))
    for a, b in combinations_with_replacement(effects, 2):
        crossed = _mean_product(b.right @ precision @ a.left, a.right @ precision @ b.left).transpose(1, 2, 3, 0)
        direct = _mean_product(_adjoint(b.left) @ precision @ a.left, a.right @ precision @ _adjoint(b.right))
        by_entry = (crossed + direct.transpose(1, 2, 0, 3)).reshape(a.owners.shape[1], -1)
        block = b.owners @ (a.owners @ by_entry).T
        total += block if a is b else block + block.T
    return total
