"""Each subject's likelihood, integrated over its random values by adaptive quadrature.

A subject's random values are their means plus ``spread * z``, with a standard normal z. A quadratic expansion of its
log-likelihood gives a normal approximation to the posterior of z, to which a fixed rule is moved. The expansion does
not depend on the means and spreads, so one serves over a wide range of them, and a spread of zero is an ordinary point.

Up to three dimensions the rule is Gauss-Hermite's, and above them a set of antithetic Sobol points with an exact
covariance, so nothing is random. Coefficients that are not stationary have likelihood zero, and the normal density is
not rescaled for them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from statespace_em.engine import BFGSRuns, Infeasible
from statespace_em.models.multilevel_var.effects import Cohort

# Up to this many dimensions the rule is a product of Gauss-Hermite rules, each of at most so many points.
_PRODUCT_UP_TO, _MOST_NODES = 3, 256
# The search for a mode: the most that a first step may promise, the rise that ends it, and the most iterations.
_FIRST_RISE, _PROMISE, _MOST_ITERATIONS = 4.0, 1e-7, 200
# The step of the differences of the gradient, in the values' units.
_STEP = 1e-6
NO_LIKELIHOOD = "a subject has no likelihood: a forecast has zero variance, or its autoregression is not stationary"


class Rule(NamedTuple):
    """The `points`, as rows, of a rule for standard normal integrals, and the logarithms of their weights."""

    points: np.ndarray
    log_weights: np.ndarray


def default_points(size: int) -> int:
    """Return the usual size of the rule. Two or three dimensions need many points near the edge of stationarity."""
    return 256 if 1 < size <= _PRODUCT_UP_TO else max(64, 2 * size)


@cache
def normal_rule(size: int, count: int) -> Rule:
    """Return a rule of about `count` points in `size` dimensions, which is exact for polynomials of degree 3 or more.

    In many dimensions it has Sobol points and their opposites, whitened so that their covariance is exact.
    """
    if size <= _PRODUCT_UP_TO:
        nodes, weights = special.roots_hermitenorm(min(max(round(count ** (1 / max(size, 1))), 2), _MOST_NODES))
        grid = np.array(list(np.ndindex(*[len(nodes)] * size)), dtype=int)
        return Rule(nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1))
    half = max(count // 2, size)
    uniform = stats.qmc.Sobol(size, seed=count).random_base2(int(np.ceil(np.log2(half))))[:half]
    left, _, right = np.linalg.svd(special.ndtri(uniform), full_matrices=False)
    points = half**0.5 * left @ right
    return Rule(np.vstack([points, -points]), np.full(2 * half, -np.log(2 * half)))


class Expansion(NamedTuple):
    """Each subject's log-likelihood around the random values `centre`: its `slope`, and minus its Hessian."""

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def _at(cohort: Cohort, means: np.ndarray, random: np.ndarray) -> np.ndarray:
    """Return each subject's `means` with the values ``random[subject, point]`` in their places."""
    values = np.repeat(means[:, None], random.shape[1], axis=1)
    values[:, :, cohort.effects.random] = random
    return values


