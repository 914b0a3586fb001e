"""The quadratic model behind a step of scoring: an information, damping, and barriers at the boundaries.

Covariances move in their own entries, so that zero is reached and left in one step. A variance v whose score g is
negative gets the barrier curvature -g / v (Coleman and Li 1996), which alone would take it exactly to zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from statespace_em.numerics.linalg import inverse_root
from statespace_em.parameters.structure import Structure


class _Part(Protocol):
    """A matrix of parameters with a curvature that is easy to invert, and that resembles their information."""

    index: np.ndarray

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return `damping` times that curvature, plus any barrier, times `step` or each of a stack."""

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Invert the sum of that curvature and the added one."""


class LoneVariances:
    """Variances without covariances. Their information is given, and `uses` entries share each."""

    def __init__(
        self, index: np.ndarray, values: np.ndarray, gradient: np.ndarray, information: np.ndarray, uses: np.ndarray
    ) -> None:
        self.index, self.information, self._uses = index, information, uses
        self._barrier = np.maximum(-gradient, 0) / np.maximum(values, 1e-12 / np.sqrt(information))

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return the damping and the barrier times `step`."""
        return (damping * self.information + self._barrier) * step

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Invert the sum of the information and those two."""
        return self._uses**2 * gradient / ((1 + damping) * self.information + self._barrier)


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
        barrier = np.maximum(-slopes, 0)[:, None] / np.maximum(variances, 1e-14)
        self._barrier = (barrier + barrier.T) / 2

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        turned = self._inverse @ step @ self._inverse.T
        return self._rows * self._inverse.T @ (turned * (damping / 2 + self._barrier)) @ self._inverse

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        turned = self._root.T @ gradient @ self._root
        return self._root @ (turned / ((1 + damping) / 2 + self._barrier)) @ self._root.T / self._rows

    def project(self, cov: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._inverse @ cov @ self._inverse.T)
        root = self._root @ vectors * np.sqrt(np.maximum(values, 0))
        return cov if values[0] >= 0 else root @ root.T


def allows_scoring(structure: Structure) -> bool:
    """Return whether every covariance is made of lone variances and of full blocks that share no parameter."""
    driving, noise, initial = ([block for block in own if block.kind != "fixed"] for own in structure.blocks)
    return not initial and all(
        block.kind == "full" and (len(block.rows) == 1 or structure.uses[block.index[0, 0]] == 1)
        for block in driving + noise
    )


class QuadraticModel(ABC):
    """The model around `params`, where the objective has `gradient`. A subclass holds the information.

    Parameters
    ----------
    structure : Structure
        One for which `allows_scoring` holds.
    params, gradient : ndarray
        The point, and the gradient there.
    weights : dict
        For ``state_cov`` and ``obs_cov``, if they have parameters, the information in one row about a shock.
    rows : float
        The number of rows.

    Attributes
    ----------
    variances, units : ndarray
        The lone variances, and the standard error that each would have if all else were known.
    is_exact : bool
        Whether the information is the Hessian itself, as it nearly is for a VAR without noise.
    min_reuse : int
        The fewest iterations after which it pays to find the information afresh.
    ridge : str or None
        What is happening, if the point lies where the objective is known to go on rising slowly.
    """

    is_exact, min_reuse = False, 0
    ridge: str | None = None

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        weights: Mapping[str, np.ndarray],
        rows: float,
    ) -> None:
        self._structure, self._uses, self._weights, self._rows = structure, structure.uses, weights, rows
        self.move_to(params, gradient)

    def move_to(self, params: np.ndarray, gradient: np.ndarray) -> None:
        """Centre the model on a point so near that it has the same information. Only the barriers change."""
        self._covariances: list[_Covariance] = []
        # What a subclass has factored in `solve`, by damping.
        self._factored: dict[float, Any] = {}
        lone, rows = np.zeros(len(params)), self._rows
        for name, (places, index, blocks) in self._structure.free_blocks.items():
            weight = self._weights.get(name, np.empty((0, 0)))
            lone += np.bincount(index, np.maximum(rows * weight[places, places] ** 2 / 2, 1e-200), len(lone))
            for block in blocks:
                slopes, own = gradient[block.index] / self._uses[block.index], weight[np.ix_(block.rows, block.rows)]
                self._covariances.append(_Covariance(block.index, params[block.index], slopes, own, rows))
        index = np.flatnonzero(lone)
        alone = LoneVariances(index, params[index], gradient[index], lone[index], self._uses[index])
        self._parts: list[_Part] = [*self._covariances, alone, *self._further_parts(params, gradient)]
        self._owners = np.concatenate([part.index.ravel() for part in self._parts]) + 1
        every = [part for part in self._parts if isinstance(part, LoneVariances)]
        self.variances = np.concatenate([part.index for part in every])
        self.units = np.concatenate([part.information for part in every]) ** -0.5

    def _further_parts(self, params: np.ndarray, gradient: np.ndarray) -> list[Any]:
        """Return the parts of any parameters that are not in the structure's covariances."""
        return []

    @abstractmethod
    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information, with any prior's, times `step`."""

    @abstractmethod
    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `added_curvature` balance `gradient`."""

    def _by_parts(self, method: str, vectors: np.ndarray, damping: float) -> np.ndarray:
        """Apply a method of the parts to a vector, or to each row of a matrix."""
        stack, size = vectors.shape[:-1], vectors.shape[-1]
        values = np.concatenate([vectors, np.zeros((*stack, 1))], axis=-1)
        outputs = [getattr(part, method)(values[..., part.index], damping) for part in self._parts]
        entries = np.concatenate([one.reshape(*stack, -1) for one in outputs], axis=-1)
        sums = [np.bincount(self._owners, row, size + 1)[1:] for row in np.atleast_2d(entries)]
        return np.reshape(sums, vectors.shape)

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return what damping and the barriers add to `curvature`, for a step or each row of several."""
        return self._by_parts("added_curvature", step, damping)

    def project(self, params: np.ndarray) -> np.ndarray:
        """Move, in place, to the nearest parameters whose covariances are positive semidefinite."""
        params[self.variances] *= params[self.variances] > 1e-9 * self.units
        for part in self._covariances:
            params[part.index] = part.project(params[part.index])
        return params + 0.0
