"""The coefficient half of the M-step: weighted least squares on smoothed moments, under constraints."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from statespace_em.engine import interruptibly


def solve_normal(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations; where they are singular, leave the undetermined directions at zero."""
    factor, solution, failed = lapack.dposv(matrix, right)
    if not failed and (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
        return solution
    root = inverse_root(matrix, drop_below=1e-13)
    return root @ (root.T @ right)


def inverse_root(matrix: np.ndarray, floor: float = 0.0, drop_below: float = -1.0) -> np.ndarray:
    """Return Z with Z Z' the inverse of a symmetric matrix.

    The matrix is first scaled to a unit diagonal. Its eigenvalues then count by their size plus `floor`, and
    those of size `drop_below` or less are left out.
    """
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = interruptibly(np.linalg.eigh, matrix / np.outer(scale, scale))
    kept = np.abs(values) > drop_below
    return vectors[:, kept] / np.sqrt(np.abs(values[kept]) + floor) / scale[:, None]


def by_parameter(block: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the rows and columns of `block` that belong to one parameter; return the parameters and the sums."""
    found = []
    for owners in (rows, columns):
        if len(set(owners.tolist())) < len(owners):
            distinct, places = np.unique(owners, return_inverse=True)
            block, owners = sparse.csr_array((np.ones(len(owners)), (places, np.arange(len(owners))))) @ block, distinct
        block = block.T
        found.append(owners)
    return found[0], found[1], block


class Entries:
    """The entries of the coefficient matrices that belong to a set of parameters.

    Parameters
    ----------
    patterns : sequence of ndarray
        For each equation, the parameter of each coefficient.
    params : ndarray
        The parameters, sorted.
    """

    def __init__(self, patterns: Sequence[np.ndarray], params: np.ndarray) -> None:
        self.params = params
        self._places = []
        for equation, pattern in enumerate(patterns):
            rows, columns = np.nonzero(np.isin(pattern, params))
            if len(rows):
                owners = np.searchsorted(params, pattern[rows, columns])
                self._places.append((equation, np.ix_(rows, rows), np.ix_(columns, columns), owners))

    @property
    def equations(self) -> list[int]:
        """The equations that hold any of the parameters."""
        return [place[0] for place in self._places]

    def information(self, weights: Sequence[np.ndarray], moments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the normal matrix, given each equation's noise precision and regressor moments."""
        total = np.zeros((len(self.params), len(self.params)))
        for equation, rows, columns, owners in self._places:
            own, _, block = by_parameter(weights[equation][rows] * moments[equation][columns], owners, owners)
            total[np.ix_(own, own)] += block
        return total
