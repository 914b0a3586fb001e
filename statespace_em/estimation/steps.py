"""The quadratic model behind a step of scoring: the expected information, damping, and brakes at the boundaries.

Covariances move in their own entries, so that zero is reached and left in one step. A variance v whose score g is
negative gets the further curvature -g / v (Coleman and Li 1996), which alone would take it exactly to zero.
"""

from typing import Protocol

import numpy as np

from statespace_em.estimation.kronecker import Kronecker
from statespace_em.estimation.regression import inverse_root
from statespace_em.estimation.structure import Structure
from statespace_em.estimation.whittle import Whittle

# Conjugate gradients stop after this many products, or once one adds this share of the mean gain of those so far.
_MOST_PRODUCTS, _ENOUGH = 40, 0.1


class _Part(Protocol):
    """A matrix of parameters with a curvature that is easy to invert, and that resembles their information."""

    index: np.ndarray

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return `damping` times that curvature, plus any brake, times `step` or each of a stack."""

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Invert the sum of that curvature and the restraint."""


class _Coefficients:
    def __init__(self, index: np.ndarray, kronecker: Kronecker) -> None:
        self.index, self._kronecker = index, kronecker

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * self._kronecker.times(step)

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._kronecker.solve(gradient) / (1 + damping)


class _Means:
    def __init__(self, index: np.ndarray, information: np.ndarray) -> None:
        self.index, self._information, self._root = index, information, inverse_root(information, floor=1e-12)

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        return damping * step @ self._information

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._root @ (self._root.T @ gradient) / (1 + damping)


class _Variances:
    """Variances without covariances. Their information is given, and `uses` entries share each."""

    def __init__(
        self, index: np.ndarray, values: np.ndarray, gradient: np.ndarray, information: np.ndarray, uses: np.ndarray
    ) -> None:
        self.index, self.information, self._uses = index, information, uses
        self._brake = np.maximum(-gradient, 0) / np.maximum(values, 1e-12 / np.sqrt(information))

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        return (damping * self.information + self._brake) * step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        return self._uses**2 * gradient / ((1 + damping) * self.information + self._brake)


class _Covariance:
    """A full block, on axes where it is diagonal and a row has unit information about each shock."""

    def __init__(
        self, index: np.ndarray, cov: np.ndarray, gradient: np.ndarray, weight: np.ndarray, rows: float
    ) -> None:
        self.index, self._rows = index, rows
        root = inverse_root(weight, floor=1e-14)
        inverse = np.linalg.inv(root)
        cov, gradient = inverse @ cov @ inverse.T, root.T @ gradient @ root / rows
        # Where several variances are zero, the gradient chooses among the axes.
        axes = np.linalg.eigh(cov + 1e-6 * gradient)[1]
        self._root, self._inverse = root @ axes, axes.T @ inverse
        variances, slopes = (np.sum(axes * (part @ axes), axis=0) for part in (cov, gradient))
        brake = np.maximum(-slopes, 0)[:, None] / np.maximum(variances, 1e-14)
        self._brake = (brake + brake.T) / 2

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        turned = self._inverse @ step @ self._inverse.T
        return self._rows * self._inverse.T @ (turned * (damping / 2 + self._brake)) @ self._inverse

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        turned = self._root.T @ gradient @ self._root
        return self._root @ (turned / ((1 + damping) / 2 + self._brake)) @ self._root.T / self._rows

    def project(self, cov: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._inverse @ cov @ self._inverse.T)
        root = self._root @ vectors * np.sqrt(np.maximum(values, 0))
        return cov if values[0] >= 0 else root @ root.T


def has_steps(structure: Structure) -> bool:
    """Return whether every covariance is made of lone variances and of full blocks that share no parameter."""
    driving, noise, initial = ([block for block in own if block.kind != "fixed"] for own in structure.blocks)
    return not initial and all(
        block.kind == "full" and (len(block.rows) == 1 or structure.uses[block.index[0, 0]] == 1)
        for block in driving + noise
    )


