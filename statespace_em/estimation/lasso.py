"""Lasso regressions that share their regressors, by FISTA (Beck and Teboulle 2009)."""

import math

import numpy as np


def shrink(values: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Move `values` towards zero by `amount`, stopping at exactly zero."""
    return values - np.minimum(np.maximum(values, -amount), amount)


def next_momentum(weight: float) -> tuple[float, float]:
    """Return FISTA's next weight, and the share of the last step by which to run ahead."""
    following = 0.5 + math.sqrt(0.25 + weight * weight)
    return following, (weight - 1) / following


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
    keep, push, amount = np.eye(len(gram)) - gram * step, cross * step, penalty * step
    current = ahead = start
    weight, enough = 1.0, 1e-28 * np.vdot(push, push)
    for iteration in range(maxiter):
        new = shrink(ahead.dot(keep) + push, amount)
        descent, move, current = new - ahead, new - current, new
        length = np.vdot(descent, descent)
        if iteration == 0:
            enough = max(enough, reduction**2 * length)
        if length <= enough:
            break
        weight, share = next_momentum(weight if np.vdot(descent, move) > 0 else 1.0)
        ahead = new + share * move
    change = current - start
    rise = np.vdot(change, (start + change / 2).dot(gram) - cross) + penalty * (np.abs(current) - np.abs(start)).sum()
    return current if rise <= 0 else start
