"""Random-walk paths of which every row brings Gaussian information: their posterior, and their marginal likelihood.

A walk's cosine terms are independent. Term j > 0 has the variances ``drift / rate[j]``, and term 0 is its mean over
time. If all rows have the same information, one eigendecomposition therefore solves for all the terms.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from statespace_em.engine import Infeasible
from statespace_em.numerics.inverse import invert
from statespace_em.numerics.linalg import eigh
from statespace_em.runtime.progress import stage, tick


def to_terms(rows: np.ndarray) -> np.ndarray:
    """Return the cosine terms of each column."""
    return fft.dct(rows, norm="ortho", axis=0)


def to_rows(terms: np.ndarray) -> np.ndarray:
    """Invert `to_terms`."""
    return fft.idct(terms, norm="ortho", axis=0)


def root_of(matrix: np.ndarray) -> np.ndarray:
    """Return Z with Z Z' a positive semidefinite matrix, and as many columns as its rank."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = eigh(matrix / np.outer(scale + (scale == 0), scale + (scale == 0)))
    kept = values > 1e-15 * len(values)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


class ConstantInformation:
    """Paths of `length` rows with the same `information` in each, whose mean over time has the covariance `cov`."""

    def __init__(self, information: np.ndarray, cov: np.ndarray, length: int) -> None:
        self.information, self.root = information, root_of(information)
        self.rates = 4 * np.sin(np.pi * np.arange(1, length) / (2 * length))[:, None] ** 2
        self.cov = length * cov
        self.values, vectors = eigh(self.root.T @ self.cov @ self.root)
        self.axes = self.root @ vectors


class Walk:
    """The paths of a `ConstantInformation` whose steps have the variances `drift`."""

    def __init__(self, constant: ConstantInformation, drift: np.ndarray) -> None:
        self.constant, self.drift = constant, drift
        self._values, vectors = eigh(constant.root.T * drift @ constant.root)
        self._axes = constant.root @ vectors
        if not (constant.rates + self._values > 0).all():
            raise Infeasible("a variance is negative")
        self._shares = 1 / (constant.rates + self._values)

    def solve(self, linear: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the terms, stacked on the prior's precision times it.

        The log-likelihood is quadratic in the terms, and `linear` is its gradient at zero.
        """
        constant, out = self.constant, np.empty((2, *linear.shape))
        out[1, 0] = linear[0] - constant.axes @ (linear[0] @ constant.cov @ constant.axes / (1 + constant.values))
        out[1, 1:] = linear[1:] - (linear[1:] * self.drift @ self._axes * self._shares) @ self._axes.T
        out[0, 0], out[0, 1:] = constant.cov @ out[1, 0], out[1, 1:] * self.drift / constant.rates
        return out

    @property
    def complexity(self) -> float:
        """What integrating over the paths takes from the log-likelihood: half the log of a ratio of volumes."""
        return float(np.log1p(self.constant.values).sum() + np.log1p(self._values / self.constant.rates).sum()) / 2

    def score(self, slopes: np.ndarray) -> np.ndarray:
        """Return the gradient in `drift`, given the likelihood's `slopes` in the terms of the most probable paths."""
        return ((slopes[1:] ** 2 / self.constant.rates).sum(axis=0) - self._axes**2 @ self._shares.sum(axis=0)) / 2

    def information(self) -> np.ndarray:
        """Return the expected information about `drift`. Neighbouring terms of high order are taken together."""
        edges = np.unique(np.geomspace(1, len(self._shares) + 1, 24).round().astype(int)) - 1
        total = np.zeros((len(self.drift), len(self.drift)))
        for first, stop in pairwise(edges):
            half = self._axes * (self._shares[first:stop] ** 2).mean(axis=0) ** 0.25
            total += (stop - first) * (half @ half.T) ** 2 / 2
        return total


def _inverse(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix.copy()
    invert(matrix)
    return matrix


def _after_step(information: np.ndarray, moving: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return what is left of `information` once the coefficients `moving` have taken steps of these `sizes`."""
    if not len(sizes):  # SciPy 1.13 refuses an empty triangle
        return information
    cross = information[moving] * sizes[:, None]
    factor = np.linalg.cholesky(np.eye(len(cross)) + cross[:, moving] * sizes)
    lost = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
    return information - lost.T @ lost


def covariances(
    information: Callable[[int], np.ndarray], first_cov: np.ndarray, drift: np.ndarray, length: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each row, last first, with the paths' posterior covariance there, given each row's own `information`.

    What the earlier rows tell is kept only at the starts of chunks, so memory grows as the root of the length.
    """
    size, moving = int(np.sqrt(length)) + 1, np.flatnonzero(drift > 0)
    # Coefficients that are known throughout take no part.
    free = np.flatnonzero(first_cov.diagonal() + drift > 0)
    own, steps = np.ix_(free, free), (np.searchsorted(free, moving), np.sqrt(drift[moving]))
    start = (first_cov + np.diag(drift))[own]
    past, saved = _inverse(start + 1e-12 * np.diag(start.diagonal())), []
    with stage("Bands", 2 * length):
        for row in range(length):
            saved += [past] * (row % size == 0)
            past = _after_step(past + information(row)[own], *steps)
            tick()
        future, cov = np.zeros_like(past), np.zeros_like(first_cov)
        for first in reversed(range(0, length, size)):
            rows, past, chunk = range(first, min(first + size, length)), saved.pop(), []
            for row in rows:
                chunk.append((past, information(row)[own]))
                past = _after_step(past + chunk[-1][1], *steps)
            for row, (past, present) in zip(reversed(rows), reversed(chunk), strict=True):
                cov[own] = _inverse(past + present + future)
                future = _after_step(future + present, *steps)
                tick()
                yield row, cov
