"""Priors on the matrices of a linear model, and the penalty that they make of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statespace_em.engine import Infeasible
from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.parameters.structure import Structure, Terms, Ties

SINGULAR = "the prior rules out a singular state_cov"


class NormalPrior(NamedTuple):
    """Entry (i, j) of a matrix is normal around ``mean[i, j]``, with the standard deviation ``rows[i] / columns[j]``.

    The rows are those from the top that can have parameters, and no parameter stands in two entries.
    """

    rows: np.ndarray
    columns: np.ndarray
    mean: np.ndarray

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "NormalPrior":
        """Return the prior of some rows and columns."""
        return NormalPrior(self.rows[rows], self.columns[columns], self.mean[np.ix_(rows, columns)])

    def kronecker(self, rows: np.ndarray, column_axes: Callable[[np.ndarray], Axes]) -> Kronecker:
        """Return the prior's curvature plus the data's, whose factors are `rows` and, for a scale, `column_axes`."""
        return Kronecker(Axes.of(rows, 1 / self.rows), column_axes(self.columns), 1.0)

    def regress(self, cov: np.ndarray, moments: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return the step in a regression's coefficients that brings the penalised gradient `slope` to zero.

        The noise has the covariance `cov`, which may be singular, and the regressors have the summed `moments`.
        """
        noise, regressors = Axes.of(cov, self.rows), Axes.of(moments, self.columns)
        units, variances = np.outer(self.rows, 1 / self.columns), np.maximum(noise.values, 0)[:, None]
        shares = variances / np.maximum(variances + np.maximum(regressors.values, 0), 1e-200)
        turned = noise.vectors.T @ (slope * units) @ regressors.vectors
        return noise.vectors @ (shares * turned) @ regressors.vectors.T * units


class WishartPrior(NamedTuple):
    """The covariance Q of the first n shocks has the log density ``power * log det Q - trace(rate @ Q)``.

    That is with respect to the invariant measure ``dQ / det(Q)**((n + 1) / 2)``, which for one variance is that of its
    logarithm. So the degrees of freedom are twice the power, and the mode is the mean. Under a pattern the exponent
    is the number of parameters for each row, so that the measure is still free of scale. With the full matrix's
    exponent, a variance that several shocks share would have infinite mass at zero.
    """

    power: float
    rate: np.ndarray


class SystemPrior(NamedTuple):
    """A prior for each matrix of a `System`, or None for a flat one.

    Each noise's standard deviation is half-normal with the scale `noise`. A larger block of ``obs_cov`` is likewise
    Wishart with as many degrees of freedom as rows. The penalty is that of the density of these standard deviations,
    not of the variances, which would be infinite at zero.
    """

    transition: NormalPrior | None = None
    obs_input: NormalPrior | None = None
    initial_mean: NormalPrior | None = None
    state_cov: WishartPrior | None = None
    noise: np.ndarray | None = None

    def in_entries(self, structure: Structure) -> "SystemPrior":
        """Return the prior whose penalty is that of the density of the entries of ``state_cov``, as a sampler needs."""
        if (wishart := self.state_cov) is None:
            return self
        return self._replace(state_cov=wishart._replace(power=wishart.power - Penalty(self, structure).params_per_row))


