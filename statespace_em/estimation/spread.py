"""Covariances of estimates: held whole, or as Kronecker factors where the whole would not fit.

Under a prior of precision L they are the posterior's, P = (information + L)^-1. The estimates themselves vary from
sample to sample by less, P - P L P.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statespace_em.estimation.kronecker import Kronecker


@dataclass(frozen=True)
class Spread:
    """A covariance of parameters, NaN for those that have none.

    Attributes
    ----------
    matrix : ndarray
        The covariance of the parameters that are not in `index`.
    precision : ndarray, optional
        The prior's precision for every parameter.
    index, kronecker : optional
        A matrix of parameters that are independent of the others, and the inverse of their covariance.
    """

    matrix: np.ndarray
    precision: np.ndarray | None = None
    index: np.ndarray | None = None  # type: ignore[assignment]
    kronecker: Kronecker | None = None

    @property
    def size(self) -> int:
        """Number of parameters."""
        return len(self.matrix) + (0 if self.index is None else self.index.size)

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
        return out

    @property
    def shrinkage(self) -> float:
        """The number of degrees of freedom that the prior takes away."""
        return 0.0 if self.precision is None else float(np.nansum(self.precision * self.variances))

    def block(self, which: np.ndarray, sampling: bool = False) -> np.ndarray:
        """Return the covariance of some parameters, which are all in `index` if there is one.

        With `sampling` it is that of their estimates, which under a prior is not the posterior's.
        """
        if self.index is None:
            out = self.matrix[np.ix_(which, which)]
            if sampling and self.precision is not None:
                shrunk = np.flatnonzero(self.precision)
                rows = np.nan_to_num(self.matrix[which][:, shrunk])
                out = out - (rows * self.precision[shrunk]) @ rows.T
            return out
        left, right, variances, places = self._factors
        if sampling and self.precision is not None:
            variances = variances * (1 - variances)
        rows, columns = np.divmod(places[which], len(right))
        out, groups = np.empty((len(which), len(which))), [(i, np.flatnonzero(rows == i)) for i in np.unique(rows)]
        for i, own in groups:
            for j, other in groups:
                out[np.ix_(own, other)] = (
                    right[columns[own]] * (left[i] * left[j] @ variances) @ right[columns[other]].T
                )
        return out

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the covariance times `vector`, leaving out the parameters that have none."""
        out, known = np.zeros(self.size), np.flatnonzero(~np.isnan(self.matrix.diagonal()))
        for first in range(0, len(known), 256):
            rows = known[first : first + 256]
            out[self._others[rows]] = self.matrix[rows][:, known] @ vector[self._others[known]]
        if self.kronecker is not None:
            out[self.index] = self.kronecker.solve(vector[self.index])
        return out

    def whole(self) -> np.ndarray:
        """Return the covariance as one array."""
        if self.index is None:
            return self.matrix
        out, unknown = np.zeros((self.size, self.size)), np.isnan(self.variances)
        out[np.ix_(self._others, self._others)] = self.matrix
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
        precision = None if self.precision is None else np.bincount(free, self.precision, size)
        return Spread(matrix, precision, index, self.kronecker)
