"""Roots and inverses of symmetric matrices that may be singular."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from statespace_em.engine import interruptibly


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return NumPy's ``eigh`` of a matrix or a stack. Its divide and conquer fails on a few, which QR steps take."""
    try:
        return interruptibly(np.linalg.eigh, matrix)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
    parts = zip(*(linalg.eigh(one, driver="ev") for one in matrix.reshape(-1, *matrix.shape[-2:])), strict=True)
    values, vectors = map(np.array, parts)
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def solve_normal(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations; where they are singular, leave the undetermined directions at zero."""
    factor, solution, failed = lapack.dposv(matrix, right)
    if not failed and (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
        return solution
    root = inverse_root(matrix, drop_below=1e-13)
    return root @ (root.T @ right)


def reciprocal_condition(upper: np.ndarray) -> float:
    """Estimate one over the condition number, in the 1-norm, of a matrix that is zero below its diagonal.

    Such a matrix is its own LU decomposition. SciPy has LAPACK's routine for triangles only from version 1.15.
    """
    return lapack.dgecon(upper, np.linalg.norm(upper, 1))[0]


def inverse_root(matrix: np.ndarray, floor: float = 0.0, drop_below: float = -1.0) -> np.ndarray:
    """Return Z with Z Z' the inverse of a symmetric matrix.

    The matrix is first scaled to a unit diagonal. Its eigenvalues then count by their size plus `floor`, and
    those of size `drop_below` or less are left out.
    """
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = eigh(matrix / np.outer(scale, scale))
    kept = np.abs(values) > drop_below
    return vectors[:, kept] / np.sqrt(np.abs(values[kept]) + floor) / scale[:, None]


def _indicator(places: np.ndarray, count: int) -> Any:
    """Return the matrix with a one in row ``places[j]`` of each column j. A small one is quicker to make dense."""
    if len(places) < 100:
        return 1.0 * (places == np.arange(count)[:, None])
    return sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))


def by_parameter(block: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the rows and columns of `block` that belong to one parameter; return the parameters and the sums."""
    found = []
    for owners in (rows, columns):
        if len(set(owners.tolist())) < len(owners):
            distinct, places = np.unique(owners, return_inverse=True)
            block, owners = _indicator(places, len(distinct)) @ block, distinct
        block = block.T
        found.append(owners)
    return found[0], found[1], block


def semidefinite_cholesky(cov: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of a matrix or of each of a stack, with a zero column where a pivot vanishes."""
    rest, root = np.array(cov, dtype=float), np.zeros(cov.shape)
    variances, least = np.einsum("...ii->...i", rest), 1e-15 * np.einsum("...ii->...i", cov)
    for j in range(cov.shape[-1]):
        is_positive = ((variances[..., j] > least[..., j]) & (least[..., j] > 0))[..., None]
        # The limit matters only where rounding has left a tiny pivot beside larger noise.
        limit = np.sqrt(np.maximum(variances[..., j:], 0))
        column = np.divide(rest[..., j:, j], limit[..., :1], out=root[..., j:, j], where=is_positive)
        np.minimum(np.maximum(column, -limit), limit, out=column, where=is_positive)
        rest[..., j:, j:] -= column[..., None] * column[..., None, :]
    return root


def unit_diagonal(values: np.ndarray) -> np.ndarray:
    """Return a covariance, or each of a stack, divided by its standard deviations where those are not zero."""
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    return values / scale[..., None] / scale[..., None, :]


def is_semidefinite(values: np.ndarray) -> bool:
    """Return whether a symmetric matrix, or each of a stack, is a covariance to within rounding."""
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    return variances.min() >= 0 and np.linalg.eigvalsh(unit_diagonal(values)).min() >= -1e-10
