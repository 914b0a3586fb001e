"""Ansley and Kohn's (1986) map onto stationary VAR coefficients, in plain arithmetic that a `Tape` can record."""

import numpy as np


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor = np.zeros(matrix.shape, dtype=object)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column * column[0] ** -0.5
    return factor


def _inverse(lower: np.ndarray) -> np.ndarray:
    inverse = np.eye(len(lower), dtype=object)
    for i in range(len(lower)):
        inverse[i] = (inverse[i] - lower[i, :i] @ inverse[:i]) * lower[i, i] ** -1.0
    return inverse


def constrain_var(unconstrained: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the coefficients that statsmodels' ``constrain_stationary_multivariate`` does.

    Each lag's matrix becomes a partial autocorrelation with singular values below one. Whittle's recursion turns those
    into the coefficients of a process of unit variance, and a change of basis gives its noise the covariance `cov`.
    """
    identity = np.eye(len(cov), dtype=object)
    forward: list[np.ndarray] = []
    backward: list[np.ndarray] = []
    # Cholesky factors of the variances of the forward and backward prediction errors.
    ahead = behind = identity
    for free in np.hsplit(unconstrained, unconstrained.shape[1] // len(cov)):
        partial = _inverse(_cholesky(identity + free @ free.T)) @ free
        last, first = ahead @ partial @ _inverse(behind), behind @ partial.T @ _inverse(ahead)
        forward, backward = (
            [*(own - last @ other for own, other in zip(forward, backward[::-1], strict=True)), last],
            [*(own - first @ other for own, other in zip(backward, forward[::-1], strict=True)), first],
        )
        ahead = ahead @ _cholesky(identity - partial @ partial.T)
        behind = behind @ _cholesky(identity - partial.T @ partial)
    target = _cholesky(cov)
    into, back = target @ _inverse(ahead), ahead @ _inverse(target)
    return np.hstack([into @ coefs @ back for coefs in forward])