def curvatures(cohort: Cohort, values: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's gradient in the values `which`, and minus its Hessian, at its row of `values`."""
    steps, moves = _STEP * cohort.effects.units[which], np.zeros((len(which) + 1, values.shape[1]))
    moves[np.arange(1, len(moves)), which] = steps
    llf, gradients = cohort.evaluate(values[:, None] + moves)
    slopes = (gradients[:, :1, which] - gradients[:, 1:, which]) / steps[:, None] * np.isfinite(llf[:, 1:, None])
    return gradients[:, 0, which], (slopes + slopes.mT) / 2


def expand(cohort: Cohort, means: np.ndarray, spread: np.ndarray) -> Expansion:
    """Return the expansions at the posterior modes, without any upward curvature."""
    own, count, size = cohort.effects.random, len(cohort), len(spread)
    if not size:
        return Expansion(np.empty((count, 0)), np.empty((count, 0)), np.empty((count, 0, 0)))
    runs, active = BFGSRuns(count, size, _FIRST_RISE, _PROMISE, _MOST_ITERATIONS), np.arange(count)
    runs.inverse[:] = np.eye(size) / 2
    while len(active):
        z, rows = runs.trial[active], means[active]
        llf, gradients = cohort.evaluate(_at(cohort, rows, (rows[:, own] + spread * z)[:, None]), active)
        slopes = np.ascontiguousarray(spread * gradients[:, 0, own] - z)
        runs.advance(active, llf[:, 0] - np.sum(z**2, axis=1) / 2, slopes)
        active = active[runs.status[active] == 0]
    if np.isinf(runs.value).any():
        raise Infeasible(NO_LIKELIHOOD)
    centre, units = means[:, own] + spread * runs.x, np.outer(*[cohort.effects.units[own]] * 2)
    slope, curvature = curvatures(cohort, _at(cohort, means, centre[:, None])[:, 0], own)
    values, vectors = np.linalg.eigh(curvature * units)
    return Expansion(centre, slope, vectors * np.maximum(values, 0)[:, None] @ vectors.mT / units)


class Integral:
    """The integrals of a `cohort` whose values have the `means`, by the `rule` moved according to the `expansion`.

    Attributes
    ----------
    llf : ndarray
        Each subject's log-likelihood.
    z, weights, gradients : ndarray
        By subject and point: the standardized random values, their posterior weights, and the gradients in the values.
    """

    def __init__(self, cohort: Cohort, means: np.ndarray, spread: np.ndarray, expansion: Expansion, rule: Rule) -> None:
        own = self._own = cohort.effects.random
        self._spread, self._curvature, self._points = spread, expansion.curvature, rule.points
        self._slope = expansion.slope - _times(self._curvature, means[:, own] - expansion.centre)
        precision = np.eye(len(own)) + np.outer(spread, spread) * self._curvature
        self._root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        self._mean = self._solve(spread * self._slope)
        self.z = self._mean[:, None] + rule.points @ self._root.mT
        llf, self.gradients = cohort.evaluate(_at(cohort, means, means[:, None, own] + spread * self.z))
        logs = llf + rule.log_weights + (np.sum(rule.points**2, axis=1) - np.sum(self.z**2, axis=2)) / 2
        if np.isinf(top := logs.max(axis=1)).any():
            raise Infeasible(NO_LIKELIHOOD)
        total = (weights := np.exp(logs - top[:, None])).sum(axis=1)
        self.llf = top + np.log(total) + np.log(np.einsum("sii->si", self._root)).sum(axis=1)
        self.weights = weights / total[:, None]

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        return _times(self._root, _times(self._root.mT, vectors))

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Return the posterior means of ``values[subject, point]``."""
        return (self.weights[:, None] @ values)[:, 0]

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact gradients of `llf` in the means and in the spreads, which move the points too."""
        spread, root, slopes = self._spread, self._root, self.gradients[:, :, self._own]
        of_means, of_spreads = self.mean_of(self.gradients), self.mean_of(slopes * self.z)
        of_z = self.weights[:, :, None] * (spread * slopes - self.z)
        pulled, identity = self._solve(of_z.sum(axis=1)), np.eye(len(spread))
        # The derivative of a Cholesky factor keeps one triangle, with half of its diagonal (Murray 2016).
        triangle = (root.mT @ (of_z.mT @ self._points) + identity) * (np.tri(len(spread)).T - identity / 2)
        of_precision = -root @ triangle @ root.mT - pulled[:, :, None] * self._mean[:, None]
        of_means[:, self._own] -= _times(self._curvature, spread * pulled)
        return of_means, of_spreads + self._slope * pulled + (of_precision + of_precision.mT) * self._curvature @ spread


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def laplace_information(cohort: Cohort, means: np.ndarray, spread: np.ndarray, expansion: Expansion) -> np.ndarray:
    """Return minus the cohort's Hessian in all parameters, as it would be if each log-likelihood were quadratic."""
    effects, own = cohort.effects, cohort.effects.random
    which, size = np.union1d(np.arange(effects.structure.size), own), means.shape[1]
    hessian = np.zeros((len(cohort), size, size))
    centres = _at(cohort, means, expansion.centre[:, None])[:, 0]
    hessian[:, which[:, None], which] = curvatures(cohort, centres, which)[1]
    hessian[:, own[:, None], own], outer = expansion.curvature, np.outer(spread, spread)
    posterior = outer * np.linalg.inv(np.eye(len(own)) + outer * expansion.curvature)
    of_means = hessian - hessian[:, :, own] @ posterior @ hessian[:, own]
    among, pull = of_means[:, own[:, None], own], spread * expansion.slope
    cross = 2 * of_means[:, own] * pull[:, :, None]
    of_spreads = 4 * pull[:, :, None] * pull[:, None] * among - 2 * outer * among**2
    of_spreads += np.eye(len(own)) * (among - expansion.slope[:, None] ** 2)
    upper, lower = (effects.pullback(*rows, cohort.covariates) for rows in ((of_means, cross.mT), (cross, of_spreads)))
    return effects.pullback(upper.mT, lower.mT, cohort.covariates).sum(axis=0)
