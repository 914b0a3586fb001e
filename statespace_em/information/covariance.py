"""Covariances of estimates: held whole, or as Kronecker factors where the whole would not fit."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from statespace_em.numerics.kronecker import Kronecker


@dataclass(frozen=True)
class Spread:
    """A covariance of parameters, NaN for those that have none.

    Attributes
    ----------
    matrix : ndarray
        The covariance of the parameters that are not in `index`.
    index, kronecker : optional
        A matrix of parameters that are independent of the others, and the inverse of their covariance.
    extra : ndarray, optional
        Columns whose outer products are added to all that.
    """

    matrix: np.ndarray
    index: np.ndarray | None = None  # type: ignore[assignment]
    kronecker: Kronecker | None = None
    extra: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Number of parameters."""
        return len(self.matrix) + (0 if self.index is None else self.index.size)

    @property
    def _extra(self) -> np.ndarray:
        return np.empty((self.size, 0)) if self.extra is None else self.extra

    @cached_property
    def _others(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), [] if self.index is None else self.index)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The two bases, the variances along their pairs, and each parameter's place in `index` or -1."""
        assert self.index is not None and self.kronecker is not None
        places = np.full(self.size, -1)
        places[self.index.ravel()] = np.arange(self.index.size)
        return *self.kronecker.bases, 1 / self.kronecker.values, places

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal."""
        out = np.empty(self.size)
        out[self._others] = self.matrix.diagonal()
        if self.index is not None:
            left, right, variances, _ = self._factors
            out[self.index] = left**2 @ variances @ (right**2).T
        return out + np.sum(self._extra**2, axis=1)

    def block(self, which: np.ndarray) -> np.ndarray:
        """Return the covariance of some parameters, which are all in `index` if there is one."""
        out = self._extra[which] @ self._extra[which].T
        if self.index is None:
            return out + self.matrix[np.ix_(which, which)]
        left, right, variances, places = self._factors
        rows, columns = np.divmod(places[which], len(right))
        groups = [(left[i], np.flatnonzero(rows == i), right[columns[rows == i]]) for i in np.unique(rows)]
        for (row, own, basis), (other_row, other, other_basis) in product(groups, repeat=2):
            out[np.ix_(own, other)] += basis * (row * other_row @ variances) @ other_basis.T
        return out

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the covariance times a vector or columns, leaving out the parameters that have none."""
        out, known = np.zeros(vector.shape), np.flatnonzero(~np.isnan(self.matrix.diagonal()))
        for first in range(0, len(known), 256):
            rows = known[first : first + 256]
            out[self._others[rows]] = np.nan_to_num(self.matrix[rows], copy=False) @ vector[self._others]
        if self.kronecker is not None:
            out.T[..., self.index] = self.kronecker.solve(vector.T[..., self.index])
        return out + self._extra @ (self._extra.T @ vector)

    def whole(self) -> np.ndarray:
        """Return the covariance as one array."""
        if self.index is None and self.extra is None:
            return self.matrix
        out, unknown = self._extra @ self._extra.T, np.isnan(self.variances)
        if self.index is None:
            out += self.matrix
            return out
        out[np.ix_(self._others, self._others)] += self.matrix
        out[np.ix_(self.index.ravel(), self.index.ravel())] = self.block(self.index.ravel())
        out[unknown, :] = out[:, unknown] = np.nan
        return out

    def among(self, free: np.ndarray, size: int) -> "Spread":
        """Return the same as the parameters `free` of `size`, of which the rest are fixed."""
        if len(free) == size:
            return self
        index = None if self.index is None else free[self.index]
        others = np.setdiff1d(np.arange(size), [] if index is None else index)
        places, matrix = np.searchsorted(others, free[self._others]), np.full((len(others), len(others)), np.nan)
        matrix[np.ix_(places, places)] = self.matrix
        extra = np.zeros((size, self._extra.shape[1]))
        extra[free] = self._extra
        return Spread(matrix, index, self.kronecker, None if self.extra is None else extra)
