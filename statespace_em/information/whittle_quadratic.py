"""Quadratic models for scoring, from the information of the spectrum."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from statespace_em.information.whittle import Whittle
from statespace_em.information.whittle_product import SpectralProduct
from statespace_em.numerics.kronecker import Kronecker
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.quadratic import LoneVariances, QuadraticModel
from statespace_em.parameters.prior import PriorCurvature
from statespace_em.parameters.structure import Structure

# From this many channels on, products with the information take most of a fit's time.
WIDE = 16
# Conjugate gradients stop after this many products, or once one adds this share of the mean gain of those so far.
# The secant corrections of scoring make up for an inexact step.
_MOST_PRODUCTS, _ENOUGH, _ENOUGH_IF_WIDE = 40, 0.1, 0.3
# Single precision halves the time of a wide product. A step keeps two digits if the curvatures span less than this.
_SINGLE_SPREAD = 1e10


class _Coefficients:
    def __init__(self, index: np.ndarray, kronecker: Kronecker) -> None:
        self.index, self._kronecker = index, kronecker

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * self._kronecker.times(step)

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._kronecker.solve(gradient) / (1 + damping)


class _BandCoefficients(_Coefficients):
    """The damping also has the information of the frequencies that the likelihood leaves out, in `unseen`.

    That grows without bound as a root in a stop band nears the unit circle, so damped steps keep away from it.
    """

    def __init__(self, index: np.ndarray, kronecker: Kronecker, unseen: Whittle) -> None:
        super().__init__(index, kronecker)
        self._rows, self._columns = unseen.row_information["transition"], unseen.column_moments("transition")
        left, right = kronecker.bases
        self._along_axes = np.outer(np.sum(left * (self._rows @ left), 0), np.sum(right * (self._columns @ right), 0))

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        return super().added_curvature(step, damping) + damping * self._rows @ step @ self._columns

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        (left, right), values = self._kronecker.bases, self._kronecker.values
        return left @ (left.T @ gradient @ right / (values + damping * (values + self._along_axes))) @ right.T


class _Block:
    def __init__(self, index: np.ndarray, information: np.ndarray) -> None:
        self.index, self._information = index, information

    @cached_property
    def _root(self) -> np.ndarray:
        return inverse_root(self._information, floor=1e-12)

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * step @ self._information

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._root @ (self._root.T @ gradient) / (1 + damping)


class SpectralQuadratic(QuadraticModel):
    """The model from the information of `whittle` and the curvature of a `prior`.

    `kroneckers` approximates the curvature in the ``transition`` and the ``design``, if they have parameters.
    `unseen` is the information at any frequencies that the likelihood of a VAR leaves out.
    """

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        prior: PriorCurvature,
        whittle: Whittle,
        kroneckers: dict[str, Kronecker],
        unseen: Whittle | None = None,
    ) -> None:
        self._whittle, self._prior, self.is_exact = whittle, prior, whittle.is_kronecker
        spreads = [one.values.max() / one.values.min() for one in kroneckers.values()]
        self._is_wide = whittle.spectrum.shape[1] >= WIDE
        is_single = self._is_wide and max(spreads, default=np.inf) < _SINGLE_SPREAD
        self._product = (
            SpectralProduct(whittle.effects, whittle.weights, whittle.size, np.complex64) if is_single else None
        )
        part: Any = _Coefficients if unseen is None else partial(_BandCoefficients, unseen=unseen)
        coefs = (part(np.hstack(list(whittle.effects[name].index)), one) for name, one in kroneckers.items())
        self._coefs_and_means = [*coefs, _Block(whittle.linear, whittle.linear_information)]
        super().__init__(structure, params, gradient, whittle.row_information, whittle.weights.sum())

    def _further_parts(self, params: np.ndarray, gradient: np.ndarray) -> list[Any]:
        return self._coefs_and_means

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information, with the prior's, times `step`."""
        return self._whittle.times(step, self._product) + self._prior.times(step)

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
            if count * length * size < (_ENOUGH_IF_WIDE if self._is_wide else _ENOUGH) * gain:
                break
        return step


class DenseQuadratic(QuadraticModel):
    """The model from an `information` that is held as a matrix. The variances `further` lie outside the structure.

    The other arguments are those of `QuadraticModel`.
    """

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        weights: Mapping[str, np.ndarray],
        rows: float,
        information: np.ndarray,
        further: np.ndarray,
    ) -> None:
        noise = np.r_[structure.patterns.state_cov.ravel(), structure.patterns.obs_cov.ravel()]
        rest = np.setdiff1d(np.arange(len(params)), np.r_[noise, further])
        self._information, self._further = information, further
        self._rest = _Block(rest, information[np.ix_(rest, rest)])
        super().__init__(structure, params, gradient, weights, rows)

    def _further_parts(self, params: np.ndarray, gradient: np.ndarray) -> list[Any]:
        index = self._further
        own = np.maximum(self._information.diagonal()[index], 1e-200)
        return [LoneVariances(index, params[index], gradient[index], own, np.ones(len(own))), self._rest]

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`."""
        return self._information @ step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `added_curvature` balance `gradient`."""
        if damping not in self._factored:
            matrix = self._information + self.added_curvature(np.eye(len(gradient)), damping)
            self._factored[damping] = inverse_root(matrix, floor=1e-12)
        return self._factored[damping] @ (gradient @ self._factored[damping])
