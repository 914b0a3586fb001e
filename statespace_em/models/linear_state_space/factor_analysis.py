"""Static factor analysis from many starts, whose solutions start a dynamic factor model.

The maxima of a factor model differ in which groups of channels the factors explain. Static factor analysis has nearly
the same ones, and an iteration on the correlation matrix costs a thousandth of a pass over the rows. Nothing here
depends on the order of the channels.
"""

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

# Starts take their factors from this many more components than there are factors, in at most this many ways for each
# weighting. A small group of nearly collinear channels ranks low among the components, but gains much likelihood.
_SPARE_COMPONENTS, _MOST_SUBSETS = 2, 15
# Iterations of EM, after which solutions that will meet are already alike.
_ITERATIONS = 40
# Solutions are alike if no correlation that they imply differs by this much.
_ALIKE = 0.1
# The least unique variance, as a share of the channel's. EM cannot leave zero.
_LEAST = 1e-3


class FactorSolution(NamedTuple):
    """Loadings on uncorrelated factors of variance 1, and unique variances, for channels of variance 1."""

    loadings: np.ndarray
    unique: np.ndarray


def factor_solutions(y: np.ndarray, count: int) -> list[FactorSolution]:
    """Return the distinct local maxima with `count` factors of the correlations of `y`, highest first."""
    correlations = _correlations(y)
    loadings = _component_starts(correlations, count)
    unique = np.maximum(1 - np.sum(loadings**2, axis=2), 0.05)
    for _ in range(_ITERATIONS):
        loadings, unique = _em_step(correlations, loadings, unique)
    order = np.argsort(-_values(correlations, loadings, unique))
    found: list[FactorSolution] = []
    while len(order):
        own = loadings[order[0]]
        found.append(FactorSolution(own, unique[order[0]]))
        implied = own @ own.T
        order = order[[np.abs(other @ other.T - implied).max() > _ALIKE for other in loadings[order]]]
    return found


def _correlations(y: np.ndarray) -> np.ndarray:
    """Return the correlation of each pair of channels in the rows that have both, made positive definite."""
    seen = ~np.isnan(y)
    centred = np.where(seen, y - np.nanmean(y, axis=0), 0.0)
    squares = (centred**2).T @ seen
    values, vectors = np.linalg.eigh(centred.T @ centred / (np.sqrt(squares) * np.sqrt(squares.T) + 1e-300))
    definite = vectors * np.maximum(values, _LEAST) @ vectors.T
    return definite / np.sqrt(np.outer(definite.diagonal(), definite.diagonal()))


def _component_starts(correlations: np.ndarray, count: int) -> np.ndarray:
    """Return a stack of loadings: subsets of the leading principal components, under four weightings of the channels.

    The channels count equally; or by what all the others leave unexplained of each (Joreskog 1967), or by its root; or
    by what its closest neighbour leaves.
    """
    n, residual = len(correlations), np.maximum(1 / np.linalg.inv(correlations).diagonal(), 0.01)
    pairwise = np.maximum(1 - np.max((correlations - np.eye(n)) ** 2, axis=1), 0.01)
    subsets = [
        list(one) for one in islice(combinations(range(min(count + _SPARE_COMPONENTS, n)), count), _MOST_SUBSETS)
    ]
    starts = []
    for scale in np.sqrt([np.ones(n), np.sqrt(residual), residual, pairwise]):
        values, vectors = np.linalg.eigh(correlations / np.outer(scale, scale))
        components = (scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
        starts += [components[:, subset] for subset in subsets]
    return np.array(starts)


def _regression(correlations: np.ndarray, loadings: np.ndarray, unique: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the factors' covariance given the channels, their scores' weights, and those times `correlations`."""
    weighted = loadings / unique[:, :, None]
    posterior = np.linalg.inv(np.eye(loadings.shape[2]) + loadings.mT @ weighted)
    weights = posterior @ weighted.mT
    return posterior, weights, (weights.reshape(-1, len(correlations)) @ correlations).reshape(weights.shape)


def _values(correlations: np.ndarray, loadings: np.ndarray, unique: np.ndarray) -> np.ndarray:
    """Return twice the log-likelihood per row of each of a stack of solutions, without its constant."""
    posterior, _, cross = _regression(correlations, loadings, unique)
    explained = np.einsum("sij,sji->si", loadings, cross)
    return np.linalg.slogdet(posterior)[1] - np.sum(np.log(unique) + (1 - explained) / unique, axis=1)


def _em_step(correlations: np.ndarray, loadings: np.ndarray, unique: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a step of parameter-expanded EM (Liu, Rubin and Wu 1998) for each of a stack of solutions."""
    posterior, weights, cross = _regression(correlations, loadings, unique)
    loadings = (np.linalg.inv(np.linalg.cholesky(posterior + weights @ cross.mT)) @ cross).mT
    return loadings, np.maximum(1 - np.einsum("sij,sij->si", loadings, loadings), _LEAST)
