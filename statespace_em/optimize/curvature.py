"""The shape of an objective near a point: local coordinates, and the Hessian from differences of the score."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.numerics.jacobian import differentiate
from statespace_em.numerics.linalg import eigh
from statespace_em.optimize.objective import Objective
from statespace_em.runtime.progress import stage, tick

# Eigenvalues of the scaled information below this cannot be told from zero by finite differences.
FLAT = 1e-7
# Below this the likelihood curves upward. The margin is for a gradient that is not quite zero.
UPWARD = -100 * FLAT
# The step of a central difference of the score, in units of one row's noise: about the cube root of rounding.
CENTRAL_STEP = 1e-5
# Eigenvalues of a smaller size than this are measured again, by this step. No error of a Hessian was seen to reach it.
WEAK, REMEASURING_STEP = 1e-3, 1e-4


class Neighbourhood:
    """Local coordinates around `params`: a point is ``x + root @ offset``, with `root` the objective's metric."""

    def __init__(self, objective: Objective, params: np.ndarray) -> None:
        self.objective, self.params = objective, params
        self.x, self.root = objective.coordinates.unconstrain(params), objective.metric(params)
        self.value, self.score = objective.value_and_gradient(params)
        self.gradient = self.local_gradient(self.x, self.score)

    def local_gradient(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return the gradient per row in the local coordinates, from the `score` at unconstrained coordinates `x`."""
        return self.root.T @ self.objective.coordinates.pullback(x, score) / self.objective.nobs

    @cached_property
    def directions(self) -> np.ndarray:
        """The change in the parameters (rows) along each local coordinate (columns)."""
        return self.objective.coordinates.jacobian(self.x) @ self.root

    @cached_property
    def boundary(self) -> np.ndarray:
        """The parameters whose coordinate is a root at zero, or near it on a slope too steep to level off."""
        roots, coordinates = self.objective.coordinates.roots, self.objective.coordinates
        scale = np.linalg.norm(self.root[roots], axis=1)
        size = self.x[roots] / scale
        slope = coordinates.pullback(self.x, self.score)[roots] * scale / self.objective.nobs
        return roots[(np.abs(size) < 1e-3) | ((np.abs(size) < 0.1) & (slope * size < -(size**4)))]

    def params_at(self, offset: np.ndarray) -> np.ndarray:
        """Return the parameters at local coordinates `offset`."""
        return self.objective.coordinates.constrain(self.x + self.root @ offset)

    def involved(self, vectors: np.ndarray) -> np.ndarray:
        """Return the parameters that move along some local directions, given as columns."""
        # The Cholesky factor of a singular block has directions that change no parameter; they do no harm.
        reach = np.linalg.norm(self.directions, axis=1)
        reach[self.boundary] += np.sum(self.root[self.boundary] ** 2, axis=1)
        moves = self.directions @ (vectors / np.linalg.norm(vectors, axis=0))
        return np.flatnonzero(np.linalg.norm(moves, axis=1) > 1e-3 * reach)

    def curvatures(self, information: np.ndarray) -> "Curvatures":
        """Decompose an information about the parameters. Only at a boundary does the transform's curvature count."""
        return Curvatures.of(information + self.transform_curvature if len(self.boundary) else information)

    def unresolved(self, curvatures: "Curvatures") -> np.ndarray:
        """Return which of the Hessian's `curvatures` lie within twice their own error of zero, at a stationary point.

        Along a curved ridge the true curvature is zero, but the measured one is the gradient that is left times a third
        derivative: of either sign, as rounding has it. Two more scores along a weak direction bound that error, by the
        change of its curvature over the remaining Newton step, and show the error of the differences too.
        """
        values, vectors = curvatures.values, curvatures.vectors
        sizes, found = np.maximum(np.abs(values), FLAT), np.zeros(len(values), dtype=bool)
        step, centre = REMEASURING_STEP * self.objective.stiffness(self.params) ** (1 / 3), self.gradient @ vectors

        def slopes(offset: np.ndarray) -> np.ndarray:
            x = self.x + self.root @ offset
            score = self.objective.value_and_gradient(self.objective.coordinates.constrain(x), check=False)[1]
            return self.local_gradient(x, score) @ vectors

        for j in np.flatnonzero((np.abs(values) > FLAT) & (sizes < WEAK)):
            with suppress(Infeasible):
                ahead, behind = slopes(step * vectors[:, j]), slopes(-step * vectors[:, j])
                drift = np.abs((ahead + behind - 2 * centre) / step**2 * centre / sizes)
                error = drift.sum() - drift[j] + abs(values[j] + (ahead[j] - behind[j]) / (2 * step))
                found[j] = sizes[j] < 2 * error
        return found

    def hessian_information(self, central: bool = True) -> np.ndarray:
        """Return minus the Hessian in the parameters, per row, seen from the local coordinates."""
        slopes = score_slopes(self.objective, self.params, self.directions, None if central else self.score)
        information = -self.directions.T @ slopes / self.objective.nobs
        return (information + information.T) / 2

    def error_root(self) -> np.ndarray:
        """Return steps in the coordinates of about one standard error; along a flat direction, of one row's noise."""
        values, vectors = Curvatures.of(self.hessian_information(central=False) + self.transform_curvature)
        return self.root @ (vectors / np.sqrt(self.objective.nobs * np.abs(values) + 1))

    @cached_property
    def transform_curvature(self) -> np.ndarray:
        """What the curvature of the coordinates adds to that information: at a boundary, all there is."""
        return -self.root.T @ self.objective.coordinates.curvature(self.score) @ self.root / self.objective.nobs


def score_slopes(
    objective: Objective, params: np.ndarray, directions: np.ndarray, score: np.ndarray | None = None
) -> np.ndarray:
    """Differentiate the score along each column of `directions`: centrally, or forwards from `score`."""
    slopes = np.empty(directions.shape)
    sizes = (CENTRAL_STEP, 1e-7, 1e-9, 1e-11) if score is None else (1e-6, -1e-6, 1e-9, -1e-9)
    # The best step grows with the cube root of the score's rounding error.
    steps = np.array(sizes) * objective.stiffness(params) ** (1 / 3)
    remaining = np.arange(directions.shape[1])
    if (batch := objective.batch) is not None and len(remaining):
        moves = steps[0] * directions.T
        values, scores = batch.at_params(params + (moves if score is not None else np.vstack([moves, -moves])), False)
        change = scores - score if score is not None else np.subtract(*np.split(scores, 2)) / 2
        slopes[:] = change.T / steps[0]
        remaining = np.flatnonzero(np.isinf(values).reshape(-1, len(moves)).any(axis=0))
    with stage("Hessian", len(remaining)):
        for j in remaining:
            slopes[:, j] = differentiate(
                lambda at: objective.value_and_gradient(at, check=False)[1], params, directions[:, j], steps, score
            )
            tick()
    return slopes


class Curvatures(NamedTuple):
    """Eigenvalues of an information matrix scaled to a diagonal near 1, and the directions they belong to."""

    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, information: np.ndarray) -> "Curvatures":
        """Decompose `information`, or each of a stack. A tiny diagonal entry stays tiny: it may be rounding noise."""
        scale = np.sqrt(np.maximum(np.abs(information.diagonal(axis1=-2, axis2=-1)), 1e-3))[..., None]
        values, vectors = eigh(information / (scale * scale.swapaxes(-1, -2)))
        return cls(values, vectors / scale)

    @property
    def flat(self) -> np.ndarray:
        """The directions without curvature, as columns."""
        return self.vectors[:, (self.values <= FLAT) & (self.values >= UPWARD)]

    @property
    def upward(self) -> np.ndarray:
        """The directions in which the likelihood curves upward, as columns."""
        return self.vectors[:, self.values < UPWARD]

    def whitening(self, gradient: np.ndarray) -> np.ndarray:
        """Return steps of unit curvature, shorter where the gradient shows that the maximum is far."""
        damping = max(0.1 * np.linalg.norm(self.vectors.T @ gradient), FLAT)
        return self.vectors / np.sqrt(np.abs(self.values) + damping)

    def newton(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Newton step, without the flat directions."""
        curved = np.abs(self.values) > FLAT
        return self.vectors[:, curved] @ (gradient @ self.vectors[:, curved] / np.abs(self.values[curved]))

    def gain(self, gradient: np.ndarray) -> float:
        """Return the rise per row that the quadratic model predicts."""
        return float(np.sum((gradient @ self.vectors) ** 2 / np.maximum(np.abs(self.values), FLAT)) / 2)


class Hessian(NamedTuple):
    """Minus the Hessian per row in the local coordinates of `near`, with its decomposition if that was judged."""

    near: Neighbourhood
    information: np.ndarray
    curvatures: Curvatures | None = None
