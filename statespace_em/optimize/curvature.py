"""The Hessian from differences of the score, and the covariance of the estimates from any information."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible, interruptibly
from statespace_em.information.covariance import Spread
from statespace_em.optimize.objective import Problem
from statespace_em.runtime.progress import stage, tick

# Eigenvalues of the balanced information below this cannot be told from zero by finite differences.
FLAT = 1e-7


class Uncertainty(NamedTuple):
    """A covariance of the parameters, with what casts doubt on it.

    Attributes
    ----------
    cov : Spread
        The covariance, NaN for the parameters in `flat` and `rising`.
    boundary, flat, rising : ndarray
        Parameters on the boundary; in a direction without curvature; in one where the likelihood curves up.
    loose : ndarray, optional
        Columns whose outer products `cov` gains if variances at zero are not taken as known.
    """

    cov: Spread
    boundary: np.ndarray
    flat: np.ndarray
    rising: np.ndarray
    loose: np.ndarray | None = None


class Neighbourhood:
    """Local coordinates around `params`: a point is ``x + root @ offset``, with `root` the problem's metric."""

    def __init__(self, problem: Problem, params: np.ndarray) -> None:
        self.problem, self.params = problem, params
        self.x, self.root = problem.coordinates.unconstrain(params), problem.metric(params)
        self.llf, self.score = problem.score(params)
        self.gradient = self.root.T @ problem.coordinates.pull(self.x, self.score) / problem.nobs

    @cached_property
    def directions(self) -> np.ndarray:
        """The change in the parameters (rows) along each local coordinate (columns)."""
        return self.problem.coordinates.jacobian(self.x) @ self.root

    @cached_property
    def boundary(self) -> np.ndarray:
        """The parameters whose coordinate is a root at zero, or near it on a slope too steep to level off."""
        roots, coordinates = self.problem.coordinates.roots, self.problem.coordinates
        scale = np.linalg.norm(self.root[roots], axis=1)
        size = self.x[roots] / scale
        slope = coordinates.pull(self.x, self.score)[roots] * scale / self.problem.nobs
        return roots[(np.abs(size) < 1e-3) | ((np.abs(size) < 0.1) & (slope * size < -(size**4)))]

    def params_at(self, offset: np.ndarray) -> np.ndarray:
        """Return the parameters at local coordinates `offset`."""
        return self.problem.coordinates.constrain(self.x + self.root @ offset)

    def hessian_information(self, central: bool = True) -> np.ndarray:
        """Return minus the Hessian in the parameters, per row, seen from the local coordinates."""
        slopes = score_slopes(self.problem, self.params, self.directions, None if central else self.score)
        information = -self.directions.T @ slopes / self.problem.nobs
        return (information + information.T) / 2

    @cached_property
    def bend(self) -> np.ndarray:
        """What the curvature of the coordinates adds to that information: at a boundary, all there is."""
        return -self.root.T @ self.problem.coordinates.bend(self.score) @ self.root / self.problem.nobs


def score_slopes(
    problem: Problem, params: np.ndarray, directions: np.ndarray, score: np.ndarray | None = None
) -> np.ndarray:
    """Differentiate the score along each column of `directions`: centrally, or forwards from `score`."""
    slopes = np.empty(directions.shape)
    sizes = (1e-5, 1e-7, 1e-9, 1e-11) if score is None else (1e-6, -1e-6, 1e-9, -1e-9)
    # The best step grows with the cube root of the score's rounding error.
    steps = np.array(sizes) * problem.stiffness(params) ** (1 / 3)
    with stage("Hessian", directions.shape[1]):
        for j, direction in enumerate(directions.T):
            slopes[:, j] = differentiate(lambda at: problem.score(at, check=False)[1], params, direction, steps, score)
            tick()
    return slopes


def differentiate(
    function: Callable[[np.ndarray], np.ndarray],
    params: np.ndarray,
    direction: np.ndarray,
    steps: Iterable[float],
    value: np.ndarray | None = None,
) -> np.ndarray:
    """Difference `function` by the first of `steps` at which it exists: centrally, or forwards from its `value`."""
    for step in steps:
        try:
            ahead = function(params + step * direction)
            return (
                (ahead - function(params - step * direction)) / (2 * step) if value is None else (ahead - value) / step
            )
        except Infeasible:
            continue
    raise Infeasible("the estimate is at the edge of the region where the likelihood exists")


@dataclass(frozen=True)
class Curvatures:
    """Eigenvalues of an information matrix scaled to a diagonal near 1, and the directions they belong to."""

    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, information: np.ndarray) -> "Curvatures":
        """Decompose `information`. A tiny diagonal entry stays tiny: it may be rounding noise."""
        scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-3))
        values, vectors = interruptibly(np.linalg.eigh, information / np.outer(scale, scale))
        return cls(values, vectors / scale[:, None])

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


def uncertainty(near: Neighbourhood, information: np.ndarray, variance: np.ndarray | None = None) -> Uncertainty:
    """Invert an information matrix given per row in the local coordinates of `near`.

    With `variance`, the variance of the score in the same form, the result is the sandwich. A variance on
    its boundary has no Wald standard error; it gets the distance over which the log-likelihood falls by 1/2.
    """
    nobs, boundary = near.problem.nobs, near.boundary
    bend = near.bend if len(boundary) else 0.0
    curvatures = Curvatures.of(information + bend)
    curved = curvatures.values > FLAT
    root = curvatures.vectors[:, curved] / np.sqrt(nobs * curvatures.values[curved])
    middle = np.eye(root.shape[1]) if variance is None else nobs * root.T @ (variance + bend) @ root
    spread = near.directions @ root
    cov = spread @ middle @ spread.T
    cov[boundary, boundary] += np.sum((near.root[boundary] @ root) ** 2, axis=1) ** 2

    # The Cholesky factor of a singular block has directions that change no parameter; they do no harm.
    reach = np.linalg.norm(near.directions, axis=1)
    reach[boundary] += np.sum(near.root[boundary] ** 2, axis=1)

    def involved(which: np.ndarray) -> np.ndarray:
        vectors = curvatures.vectors[:, which] / np.linalg.norm(curvatures.vectors[:, which], axis=0)
        return np.flatnonzero(np.linalg.norm(near.directions @ vectors, axis=1) > 1e-3 * reach)

    upward = curvatures.values < -100 * FLAT
    flat, rising = involved(~curved & ~upward), involved(upward)
    unknown = np.union1d(flat, rising)
    cov[unknown, :] = cov[:, unknown] = np.nan
    return Uncertainty(Spread((cov + cov.T) / 2), boundary, flat, rising)
