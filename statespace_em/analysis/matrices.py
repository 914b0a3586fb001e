"""Distances between matrices whose columns come in any order and scale."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment


def _pair(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    if first.ndim != 2 or first.shape != second.shape or not first.size:
        raise ValueError(f"first and second must be matrices of one shape, not {first.shape} and {second.shape}")
    for name, matrix in (("first", first), ("second", second)):
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} has missing or infinite entries")
    return first, second


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    centred = matrix - matrix[0]
    centred -= centred.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return centred / np.where(norms > 0, norms, 1.0)


def matrix_distance(first: Any, second: Any) -> float:
    """Return minus the log of the mean absolute correlation between the best-matched columns (Chen et al. 2015).

    Parameters
    ----------
    first, second : array_like
        Matrices of one shape. Their rows are matched by position.

    Returns
    -------
    float
        Zero if the columns agree up to order, scale and sign. A constant column correlates with nothing, and
        the distance is infinite if no two columns correlate.
    """
    first, second = _pair(first, second)
    if len(first) < 2:
        raise ValueError("columns need at least two rows to have a correlation")
    correlation = np.abs(_unit_columns(first).T @ _unit_columns(second))
    mean = correlation[linear_sum_assignment(correlation, maximize=True)].mean()
    return max(0.0, float(-np.log(mean))) if mean > 0 else np.inf


def amari_error(first: Any, second: Any) -> float:
    """Return how far ``inv(first) @ second`` is from a scaled permutation (Amari, Cichocki and Yang 1996).

    Parameters
    ----------
    first, second : array_like
        Matrices of one shape, with n columns. Those of `first` must be independent; if it has more rows than
        columns, its pseudo-inverse is used.

    Returns
    -------
    float
        From 0, if the columns agree up to order, scale and sign, to 2 n (n - 1). A row or column of zeros in
        the product counts as the worst case.
    """
    first, second = _pair(first, second)
    product, _, rank, _ = np.linalg.lstsq(first, second, rcond=None)
    n = len(product)
    if rank < n:
        raise ValueError(f"first has {n} columns but rank {rank}, so it has no inverse; use matrix_distance")
    total = 0.0
    for size in (np.abs(product), np.abs(product).T):
        largest = size.max(axis=1)
        total += (np.divide(size.sum(axis=1), largest, out=np.full(n, float(n)), where=largest > 0) - 1).sum()
    return float(total)
