"""Hamiltonian Monte Carlo with all chains in one batch.

Each iteration is one leapfrog step, and the momentum is refreshed only in part (Horowitz 1991), so that every chain
takes the same work. A rejection reverses the momentum, which turns a chain back from the edge of the support. The
uniform number that decides it drifts slowly, so that rejections come in runs (Neal 2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace_em.runtime.progress import tick

# Given points as rows, their log densities, which are -inf outside the support, and the gradients.
LogDensity = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The steps after each of which the metric is estimated again, and then those that only settle the step size.
_WINDOWS, _SETTLING = (20, 30, 60, 140), 50
# The share of steps that the step size is tuned to accept.
_ACCEPTANCE = 0.85
# The steps between two draws. The short ones free a chain from a narrow place, such as that near a unit root.
_SHARES = (1.0,) * 13 + (0.3,) * 3
# The distance, in standard deviations, over which a momentum is forgotten: short while the chains leave their start.
_WARM_MEMORY, _MEMORY = 1.0, 4.0
# The move of the uniform number in each step, on a circle of length 2.
_DRIFT = 0.03
# The old metric counts as so many points in the estimate of the new one.
_OLD_METRIC = 20
# A step has diverged if the energy rises by more than this, which is Stan's limit.
_DIVERGENCE = 1000


class Chains(NamedTuple):
    """The `draws`, as ``[chain, iteration, coordinate]``, and whether a step on the way to each `diverged`."""

    draws: np.ndarray
    diverged: np.ndarray


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T


class _Sampler:
    """The chains move in coordinates z, for which ``x = z + z[even]**2 @ shear``. That map keeps volumes."""

    def __init__(
        self, density: LogDensity, x: np.ndarray, root: np.ndarray, even: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._density, self._root, self._even, self._rng = density, root, even, rng
        self._shear, self._size, self.x = np.zeros((len(even), x.shape[1])), 0.3, x.copy()
        self._momentum, self._uniform = rng.standard_normal(x.shape), rng.uniform(-1, 1, len(x))
        self._place()

    def _place(self) -> None:
        self._z = self.x - self.x[:, self._even] ** 2 @ self._shear
        _, self._value, self.gradient, self._force = self._evaluate(self._z)

    def _sheared(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in z."""
        out = gradient.copy()
        out[:, self._even] += 2 * x[:, self._even] * (gradient @ self._shear.T)
        return out

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        x = z + z[:, self._even] ** 2 @ self._shear
        value, gradient = self._density(x)
        return x, value, gradient, self._sheared(x, gradient) @ self._root

    def step(self, memory: float, share: float = 1.0) -> np.ndarray:
        """Take this `share` of a step in every chain, and return the logarithms of the Metropolis ratios."""
        size, kept = share * self._size, np.exp(-share * self._size / memory)
        old = kept * self._momentum + (1 - kept**2) ** 0.5 * self._rng.standard_normal(self.x.shape)
        new = old + size / 2 * self._force
        z = self._z + size * new @ self._root.T
        x, value, gradient, force = self._evaluate(z)
        new += size / 2 * force
        ratios = np.fmax(value - self._value + (old * old - new * new).sum(axis=1) / 2, -np.inf)
        self._uniform = (self._uniform + 1 + _DRIFT) % 2 - 1
        for chain in (~(np.log(np.abs(self._uniform)) < ratios)).nonzero()[0]:
            z[chain], x[chain], value[chain] = self._z[chain], self.x[chain], self._value[chain]
            gradient[chain], force[chain], new[chain] = self.gradient[chain], self._force[chain], -old[chain]
        self._uniform *= np.exp(self._value - value + (new * new - old * old).sum(axis=1) / 2)
        self._z, self.x, self._value, self.gradient, self._force, self._momentum = z, x, value, gradient, force, new
        return ratios

    def tune(self, memory: float, rate: float) -> None:
        """Take a step, and move the step size towards the wanted acceptance."""
        self._size *= np.exp(rate * (np.exp(np.minimum(self.step(memory), 0)).mean() - _ACCEPTANCE))

    def adapt(self, x: np.ndarray, gradients: np.ndarray) -> None:
        """Estimate the shear and the metric from points and their gradients.

        A ridge that is straight in a variance is a parabola in its root, and the regression on the squares straightens
        it. The metric is the geometric mean of the points' covariance and the inverse of the gradients', which is exact
        for a normal density from very few points.
        """
        even, squares = self._even, x[:, self._even] ** 2
        scale = squares.std(axis=0) + 1e-300
        slopes = np.linalg.lstsq((squares - squares.mean(axis=0)) / scale, x - x.mean(axis=0), rcond=None)[0]
        self._shear = slopes / scale[:, None]
        self._shear[:, even] = 0
        z, forces = x - squares @ self._shear, self._sheared(x, gradients)
        z[:, even], forces[:, even] = np.abs(x[:, even]), forces[:, even] * np.sign(x[:, even])
        whitened = np.linalg.solve(self._root, (z - z.mean(axis=0)).T), (forces @ self._root).T
        spread, steepness = (np.cov(one) + _OLD_METRIC / len(x) * np.eye(len(one)) for one in whitened)
        half = _power(steepness, 0.5)
        root = self._root @ np.linalg.solve(half, _power(half @ spread @ half, 0.25))
        # By symmetry, a coordinate whose sign has no effect is uncorrelated with all the others.
        metric, own = root @ root.T, np.sum(root[even] ** 2, axis=1)
        metric[even, :] = metric[:, even] = 0
        metric[even, even] = own
        self._root = np.linalg.cholesky(metric)
        self._place()


def run_chains(
    density: LogDensity, starts: np.ndarray, root: np.ndarray, even: np.ndarray, length: int, rng: np.random.Generator
) -> Chains:
    """Warm up a chain from each row of `starts`, and return `length` draws of each.

    ``root @ root.T`` is a first guess of the covariance. The density is an even function of each coordinate in `even`.
    """
    with np.errstate(all="ignore"):
        sampler, history = _Sampler(density, starts, root, even, rng), list[tuple[np.ndarray, np.ndarray]]()
        for window in _WINDOWS:
            del history[: len(history) // 2]
            for _ in range(window):
                sampler.tune(_WARM_MEMORY, 1.0)
                history.append((sampler.x, sampler.gradient))
            sampler.adapt(*map(np.vstack, zip(*history, strict=True)))
        for _ in range(_SETTLING):
            sampler.tune(_MEMORY, 0.3)
        found = Chains(np.empty((len(starts), length, starts.shape[1])), np.empty((len(starts), length), dtype=bool))
        for draw in range(length):
            ratios = np.array([sampler.step(_MEMORY, share) for share in _SHARES])
            # A step out of the support is an ordinary rejection.
            found.diverged[:, draw] = ((ratios < -_DIVERGENCE) & (ratios > -np.inf)).any(axis=0)
            found.draws[:, draw] = sampler.x
            tick()
    return found
