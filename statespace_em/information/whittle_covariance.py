"""The covariance of the estimates from the expected information of the spectrum."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.information.coefficients import CoefficientCovariance
from statespace_em.information.covariance import Covariance
from statespace_em.information.whittle import Whittle
from statespace_em.numerics.inverse import invert
from statespace_em.numerics.kronecker import Kronecker
from statespace_em.numerics.linalg import inverse_root
from statespace_em.parameters.prior import PriorCurvature
from statespace_em.parameters.structure import Structure

# What is added in turn to a unit diagonal until the information can be inverted.
_JITTERS = (1e-15, 1e-13, 1e-10)
# A variance is zero below this share of the forecast variance that it adds to: no sample could tell it from zero.
_ZERO = 1e-5
# Single precision serves if no variance of any combination of the estimates is off by more than about this share.
_SINGLE_ERROR = 0.01
# Columns that are turned at a time, which bounds the temporary arrays.
_COLUMNS = 256


def on_boundary(
    structure: Structure, params: np.ndarray, score: np.ndarray, weights: Mapping[str, np.ndarray], rows: float
) -> list[np.ndarray]:
    """Return the lone variances that are zero, with their standard errors, and a variance of each singular block.

    `weights` and `rows` are as in `QuadraticModel`.
    """
    errors, singular = {}, []
    for name, (places, index, blocks) in structure.free_blocks.items():
        weight = weights.get(name, np.empty((0, 0))).diagonal()
        for param, own in zip(index.tolist(), weight[places], strict=True):
            if params[param] * own < _ZERO and param not in errors:
                # The distance over which the log-likelihood falls by 1/2.
                slope = max(-score[param], 0)
                errors[param] = 1 / (slope + np.sqrt(slope**2 + rows * own**2 / 2))
        for block in blocks:
            scale = np.sqrt(weight[block.rows])
            cov = np.where(block.index >= 0, params[block.index], block.base) * np.outer(scale, scale)
            singular += [block.index[-1, -1]] * bool(block.index[-1, -1] >= 0 and np.linalg.eigvalsh(cov)[0] < 1e-9)
    return [np.array(list(errors), dtype=int), np.array(list(errors.values())), np.array(singular, dtype=int)]


def _inverse(whittle: Whittle, chosen: np.ndarray, prior: PriorCurvature, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the covariance of the `chosen` parameters, given those at the places `known`, and where it is lost."""
    for jitter in _JITTERS:
        matrix = prior.add_to(whittle.matrix(chosen), chosen)
        diagonal = np.einsum("ii->i", matrix)
        matrix[known, :] = matrix[:, known] = 0
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        matrix /= scale
        matrix /= scale[:, None]
        diagonal += jitter
        try:
            invert(matrix)
        except np.linalg.LinAlgError:
            del matrix, diagonal
            continue
        # A variance is lost if an error of ten times the jitter in the information would decide it.
        lost = np.setdiff1d(np.flatnonzero(100 * jitter * np.einsum("ij,ij->i", matrix, matrix) > diagonal), known)
        matrix /= scale
        matrix /= scale[:, None]
        return matrix, lost
    raise Infeasible("the expected information is not positive definite")


def _whole_block(structure: Structure) -> np.ndarray:
    """Return the parameters of the driving noise if it is one full block, and otherwise none."""
    free = [block for block in structure.blocks[0] if block.kind != "fixed"]
    is_whole = len(free) == 1 and free[0].kind == "full" and len(free[0].rows) == structure.active_rows
    return free[0].index if is_whole and structure.uses[free[0].index].max() <= 2 else np.empty(0, dtype=int)


def _wishart(cov: np.ndarray, rows: float) -> np.ndarray:
    """Return the covariance of the lower triangle of a sample covariance."""
    i, j = np.tril_indices(len(cov))
    return (cov[i][:, i] * cov[j][:, j] + cov[i][:, j] * cov[j][:, i]) / rows


def _effect_of_zeros(whittle: Whittle, cov: Covariance, zeros: np.ndarray) -> np.ndarray | None:
    """Return columns whose outer products the covariance gains if the variances at zero are not taken as known."""
    if not len(zeros):
        return None
    columns = np.column_stack([whittle.times(1.0 * (np.arange(cov.size) == param)) for param in zeros])
    own, columns[zeros] = columns[zeros], 0
    directions = -cov.times(columns)
    remaining, directions[zeros] = own + columns.T @ directions, np.eye(len(zeros))
    return directions @ inverse_root((remaining + remaining.T) / 2, floor=1e-12)


