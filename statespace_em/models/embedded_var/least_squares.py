"""The least-squares VAR, from a triangular root of the lags' moments.

It gives the starting values without observation noise, and on filtered data. Their autocovariances are too biased:
the ends of the sample leak more power into the stop band than the filter left there.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from statespace_em.analysis.autocovariance import block_matrix
from statespace_em.engine import Dataset, interruptibly
from statespace_em.engine.basis import triangle_of
from statespace_em.numerics.linalg import reciprocal_condition
from statespace_em.parameters.prior import NormalPrior

# Cells of the lags that are factored at a time.
_BLOCK_CELLS = 1 << 21


class Regression(NamedTuple):
    """Coefficients side by side, with their standard errors; the residual covariance; what to add to the means.

    `condition` is the condition number of the standardized lags.
    """

    coefs: np.ndarray
    errors: np.ndarray
    state_cov: np.ndarray
    shift: np.ndarray
    condition: float


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _windows(data: Dataset, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the centred data at each of `lags` before each of `rows`, indexed by row, lag and channel."""
    at = np.clip(rows[:, None] - lags, 0, len(data.y) - 1)
    return data.y[at] - data.u[at] @ data.centre.T


def _root_from_products(data: Dataset, lags: np.ndarray, constant: int | None) -> np.ndarray | None:
    """Take from the lagged products the windows that reach past an end of a run. None if too few digits are left."""
    n, order, (firsts, lengths) = data.y.shape[1], len(lags) - 1, data.runs.T
    products = data.products(order)[: order + 1]
    rows = (np.column_stack([firsts, firsts + lengths])[:, :, None] + np.arange(order)).reshape(len(firsts), -1)
    offsets = rows[:, :, None] - lags - firsts[:, None, None]
    inside = (offsets >= 0) & (offsets < lengths[:, None, None])
    edges = np.where(inside.reshape(rows.size, -1, 1), _windows(data, rows.ravel(), lags), 0).reshape(rows.size, -1)
    moments = block_matrix(products[:, :n, :n], lags[:, None] - lags) - edges.T @ edges
    if constant is not None:
        sums = np.tile(products[0, :n, n + constant] / data.u[0, constant], order + 1) - edges.sum(axis=0)
        moments = np.block([[np.sum(lengths - order), sums], [sums[:, None], moments]])
    scale = np.sqrt(np.abs(moments.diagonal())) + 1e-150
    root, failed = linalg.lapack.dpotrf(moments / np.outer(scale, scale))
    return None if failed or reciprocal_condition(root) < 1e-6 else root * scale


def _root_from_rows(data: Dataset, lags: np.ndarray, constant: int | None) -> np.ndarray:
    order, (firsts, lengths) = len(lags) - 1, data.runs.T
    rows, width = _ranges(firsts + order, np.maximum(lengths - order, 0)), len(lags) * data.y.shape[1]
    step, k_constant = max(_BLOCK_CELLS // width, 1), int(constant is not None)
    blocks = (_windows(data, part, lags).reshape(-1, width) for part in np.split(rows, range(step, len(rows), step)))
    return triangle_of((np.hstack([np.ones((len(one), k_constant)), one]) for one in blocks), width + k_constant)


def _shrunk(
    lagged: np.ndarray, present: np.ndarray, residual: np.ndarray, count: int, prior: NormalPrior
) -> tuple[np.ndarray, np.ndarray]:
    """Alternate between the coefficients under the prior and the covariance of the errors that they leave."""
    left, values, right = interruptibly(np.linalg.svd, lagged / prior.columns)
    present = present - lagged @ prior.mean.T
    errors, targets = residual, (present / prior.rows).T @ left
    for _ in range(4):
        variances, axes = np.linalg.eigh((errors / prior.rows).T @ (errors / prior.rows) / count)
        shares = values / (values**2 + np.maximum(variances, 1e-200)[:, None])
        coefs = axes @ (axes.T @ targets * shares) @ right * prior.rows[:, None] / prior.columns
        errors = np.vstack([present - lagged @ coefs.T, residual])
    return prior.mean + coefs, errors.T @ errors / count


def least_squares(data: Dataset, order: int, prior: NormalPrior | None = None) -> Regression | None:
    """Regress complete rows on the `order` complete rows before them; None if such rows are too few.

    The data are centred on their inputs first. If one input is a constant, the regression has an intercept too.
    """
    n, m, lengths = data.y.shape[1], data.y.shape[1] * order, data.runs[:, 1]
    count, lags = int(np.maximum(lengths - order, 0).sum()), np.r_[1 : order + 1, 0]
    if count < m + n + 2:
        return None
    constant = next((j for j, column in enumerate(data.u.T) if column[0] and not np.ptp(column)), None)
    few_ends = lengths.min() > order and 16 * order * len(lengths) < count
    root = _root_from_products(data, lags, constant) if few_ends else None
    root = _root_from_rows(data, lags, constant) if root is None else root
    lagged, present, residual = root[-m - n : -n, -m - n : -n], root[-m - n : -n, -n:], root[-n:, -n:]
    condition = 1 / max(reciprocal_condition(lagged / (np.linalg.norm(lagged, axis=0) + 1e-150)), 1e-300)
    if condition > 1e100:
        return None
    state_cov = residual.T @ residual / count
    if prior is None:
        coefs = linalg.solve_triangular(lagged, present).T
    else:
        coefs, state_cov = _shrunk(lagged, present, residual, count, prior)
    shift = np.zeros((n, data.u.shape[1]))
    if constant is not None:
        intercept = (root[0, -n:] - coefs @ root[0, 1:-n]) / root[0, 0]
        gain, scale = np.eye(n) - coefs.reshape(n, order, n).sum(axis=1), np.linalg.norm(root[:, -n:], axis=0) + 1e-150
        mean = np.linalg.lstsq(gain * scale / scale[:, None], intercept / scale, rcond=None)[0]
        # Near a unit root the intercept says nothing of the mean.
        shift[:, constant] = mean * scale / data.u[0, constant] * (np.abs(mean).max() < 3 / np.sqrt(count))
    inverse = linalg.lapack.dtrtri(lagged)[0]
    errors = np.outer(np.sqrt(state_cov.diagonal()), np.linalg.norm(inverse, axis=1))
    return Regression(coefs, errors, state_cov, shift, condition)
