"""The M-step of a state equation with unit noise, over the transition and the basis of the states together.

With many channels the states are all but observed, so plain EM can hardly rescale or rotate them. Replacing x by
``M x`` and the design C by ``C M^-1`` leaves the observation equation as it is, so M can be a further unknown of
the M-step (parameter expansion: Liu, Rubin and Wu 1998). With B the least-squares transition, W its residual
moment, S the moment of the lagged states and n the number of rows, the step lowers

    tr(M W M') / 2 + tr(E S E') / 2 - n log|det M| + l1 sum|A| + tr(M^-T G M^-1),    E = M B - A M,

where ``G = l2 C'C`` carries the ridge penalty on the design.
"""

from dataclasses import dataclass

import numpy as np

from statespace_em.engine._dispatch import _fista


@dataclass(frozen=True)
class StateRegression:
    """The terms B, W, S, n, l1 and G of the objective above."""

    coef: np.ndarray
    residual: np.ndarray
    lagged: np.ndarray
    n_rows: int
    l1: float
    ridge: np.ndarray

    def solve(self, transition: np.ndarray, steps: int, enough: float) -> tuple[np.ndarray, np.ndarray]:
        """Return M and A, no worse than the identity and `transition`.

        Without an L1 penalty they are the minimum. With one, M takes at most `steps` steps, fewer once these
        gain less than `enough` each, and A is the Lasso in that basis.
        """
        basis = self._whitener()
        unpenalised = np.linalg.solve(basis.T, (basis @ self.coef).T).T
        if not self.l1:
            return basis, unpenalised
        search, m = _fista.BasisSearch(**vars(self)), len(basis)
        starts = np.concatenate([np.eye(m), transition]), np.concatenate([basis, unpenalised])
        start = min(starts, key=search.value)
        found = search.descend(start, 0.4 / self._curvature(start[m:]), steps, enough)
        basis, transition = found[:m], found[m:]
        weighted = self.lagged @ basis.T
        return basis, lasso(basis @ weighted, basis @ self.coef @ weighted, self.l1, transition, reduction=1e-3)

    def _whitener(self) -> np.ndarray:
        """Return the symmetric M that is best without an L1 penalty: Q = M^-2 solves W = n Q + 2 Q G Q."""
        values, vectors = np.linalg.eigh(self.residual)
        if not values[0] > 1e-14 * values[-1]:
            raise np.linalg.LinAlgError("a state has lost its noise; use fewer states or a penalty")
        if not self.ridge.any():
            return vectors * np.sqrt(self.n_rows / values) @ vectors.T
        root = vectors * np.sqrt(values)
        sizes, turn = np.linalg.eigh(root.T @ self.ridge @ root)
        root = root @ turn * np.sqrt(2 / (self.n_rows + np.sqrt(self.n_rows**2 + 8 * np.maximum(sizes, 0))))
        vectors, values, _ = np.linalg.svd(root)
        return vectors / values @ vectors.T

    def _curvature(self, transition: np.ndarray) -> np.ndarray:
        """Return roughly the second derivative in each entry of M and A, at M = I."""
        size, cross, ridge = self.lagged.diagonal(), self.coef @ self.lagged, self.ridge.diagonal()
        coupled = (cross * self.coef).sum(axis=1) + np.outer((transition**2).sum(axis=0), size)
        coupled -= np.outer(transition.diagonal(), cross.diagonal())
        own = self.n_rows + self.residual.diagonal() + 3 * (ridge + ridge[:, None])
        return np.concatenate([own + np.abs(coupled), size[None].repeat(len(size), axis=0)])


def lasso(
    gram: np.ndarray, cross: np.ndarray, penalty: float, start: np.ndarray, reduction: float = 0.0, maxiter: int = 5000
) -> np.ndarray:
    """Minimise ``tr(B gram B') / 2 - tr(B cross') + penalty * sum|B|`` over B, by FISTA (Beck and Teboulle 2009).

    The regressors are scaled to unit size, and the momentum restarts whenever it raises the objective (O'Donoghue and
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