def invert_whittle(
    whittle: Whittle,
    structure: Structure,
    params: np.ndarray,
    score: np.ndarray,
    prior: PriorCurvature,
    kronecker: Kronecker | None,
) -> Covariance:
    """Invert the information plus the `prior`'s. A VAR without noise has its coefficients' in `kronecker`."""
    zeros, errors, singular = on_boundary(structure, params, score, whittle.row_information, whittle.weights.sum())
    index, apart = None, np.empty(0, dtype=int)
    if kronecker is not None:
        index, apart = np.hstack(list(whittle.effects["transition"].index)), _whole_block(structure)
    others = np.setdiff1d(np.arange(structure.size), [] if index is None else index)
    chosen = np.setdiff1d(others, apart)
    matrix, lost = _inverse(whittle, chosen, prior, np.searchsorted(chosen, zeros))
    if apart.size:
        inner, matrix = matrix, np.zeros((len(others), len(others)))
        places, own = np.searchsorted(others, chosen), np.searchsorted(others, apart[np.tril_indices(len(apart))])
        matrix[np.ix_(places, places)] = inner
        matrix[np.ix_(own, own)] = _wishart(params[apart], whittle.weights.sum())
    known, lost = np.searchsorted(others, zeros), np.searchsorted(others, chosen[lost])
    matrix[known, known] = errors**2
    matrix[lost, :] = matrix[:, lost] = np.nan
    coefs = None if kronecker is None else CoefficientCovariance(kronecker)
    cov = Covariance(
        structure.size,
        matrix,
        index,
        coefs,
        boundary=np.union1d(zeros, singular),
        flat=others[lost],
    )
    return replace(cov, of_zeros=_effect_of_zeros(whittle, cov, zeros))


def _rounding_error(whittle: Whittle, prior: PriorCurvature, cov: Covariance, held: np.ndarray) -> float:
    """Return the norm of the identity less the covariance times the information, by three steps of the power method."""
    step = np.random.default_rng(0).standard_normal(cov.size) / np.sqrt(cov.variances)
    step[held], sizes = 0, []
    step = cov.times(step)
    for _ in range(4):
        gradient = whittle.times(step) + prior.times(step)
        gradient[held] = 0
        sizes.append(abs(step @ gradient))
        step = step - cov.times(gradient)
        if sizes[-1] < 1e-20 * sizes[0]:
            break
    return float(np.sqrt(sizes[-1] / sizes[-2]))


def factor_whittle(
    whittle: Whittle,
    structure: Structure,
    params: np.ndarray,
    score: np.ndarray,
    prior: PriorCurvature,
    kronecker: Kronecker,
) -> Covariance | None:
    """Return the same for a large VAR behind noise, in factors; or None if single precision does not resolve it."""
    zeros, errors, singular = on_boundary(structure, params, score, whittle.row_information, whittle.weights.sum())
    index = np.hstack(list(whittle.effects["transition"].index))
    others = np.setdiff1d(np.arange(structure.size), index)
    chosen = np.setdiff1d(others, zeros)
    parts = [slice(first, first + _COLUMNS) for first in range(0, len(chosen), _COLUMNS)]
    try:
        # The other parameters are whitened too, and then freed of what the coefficients explain.
        root = inverse_root(prior.add_to(whittle.matrix(chosen), chosen), floor=_JITTERS[0])
        cross = np.tensordot(root.T, whittle.beside_coefficients(chosen), 1).astype(np.float32)
        coefs = CoefficientCovariance.behind_noise(whittle, kronecker)
        explained = np.hstack(
            [np.empty((index.size, 0), np.float32), *(coefs.to_root(cross[part], np.float32) for part in parts)]
        )
        del cross
        rest = np.eye(len(chosen))
        for rows in np.array_split(explained, 1 + len(explained) // (8 * _COLUMNS)):
            rest -= rows.T.astype(float) @ rows.astype(float)
        inverse = np.linalg.inv(np.linalg.cholesky(rest)).T
    except np.linalg.LinAlgError:
        return None
    extra, dense = np.zeros((structure.size, len(chosen))), np.zeros((len(others), len(others)))
    extra[chosen] = root @ inverse
    for part in parts:
        extra[index, part] = -np.moveaxis(coefs.from_root(explained @ inverse[:, part].astype(np.float32)), 0, -1)
    known = np.searchsorted(others, zeros)
    dense[known, known] = errors**2
    cov = Covariance(structure.size, dense, index, coefs, extra, boundary=np.union1d(zeros, singular))
    if not _rounding_error(whittle, prior, cov, zeros) < _SINGLE_ERROR:
        return None
    return replace(cov, of_zeros=_effect_of_zeros(whittle, cov, zeros))
