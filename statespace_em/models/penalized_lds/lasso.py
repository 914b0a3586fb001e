"""Lasso regressions that share their regressors, by FISTA (Beck and Teboulle 2009)."""

from typing import TYPE_CHECKING

import numpy as np

from statespace_em.engine._dispatch import load

if TYPE_CHECKING:
    from statespace_em.engine import _fista
else:
    _fista = load("_fista")


def lasso(
    gram: np.ndarray, cross: np.ndarray, penalty: float, start: np.ndarray, reduction: float = 0.0, maxiter: int = 5000
) -> np.ndarray:
    """Minimise ``tr(B gram B') / 2 - tr(B cross') + penalty * sum|B|`` over B.

    The regressors are scaled to unit size, and the momentum restarts whenever it points uphill (O'Donoghue and
    Candes 2015). The result is never worse than `start`.

    Parameters
    ----------
    gram, cross : ndarray
        Summed products of the regressors with themselves, and of the targets with the regressors.
    penalty : float
        Weight of the L1 norm.
    start : ndarray
        Targets by regressors.
    reduction : float
        Stop once a step is this share of the first one, or else at rounding.
    maxiter : int
        Most steps.
    """
    size = np.sqrt(gram.diagonal())
    size = np.where(size > 0, size, 1.0)
    step = 1 / (max(np.linalg.eigvalsh(gram / np.outer(size, size))[-1], 1.0) * size**2)
    current = _fista.lasso(start, np.eye(len(gram)) - gram * step, cross * step, penalty * step, reduction, maxiter)
    change = current - start
    rise = np.vdot(change, (start + change / 2).dot(gram) - cross) + penalty * (np.abs(current) - np.abs(start)).sum()
    return current if rise <= 0 else start
