"""Curvature in a matrix of coefficients that is a factor for its rows times one for its columns, plus a prior's."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.numerics.linalg import eigh


class Axes(NamedTuple):
    """A symmetric matrix, divided by `scale` on both sides, has these eigenvalues and eigenvectors."""

    values: np.ndarray
    vectors: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, scale: np.ndarray | None = None) -> "Axes":
        """Diagonalise `matrix`, by default scaled to a unit diagonal."""
        scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)) if scale is None else scale
        return cls(*eigh(matrix / np.outer(scale, scale)), scale)


@dataclass(frozen=True)
class Kronecker:
    """The product of the `rows` and `columns` factors, plus `prior` times the identity in their scales."""

    rows: Axes
    columns: Axes
    prior: float

    @cached_property
    def values(self) -> np.ndarray:
        """The curvature along each pair of axes."""
        rows, columns = self.rows.values, self.columns.values
        product = np.outer(np.maximum(rows, 1e-15 * rows[-1]), np.maximum(columns, 1e-28 * columns[-1]))
        return np.maximum(product + self.prior, 1e-200)

    @cached_property
    def bases(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices with which ``left @ z @ right.T`` has the curvature ``sum(values * z**2)``."""
        return self.rows.vectors / self.rows.scale[:, None], self.columns.vectors / self.columns.scale[:, None]

    @cached_property
    def _duals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows.vectors * self.rows.scale[:, None], self.columns.vectors * self.columns.scale[:, None]

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return the curvature times `step`, or times each of a stack of steps."""
        left, right = self._duals
        return left @ (left.T @ step @ right * self.values) @ right.T

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the step whose curvature balances `gradient`."""
        left, right = self.bases
        return left @ (left.T @ gradient @ right / self.values) @ right.T