class PriorCurvature(NamedTuple):
    """The second derivatives of a penalty: a `diagonal`, and a further `block` among the parameters `own`."""

    diagonal: np.ndarray
    own: np.ndarray = np.empty(0, dtype=int)
    block: np.ndarray = np.empty((0, 0))

    def times(self, steps: np.ndarray) -> np.ndarray:
        """Return the curvature times a vector or columns."""
        out = (steps.T * self.diagonal).T
        out[self.own] += self.block @ steps[self.own]
        return out

    def add_to(self, matrix: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """Add the curvature to `matrix`, whose rows are the sorted parameters `chosen` or else all, and return it."""
        chosen = np.arange(len(matrix)) if chosen is None else chosen
        np.einsum("ii->i", matrix)[:] += self.diagonal[chosen]
        _, places, inside = np.intersect1d(chosen, self.own, return_indices=True)
        matrix[np.ix_(places, places)] += self.block[np.ix_(inside, inside)]
        return matrix


class Penalty:
    """Minus the log density of `prior`, up to a constant, as a function of the parameters of `structure`.

    It is ``precision @ (params - centre)**2 / 2 + rate @ params + offset - power * log det Q``, where Q is made of the
    packed entries `positions`, and has `params_per_row` free parameters for each of its rows.
    """

    def __init__(self, prior: SystemPrior, structure: Structure) -> None:
        self.precision, self.centre = np.zeros((2, structure.size))
        for name in ("transition", "obs_input", "initial_mean"):
            if (normal := getattr(prior, name)) is not None:
                index = getattr(structure.patterns, name)[: len(normal.rows)]
                self.precision[index[index >= 0]] = ((normal.columns / normal.rows[:, None]) ** 2)[index >= 0]
                self.centre[index[index >= 0]] = normal.mean[index >= 0]
        self.rate, self.power, self.offset = np.zeros(structure.size), 0.0, 0.0
        self.positions, self.params_per_row = np.empty((0, 0), dtype=int), 0.0
        if prior.state_cov is None and prior.noise is None:
            return
        self._rates = flat = np.zeros(structure.layout.size)
        rates = structure.layout.unpack(flat)
        if prior.noise is not None:
            np.fill_diagonal(rates.obs_cov, 0.5 / prior.noise**2)
        if prior.state_cov is not None:
            power, rate = prior.state_cov
            rates.state_cov[: len(rate), : len(rate)] = rate
            if len(rows := np.flatnonzero((structure.patterns.state_cov >= 0).any(axis=1))):
                # The offset frees the penalty of the data's units.
                self.power, self.offset = power, -power * np.linalg.slogdet(rate[np.ix_(rows, rows)])[1]
                self.positions = structure.layout.unpack(np.arange(len(flat))).state_cov[np.ix_(rows, rows)]
                self._own, self._ties = _ties_at(structure, self.positions.ravel())
                self.params_per_row = len(self._own) / len(rows)
        self.rate = structure.total(flat)

    def _inverse(self, params: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the inverse of Q, and its log-determinant."""
        root, failed = lapack.dpotrf(self._ties.pack(params[self._own]).reshape(self.positions.shape))
        if failed or not np.isfinite(root).all():
            raise Infeasible(SINGULAR)
        inverse = lapack.dtrtri(root)[0]
        return inverse @ inverse.T, 2 * float(np.log(root.diagonal()).sum())

    def value_and_gradient(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty and its gradient."""
        distance = params - self.centre
        pull = self.precision * distance
        value, gradient = float(pull @ distance / 2 + self.rate @ params) + self.offset, pull + self.rate
        if self.power:
            inverse, log_det = self._inverse(params)
            value -= self.power * log_det
            gradient[self._own] -= self.power * self._ties.total(inverse.ravel())
        return value, gradient

    def covariance_gradient(self, params: np.ndarray) -> np.ndarray:
        """Return the gradient in the packed entries of the covariances, if they have a prior."""
        flat = self._rates.copy()
        if self.power:
            flat[self.positions] -= self.power * self._inverse(params)[0]
        return flat

    def curvature(self, params: np.ndarray) -> PriorCurvature:
        """Return the second derivatives."""
        if not self.power:
            return PriorCurvature(self.precision)
        ties, inverse = self._ties, self._inverse(params)[0]
        steps = ((ties.pack(one) - ties.base).reshape(inverse.shape) for one in np.eye(ties.size))
        block = np.array([ties.total((inverse @ step @ inverse).ravel()) for step in steps])
        return PriorCurvature(self.precision, self._own, self.power * block)


def _ties_at(ties: Ties, positions: np.ndarray) -> tuple[np.ndarray, Ties]:
    """Return the parameters of the entries at the sorted `positions`, and the map from them to those entries."""
    terms = Terms(*(part[np.isin(ties.terms.positions, positions)] for part in ties.terms))
    own, index = np.setdiff1d(np.r_[ties.index[positions], terms.owners], -1), ties.index[positions]
    terms = Terms(np.searchsorted(positions, terms.positions), np.searchsorted(own, terms.owners), terms.weights)
    return own, Ties(ties.base[positions], np.where(index < 0, -1, np.searchsorted(own, index)), len(own), terms)
