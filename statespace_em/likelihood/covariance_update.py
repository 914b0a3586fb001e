"""The covariance half of the M-step where no average of residual moments solves it."""

from collections.abc import Sequence

import numpy as np

from statespace_em.numerics.linalg import semidefinite_cholesky, solve_normal
from statespace_em.optimize.line_search import backtrack
from statespace_em.parameters.coordinates import Block


def anchored_root_update(moment: np.ndarray, first: float) -> np.ndarray:
    """Return the Cholesky factor of the most likely covariance whose first variance is fixed (Galka 2020, Eq. 66).

    Only the first column differs from the factor of `moment`. The product is semidefinite by construction.
    """
    root = semidefinite_cholesky(moment)
    root[:, 0] *= np.sqrt(first) / root[0, 0]
    return root


def scoring_update(params: np.ndarray, free: np.ndarray, blocks: Sequence[tuple[Block, np.ndarray, int]]) -> np.ndarray:
    """Maximise the expected log-likelihood over the parameters `free` of general blocks, by Fisher scoring.

    Each block comes with its mean residual moment and the number of residuals. No step lowers the objective.
    """

    def matrices(values: np.ndarray) -> list[np.ndarray]:
        return [np.where(block.index >= 0, values[block.index], block.base) for block, _, _ in blocks]

    def objective(values: np.ndarray) -> float:
        total = 0.0
        for cov, (_, moment, count) in zip(matrices(values), blocks, strict=True):
            try:
                root = np.linalg.cholesky(cov)
            except np.linalg.LinAlgError:
                return -np.inf
            total -= count * (2 * np.log(root.diagonal()).sum() + np.trace(np.linalg.solve(cov, moment)))
        return total

    def improved(params: np.ndarray, step: np.ndarray, best: float) -> np.ndarray | None:
        return backtrack(lambda length: params + length * step, lambda point: objective(point) > best, 0.5, 20).point

    masks = [1.0 * (block.index == free[:, None, None]) for block, _, _ in blocks]
    best = objective(params)
    for _ in range(20 if np.isfinite(best) else 0):
        gradient, information = np.zeros(len(free)), np.zeros((len(free), len(free)))
        for cov, mask, (_, moment, count) in zip(matrices(params), masks, blocks, strict=True):
            precision = np.linalg.inv(cov)
            weighted = (precision @ mask @ precision).reshape(len(free), -1)
            gradient += count * weighted @ (moment - cov).ravel()
            information += count * weighted @ mask.reshape(len(free), -1).T
        step = np.zeros_like(params)
        step[free] = solve_normal(information, gradient)
        if gradient @ step[free] < 1e-12:
            break
        if (better := improved(params, step, best)) is None:
            break
        params, best = better, objective(better)
    return params
