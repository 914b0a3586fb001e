"""States in which an ill-conditioned stationary model keeps its digits.

On filtered data the lags of a VAR are nearly collinear: the powers of its transition grow by many orders before they
decay, and the covariance of its states is singular to rounding. Both are faults of the basis. In the canonical
variates between past and future the states have unit covariance and the data's information about them is diagonal.
All that is extreme is then in the scale of single states, to which floating point is indifferent. The basis need only
be roughly that, since the change itself is exact.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statespace_em.engine.layout import System
from statespace_em.engine.threads import interruptibly

# The states are rebased once the transition's powers grow this much, each state measured in its standard deviation.
MOST_GROWTH = 100.0
# The covariance recursion loses digits with the square of the rebased states' stiffness, and has few left beyond this.
MOST_STIFFNESS = 3e7


class Basis(NamedTuple):
    """The model's states as ``root @ rotation`` times new ones; `root` is lower triangular, `rotation` orthogonal.

    `stiffness` is the most by which the data shrink the standard deviation of a new state. Results have a relative
    error of about that many rounding errors.
    """

    root: np.ndarray
    rotation: np.ndarray
    stiffness: float

    @property
    def forward(self) -> np.ndarray:
        """The matrix that turns new states into the model's."""
        return self.root @ self.rotation

    def solve(self, states: np.ndarray) -> np.ndarray:
        """Return the new states for columns of the model's."""
        return self.rotation.T @ _solve(self.root, states)

    def pullback(self, gradients: np.ndarray) -> np.ndarray:
        """Return gradients with respect to the model's states, for columns of those with respect to the new."""
        return linalg.solve_triangular(self.root, self.rotation @ gradients, trans="T", lower=True, check_finite=False)

    def express(self, system: System) -> System:
        """Return the same model on the new states."""
        transition = self.solve(system.transition @ self.root) @ self.rotation
        noisy = np.flatnonzero(system.state_cov.any(axis=0))
        shocks = self.solve(np.eye(len(transition))[:, noisy])
        state_cov = shocks @ system.state_cov[np.ix_(noisy, noisy)] @ shocks.T
        return system._replace(
            state_coef=np.hstack([transition, self.solve(system.state_input)]),
            obs_coef=np.hstack([system.design @ self.root @ self.rotation, system.obs_input]),
            state_cov=(state_cov + state_cov.T) / 2,
        )

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Turn recorded states and their covariances back into the model's, in place."""
        forward = self.forward
        for name, values in arrays.items():
            if name.endswith("state"):
                values[:] = values @ forward.T
            elif name.endswith("cov"):
                for matrix in values:
                    matrix[:] = forward @ matrix @ forward.T

    def restore_sums(self, gradient: System, informations: list[np.ndarray], moments: list[np.ndarray]) -> None:
        """Do the same for a gradient, for information about the states, and for moments of states and inputs."""
        regressors = linalg.block_diag(self.forward, np.eye(gradient.obs_input.shape[1]))
        gradient.state_coef[:] = self.pullback(gradient.state_coef) @ regressors.T
        gradient.obs_coef[:] = gradient.obs_coef @ regressors.T
        for matrix in (gradient.state_cov, *informations):
            both_sides = self.pullback(self.pullback(matrix).T)
            matrix[:] = (both_sides + both_sides.T) / 2
        for matrix in moments:
            matrix[:] = regressors @ matrix @ regressors.T


def _solve(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(root, right, lower=True, check_finite=False)


def triangle_of(blocks: Iterable[np.ndarray], width: int) -> np.ndarray:
    """Return the R of the QR decomposition of blocks of rows, which are never held together."""
    root = np.zeros((width, width), order="F")
    for block in blocks:
        root = linalg.lapack.dtpqrt(0, min(16, width), root, block, overwrite_a=True)[0]
    return root


def _triangular(columns: np.ndarray) -> np.ndarray:
    """Return a lower triangular root of ``columns @ columns.T`` without forming that product."""
    step = max(int(4e9 / len(columns) ** 2), 64)
    return triangle_of(np.split(columns.T, range(step, columns.shape[1], step)), len(columns)).T


def _root(cov: np.ndarray) -> np.ndarray:
    """Return columns whose outer products sum to `cov`, with any negative eigenvalue taken as positive."""
    used = np.flatnonzero(cov.diagonal())
    scale = np.sqrt(np.abs(cov.diagonal()[used]))
    values, vectors = np.linalg.eigh(cov[np.ix_(used, used)] / np.outer(scale, scale))
    root = np.zeros((len(cov), len(used)))
    root[used] = scale[:, None] * vectors * np.sqrt(np.abs(values))
    return root


def _responses(transition: np.ndarray, shocks: np.ndarray, steps: int) -> list[np.ndarray]:
    responses = [shocks]
    for _ in range(steps - 1):
        responses.append(transition @ responses[-1])
    return responses


def stationary_root(transition: np.ndarray, state_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a triangular U and a well-conditioned P with stationary covariance U P U', or None if there is none.

    The first impulse responses, taken one step at a time, give U. In its basis doubling is accurate.
    """
    m, shocks = len(transition), _root(state_cov)
    responses = np.hstack(_responses(transition, shocks, 6 * -(-m // max(shocks.shape[1], 1))))
    spread = np.linalg.norm(responses, axis=1)
    if not np.isfinite(spread).all():
        return None
    root = _triangular(np.hstack([responses, np.diag(np.where(spread > 0, 1e-14 * spread, 1.0))]))
    power, shocks = _solve(root, transition @ root), _solve(root, shocks)
    cov = shocks @ shocks.T
    for _ in range(45):
        size = np.abs(power).max()
        if not 1e-9 < size < 1e20:
            break
        cov += power @ cov @ power.T
        power = power @ power
    return (root, (cov + cov.T) / 2) if size <= 1e-9 else None


def balance(system: System) -> Basis | None:
    """Return the basis of a system, or None if it has no stationary distribution to rounding."""
    n, m = system.design.shape
    found = stationary_root(system.transition, system.state_cov)
    if found is None:
        return None
    try:
        root = found[0] @ np.linalg.cholesky(found[1] + 1e-3 * np.eye(m))
    except np.linalg.LinAlgError:
        return None
    # The next rows of data as functions of the state, of the shocks between and of their own noise.
    steps, design = -(-3 * m // (2 * n)) + 1, system.design @ root
    transition, shocks = _solve(root, system.transition @ root), _solve(root, _root(system.state_cov))
    forecasts = np.hstack(_responses(transition.T, design.T, steps + 1)).T
    responses, count = forecasts[: steps * n] @ shocks, shocks.shape[1]
    noise = _triangular(np.hstack([_root(system.obs_cov), np.diag(1e-15 * np.linalg.norm(design, axis=1) + 1e-150)]))
    errors = np.zeros((steps * n, steps * (count + n)))
    for step in range(steps):
        errors[step * n :, step * count : (step + 1) * count] = responses[: (steps - step) * n]
    errors[:, steps * count :] = np.kron(np.eye(steps), noise)
    _, values, vectors = interruptibly(np.linalg.svd, _triangular(_solve(_triangular(errors), forecasts[n:]).T).T)
    return Basis(root, vectors.T, max(values[0], 1.0))
