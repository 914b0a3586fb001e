"""The M-step of a state equation with unit noise, over the transition and the basis of the states together.

With many channels the states are all but observed, so plain EM can hardly rescale or rotate them. Replacing x by
``M x`` and the design C by ``C M^-1`` leaves the observation equation as it is, so M can be a further unknown of
the M-step (parameter expansion: Liu, Rubin and Wu 1998). With B the least-squares transition, W its residual
moment, S the moment of the lagged states and n the number of rows, the step lowers

    tr(M W M') / 2 + tr(E S E') / 2 - n log|det M| + l1 sum|A| + tr(M^-T G M^-1),    E = M B - A M,

where ``G = l2 C'C`` carries a ridge on the design.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from statespace_em.estimation.lasso import lasso, next_momentum, shrink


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
        whitened = np.array([basis, np.linalg.solve(basis.T, (basis @ self.coef).T).T])
        if not self.l1:
            return basis, whitened[1]
        start = min(np.array([np.eye(len(basis)), transition]), whitened, key=self.value)
        basis, transition = self._descend(start, steps, enough)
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
        pull, turn = np.linalg.eigh(root.T @ self.ridge @ root)
        root = root @ turn * np.sqrt(2 / (self.n_rows + np.sqrt(self.n_rows**2 + 8 * np.maximum(pull, 0))))
        vectors, values, _ = np.linalg.svd(root)
        return vectors / values @ vectors.T

    def value(self, point: np.ndarray) -> float:
        """Return the objective at M and A, stacked."""
        return self._smooth(point) + self.l1 * np.abs(point[1]).sum()

    def _smooth(self, point: np.ndarray, gradient: np.ndarray | None = None) -> float:
        """Return the objective without its L1 term, and write its gradient if given room."""
        basis, transition = point[0], point[1]
        factor, pivots, singular = lapack.dgetrf(basis)
        if singular:
            return math.inf
        inverse = lapack.dgetri(factor, pivots)[0]
        error = basis.dot(self.coef) - transition.dot(basis)
        spread, pull, shrunk = basis.dot(self.residual), error.dot(self.lagged), self.ridge.dot(inverse)
        if gradient is not None:
            outward = self.n_rows * inverse + 2 * inverse.dot(shrunk.T).dot(inverse)
            gradient[0] = spread + pull.dot(self.coef.T) - transition.T.dot(pull) - outward.T
            gradient[1] = -pull.dot(basis.T)
        squares = 0.5 * (np.vdot(spread, basis) + np.vdot(pull, error)) + np.vdot(shrunk, inverse)
        return float(squares - self.n_rows * np.log(np.abs(factor.diagonal())).sum())

    def _curvature(self, transition: np.ndarray) -> np.ndarray:
        """Return roughly the second derivative in each entry of M and A, at M = I."""
        size, cross, ridge = self.lagged.diagonal(), self.coef @ self.lagged, self.ridge.diagonal()
        coupled = (cross * self.coef).sum(axis=1) + np.outer((transition**2).sum(axis=0), size)
        coupled -= np.outer(transition.diagonal(), cross.diagonal())
        own = self.n_rows + self.residual.diagonal() + 3 * (ridge + ridge[:, None])
        return np.array([own + np.abs(coupled), np.broadcast_to(size, own.shape)])

    def _descend(self, point: np.ndarray, steps: int, enough: float) -> np.ndarray:
        """Run FISTA on M and A, with backtracking, and with a restart in place of any step that would rise."""
        curvature, gradient = self._curvature(point[1]), np.zeros_like(point)
        ahead, best, weight, step = point, self.value(point), 1.0, 0.5 / curvature
        checked, rounding = best, 1e-14 * (abs(best) + self.n_rows)
        for count in range(1, steps + 1):
            height = self._smooth(ahead, gradient)
            for _ in range(40):
                new = ahead - step * gradient
                new[1] = shrink(new[1], self.l1 * step[1])
                move, smooth = new - ahead, self._smooth(new)
                if smooth <= height + np.vdot(move, gradient + 0.5 * move / step) + rounding:
                    break
                step = 0.6 * step
            value = smooth + self.l1 * np.abs(new[1]).sum()
            if value < best:
                weight, share = next_momentum(weight)
                ahead, point, best = new + share * (new - point), new, value
            elif ahead is point:
                break
            else:
                ahead, weight = point, 1.0
            if count % 10 == 0:
                if checked - best < 10 * enough:
                    break
                checked = best
        return point