class Steps:
    """Steps from `params`, where the objective has `gradient`.

    Parameters
    ----------
    structure : Structure
        One for which `has_steps` holds.
    params, gradient, precision : ndarray
        The point, the gradient there, and the precision of any prior.
    whittle : Whittle
        The information there.
    kroneckers : dict
        For the ``transition`` and the ``design``, if they have parameters, a likeness of their curvature.

    Attributes
    ----------
    variances, units : ndarray
        The lone variances, and the standard error that each would have if all else were known.
    is_exact : bool
        Whether the likenesses are the information itself, as they are for a VAR without noise.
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
        self._structure, self._whittle, self._kroneckers = structure, whittle, kroneckers
        self._precision, self._uses, self.is_exact = precision, structure.uses, whittle.is_plain
        rows, lone, self._covariances = whittle.weights.sum(), np.zeros(len(params)), []
        for name, blocks in zip(("state_cov", "obs_cov"), structure.blocks, strict=False):
            weight = whittle.row_information.get(name, np.empty(0))
            for block in (block for block in blocks if block.kind != "fixed"):
                own, index = weight[np.ix_(block.rows, block.rows)], block.index
                if len(own) == 1:
                    lone[index[0, 0]] += max(rows * own[0, 0] ** 2 / 2, 1e-200)
                else:
                    slopes = gradient[index] / self._uses[index]
                    self._covariances.append(_Covariance(index, params[index], slopes, own, rows))
        self.variances = index = np.flatnonzero(lone)
        self.units = lone[index] ** -0.5
        self._parts: list[_Part] = [
            *(_Coefficients(np.hstack(list(whittle.effects[name].index)), one) for name, one in kroneckers.items()),
            *self._covariances,
            _Variances(index, params[index], gradient[index], lone[index], self._uses[index]),
            _Means(whittle.linear, whittle.linear_information),
        ]
        self._owners = np.concatenate([part.index.ravel() for part in self._parts]) + 1

    def moved(self, params: np.ndarray, gradient: np.ndarray) -> "Steps":
        """Return the steps from a point so near that it has the same information."""
        return Steps(self._structure, params, gradient, self._precision, self._whittle, self._kroneckers)

    def _by_parts(self, method: str, vectors: np.ndarray, damping: float) -> np.ndarray:
        """Apply a method of the parts to a vector, or to each row of a matrix."""
        stack, size = vectors.shape[:-1], vectors.shape[-1]
        values = np.concatenate([vectors, np.zeros((*stack, 1))], axis=-1)
        outputs = [getattr(part, method)(values[..., part.index], damping) for part in self._parts]
        entries = np.concatenate([one.reshape(*stack, -1) for one in outputs], axis=-1)
        return np.array([np.bincount(self._owners, row, size + 1)[1:] for row in np.atleast_2d(entries)]).reshape(
            vectors.shape
        )

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information, with the prior's, times `step`."""
        return self._whittle.times(step) + self._precision * step

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return what damping and the brakes add to `curvature`, for a step or each row of several."""
        return self._by_parts("restraint", step, damping)

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return roughly the step whose `curvature` and `restraint` balance `gradient`, by conjugate gradients."""
        step, direction, residual, gain, size = np.zeros(len(gradient)), 0.0, gradient, 0.0, 1.0
        for count in range(1, _MOST_PRODUCTS + 1):
            guess = self._by_parts("solve", residual / self._uses, damping) / self._uses
            size, before = residual @ guess, size
            if not size > 1e-6 * gain:
                break
            direction = guess + size / before * direction
            curved = self.curvature(direction) + self.restraint(direction, damping)
            if not direction @ curved > 0:
                break
            length = size / (direction @ curved)
            step, residual, gain = step + length * direction, residual - length * curved, gain + length * size
            if count * length * size < _ENOUGH * gain:
                break
        return step

    def project(self, params: np.ndarray) -> np.ndarray:
        """Move, in place, to the nearest parameters whose covariances are positive semidefinite."""
        params[self.variances] *= params[self.variances] > 1e-9 * self.units
        for part in self._covariances:
            params[part.index] = part.project(params[part.index])
        return params + 0.0


class DenseSteps(Steps):
    """Steps by an `information` that is held as a matrix. The variances `further` lie outside the structure."""

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        whittle: Whittle,
        information: np.ndarray,
        further: np.ndarray,
    ) -> None:
        super().__init__(structure, params, gradient, np.zeros(len(params)), whittle, {})
        self._information, self._further, self.is_exact = information, further, False
        self._roots: dict[float, np.ndarray] = {}
        own = np.maximum(information.diagonal()[further], 1e-200)
        self.variances, self.units = np.r_[self.variances, further], np.r_[self.units, own**-0.5]
        self._parts.append(_Variances(further, params[further], gradient[further], own, np.ones(len(own))))
        self._owners = np.r_[self._owners, further + 1]

    def moved(self, params: np.ndarray, gradient: np.ndarray) -> "DenseSteps":
        """Return the steps from a point so near that it has the same information."""
        return DenseSteps(self._structure, params, gradient, self._whittle, self._information, self._further)

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`."""
        return self._information @ step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `restraint` balance `gradient`."""
        if damping not in self._roots:
            matrix = self._information + self.restraint(np.eye(len(gradient)), damping)
            self._roots[damping] = inverse_root(matrix, floor=1e-12)
        return self._roots[damping] @ (gradient @ self._roots[damping])
