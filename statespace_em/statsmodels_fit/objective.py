"""A statsmodels model as an objective for the search. Its parameters are the model's unconstrained ones."""

import copy
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.engine import LOGLIKE, Infeasible
from statespace_em.optimize.objective import Objective
from statespace_em.parameters.coordinates import Coordinates
from statespace_em.statsmodels_fit.likelihood import Likelihood
from statespace_em.statsmodels_fit.translation import free_positions, has_scale

# Rounding errors that cancel are harmless up to this many, beside those of the engine itself.
_HARMLESS_CANCELLATION = 1e4
# Regressors that a combination of the others matches this closely cannot be told from collinear ones.
_COLLINEAR = 1e-9


class Map(Protocol):
    """A differentiable function from vectors to vectors. Points are rows, and one outside its domain gives NaN."""

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values."""

    def pullback(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to the values into those with respect to the arguments."""

    def matrix(self, point: np.ndarray) -> np.ndarray:
        """Return the Jacobian at one point."""


class ModelObjective(Objective):
    """The log-likelihood of `model` in three stages, which a subclass supplies for coordinates around `start`.

    Attributes
    ----------
    transform : Map
        From the coordinates to all the model's parameters, followed by a concentrated scale.
    entries : Map
        From those to entries of the matrices.
    likelihood : Likelihood
        From those to the log-likelihood.
    cancellation : float
        The first state's variance over the noise's. Under a vague initialization, that many rounding errors cancel.
    simplified : ModelObjective, optional
        One in the same coordinates, with nearly the same maxima, that is much faster to evaluate.
    """

    transform: Map
    entries: Map
    likelihood: Likelihood
    cancellation: float
    simplified: "ModelObjective | None" = None
    _scale: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, model: MLEModel, start: np.ndarray) -> None:
        self.model, self.start, self.coordinates, self.nobs = model, start, Coordinates(len(start)), model.nobs
        self.typical, self.n_cells = np.where(start != 0, np.abs(start), 0.1), int(np.sum(~np.isnan(model.endog)))
        self.names, self.free = list(model.param_names), free_positions(model)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), likelihood=copy.copy(self.likelihood))
        return other

    @cached_property
    def generic_points(self) -> np.ndarray:
        """The start, and points on alternate sides of it: three more than there are coordinates."""
        size = len(self.start)
        moves = np.random.default_rng(0).uniform(0.04, 0.2, (size + 3, size)) * (-1.0) ** np.arange(size + 3)[:, None]
        return np.vstack([self.start, self.start + self.typical * moves])

    def relearn(self, x: np.ndarray) -> bool:
        """Check at `x` what was assumed about the derivatives, and return whether it had to be corrected."""
        return False

    def params_at(self, x: np.ndarray) -> np.ndarray:
        """Return the model's parameters, without a concentrated scale."""
        return self.transform(x[None])[0, : len(self.names)]

    def entries_at(self, x: np.ndarray) -> np.ndarray:
        """Return the entries of the matrices."""
        return self.entries(self.transform(x[None]))[0]

    def disagreement(self, x: np.ndarray, ours: float, theirs: float | None = None) -> str | None:
        """Return how the engine's log-likelihood at `x` differs from statsmodels', if by more than rounding."""
        model, params, tolerance = self.model, self.params_at(x), self.model.ssm.tolerance
        theirs = model.loglike(params, includes_fixed=True) if theirs is None else theirs
        allowed = 1e-7 * (abs(ours) + self.n_cells) if np.isfinite(ours) else 0.0
        if not abs(ours - theirs) <= allowed:
            # statsmodels stops its covariance recursion at an absolute tolerance, too soon for data in small units.
            try:
                model.ssm.tolerance = 0
                theirs = model.loglike(params, includes_fixed=True)
            finally:
                model.ssm.tolerance = tolerance
        if abs(ours - theirs) <= allowed:
            return None
        return f"the model's own log-likelihood is {theirs:.10g}, but that of its matrices is {ours:.10g}"

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the gradient carries."""
        return max(self.cancellation / _HARMLESS_CANCELLATION, 1.0)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""
        return self.likelihood.evaluate(self.entries_at(params), LOGLIKE)[0]

    def _own_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, and as a row its gradient in the model's own parameters."""
        own = self.transform(x[None])
        llf, gradient = self.likelihood.evaluate(self.entries(own)[0])
        return llf, self.entries.pullback(own, gradient[None])

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient. As in statsmodels, covariances are not checked."""
        llf, gradient = self._own_gradient(params)
        gradient = self.transform.pullback(params[None], gradient)[0]
        if not np.isfinite(gradient).all():
            raise Infeasible("the model's transform has no derivative here")
        return llf, gradient

    def transform_curvature(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return what the curvature of the transform adds to the Hessian, in the rows and columns `which`."""
        steps = 1e-4 * np.maximum(np.abs(x), self.typical)[which, None]
        moves, gradients = steps * np.eye(len(x))[which], self._own_gradient(x)[1].repeat(len(which), axis=0)
        rows = (self.transform.pullback(x + moves, gradients) - self.transform.pullback(x - moves, gradients)) / (
            2 * steps
        )
        curvature = np.zeros((len(x), len(x)))
        curvature[which], curvature[:, which] = rows, rows.T
        return curvature

    def scale(self, x: np.ndarray) -> np.ndarray:
        """Return for each coordinate a change that moves the matrices about as much as one row's noise."""
        if self._scale is not None and np.array_equal(self._scale[0], x):
            return self._scale[1]
        origin, units = self.entries_at(x), np.eye(len(x))
        self._weights = weights = self.likelihood.information(origin)

        def distance(steps: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
            """Return how far a step along each coordinate moves the matrices; very far, if it leaves their domain."""
            moved = self.entries(self.transform((x + steps * units)[which])) - origin
            found = np.sqrt(np.minimum(np.abs(moved), 1e100) ** 2 @ weights)
            return np.where(np.isnan(found), 100.0, np.minimum(found, 1e6))

        sizes = np.maximum(np.abs(x), 0.01 * self.typical)
        found = distance(1e-4 * sizes)
        sizes *= 1e-4 / np.maximum(found, 1e-10)
        if (found < 1e-10).any():
            # A start may be zero but for rounding, as the mean of centred data is. Take a longer step if it is linear.
            longer = 1e2 * sizes / np.maximum(distance(1e2 * sizes), 1e-10)
            sizes = np.where((found < 1e-10) & (np.abs(distance(0.1 * longer) - 0.1) < 0.01), longer, sizes)
        # The slope alone says too little where a transform is flat, as a square is at zero, so try a tenth of the step.
        reach, is_far = np.ones(len(x)), np.ones(len(x), dtype=bool)
        for _ in range(12):
            reach[is_far] = distance(-np.copysign(0.1 * sizes, x), is_far)
            if not (is_far := reach >= 0.3).any():
                break
            sizes[is_far] /= np.minimum(np.sqrt(10 * reach[is_far]), 100)
        # Where a parameter hardly matters, or its transform levels off, a step of any length would seem small.
        sizes = np.where(reach < 0.03, np.minimum(sizes, 3 * np.maximum(np.abs(x), self.typical)), sizes)
        if has_scale(self.model):
            # Each cell tells as much of a common scale as of a variance, whatever entries that scale moves.
            sizes[-1] = abs(x[-1]) * np.sqrt(self.nobs / (2 * self.n_cells))
        self._scale = x.copy(), sizes
        return sizes

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information. Those of regression coefficients are made orthogonal as well."""
        root, likelihood = np.diag(self.scale(params)), self.likelihood
        if likelihood.layout.k_inputs == 1:
            return root
        # The inputs are orthogonal, but the regressors behind them may be nearly collinear, as powers of time are.
        moves = (self.entries(self.transform(params + 0.1 * root)) - self.entries_at(params))[:, likelihood.is_input]
        moves = 10 * np.nan_to_num(moves) * np.sqrt(self._weights[likelihood.is_input])
        own = np.flatnonzero(np.abs(np.linalg.norm(moves, axis=1) - 1) < 0.01)
        vectors, sizes, _ = np.linalg.svd(moves[own], full_matrices=False)
        stretch = np.where(sizes > _COLLINEAR, 1 / np.maximum(sizes, _COLLINEAR) - 1, 0.0)
        root[:, own] += root[:, own] @ (vectors * stretch) @ vectors.T
        return root
