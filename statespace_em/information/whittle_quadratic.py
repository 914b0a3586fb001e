"""Quadratic models for scoring, from the information of the spectrum."""

import numpy as np

from statespace_em.information.whittle import Whittle
from statespace_em.numerics.kronecker import Kronecker
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.quadratic import LoneVariances, QuadraticModel
from statespace_em.parameters.structure import Structure

# Conjugate gradients stop after this many products, or once one adds this share of the mean gain of those so far.
# The secant corrections of scoring make up for an inexact step.
_MOST_PRODUCTS, _ENOUGH = 40, 0.1


class _Coefficients:
    def __init__(self, index: np.ndarray, kronecker: Kronecker) -> None:
        self.index, self._kronecker = index, kronecker

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * self._kronecker.times(step)

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._kronecker.solve(gradient) / (1 + damping)


class _Means:
    def __init__(self, index: np.ndarray, information: np.ndarray) -> None:
        self.index, self._information, self._root = index, information, inverse_root(information, floor=1e-12)

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * step @ self._information

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._root @ (self._root.T @ gradient) / (1 + damping)


class SpectralQuadratic(QuadraticModel):
    """The model from the information of `whittle` and a prior's `precision`.

    `kroneckers` approximates the curvature in the ``transition`` and the ``design``, if they have parameters.
    """

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        precision: np.ndarray,
        whittle: Whittle,
        kroneckers: dict[str, Kronecker],
    ) -> None:
        self._whittle, self._kroneckers, self._precision, self.is_exact = (
            whittle,
            kroneckers,
            precision,
            whittle.is_noiseless_var,
        )
        coefs = (_Coefficients(np.hstack(list(whittle.effects[name].index)), one) for name, one in kroneckers.items())
        means = _Means(whittle.linear, whittle.linear_information)
        super().__init__(structure, params, gradient, whittle.row_information, whittle.weights.sum(), *coefs, means)

    def moved(self, params: np.ndarray, gradient: np.ndarray) -> "SpectralQuadratic":
        """Return the model around a point so near that it has the same information."""
        return SpectralQuadratic(self._structure, params, gradient, self._precision, self._whittle, self._kroneckers)

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information, with the prior's, times `step`."""
        return self._whittle.times(step) + self._precision * step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return roughly the step that balances `gradient`, by conjugate gradients."""
        step, direction, residual, gain, size = np.zeros(len(gradient)), 0.0, gradient, 0.0, 1.0
        for count in range(1, _MOST_PRODUCTS + 1):
            guess = self._by_parts("solve", residual / self._uses, damping) / self._uses
            size, before = residual @ guess, size
            if not size > 1e-6 * gain:
                break
            direction = guess + size / before * direction
            curved = self.curvature(direction) + self.added_curvature(direction, damping)
            if not direction @ curved > 0:
                break
            length = size / (direction @ curved)
            step, residual, gain = step + length * direction, residual - length * curved, gain + length * size
            if count * length * size < _ENOUGH * gain:
                break
        return step


class DenseQuadratic(QuadraticModel):
    """The model from an `information` that is held as a matrix. The variances `further` lie outside the structure."""

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        whittle: Whittle,
        information: np.ndarray,
        further: np.ndarray,
    ) -> None:
        self._whittle, self._information, self._further = whittle, information, further
        self._roots: dict[float, np.ndarray] = {}
        own = np.maximum(information.diagonal()[further], 1e-200)
        others = LoneVariances(further, params[further], gradient[further], own, np.ones(len(own)))
        means = _Means(whittle.linear, whittle.linear_information)
        super().__init__(structure, params, gradient, whittle.row_information, whittle.weights.sum(), others, means)

    def moved(self, params: np.ndarray, gradient: np.ndarray) -> "DenseQuadratic":
        """Return the model around a point so near that it has the same information."""
        return DenseQuadratic(self._structure, params, gradient, self._whittle, self._information, self._further)

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`."""
        return self._information @ step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `added_curvature` balance `gradient`."""
        if damping not in self._roots:
            matrix = self._information + self.added_curvature(np.eye(len(gradient)), damping)
            self._roots[damping] = inverse_root(matrix, floor=1e-12)
        return self._roots[damping] @ (gradient @ self._roots[damping])
