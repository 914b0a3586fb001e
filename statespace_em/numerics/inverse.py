"""The inverse of a large positive definite matrix, in place and in steps short enough for Ctrl-C."""

import numpy as np
from scipy import linalg

from statespace_em.runtime.progress import stage, tick

# Rows in a block: enough for BLAS to reach its full speed.
_BLOCK = 256
# Multiplications in one call of BLAS: a fraction of a second.
_WORK = 4e9


def _subtract_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    step = max(int(_WORK / max(right.size, 1)), 1)
    for first in range(0, len(out), step):
        out[first : first + step] -= left[first : first + step] @ right


def invert(matrix: np.ndarray) -> None:
    """Overwrite `matrix` with its inverse, or raise ``LinAlgError`` and leave it spoilt."""
    firsts = range(0, len(matrix), _BLOCK)
    with stage("Standard errors", 2 * len(firsts)):
        # The Cholesky factor, with each diagonal block replaced by its inverse.
        for first in firsts:
            own, later = slice(first, first + _BLOCK), slice(first + _BLOCK, None)
            _subtract_product(matrix[first:, own], matrix[first:, :first], matrix[own, :first].T)
            root = np.linalg.cholesky(matrix[own, own])
            matrix[own, own] = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            matrix[later, own] = matrix[later, own] @ matrix[own, own].T
            tick()
        for first in reversed(firsts):
            own, later = slice(first, first + _BLOCK), slice(first + _BLOCK, None)
            regression = matrix[later, own] @ matrix[own, own]
            column = np.zeros(regression.shape)
            _subtract_product(column, matrix[later, later], regression)
            corner = matrix[own, own].T @ matrix[own, own] - regression.T @ column
            matrix[own, own], matrix[later, own], matrix[own, later] = (corner + corner.T) / 2, column, column.T
            tick()
