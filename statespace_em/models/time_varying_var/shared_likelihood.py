"""One coefficient path for many trials, as an objective.

Given the path, the trials are one linear model, and the engine has its likelihood. The path is integrated out by
Laplace's method: the most probable one is found, and its volume is taken from a fixed information in each row. That
keeps the score exact.
"""

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import companion, spectral_radius
from statespace_em.engine import GRADIENT, MOMENTS, Dataset, Engine, Evaluation, Infeasible, System
from statespace_em.information.covariance import Covariance, CovarianceEstimator
from statespace_em.information.inversion import invert_information
from statespace_em.information.whittle import Whittle
from statespace_em.information.whittle_quadratic import DenseQuadratic
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.time_varying_var.likelihood import DriftExpectation, DriftLikelihood, PathPrior
from statespace_em.models.time_varying_var.walk import ConstantInformation, Walk, root_of, to_rows, to_terms
from statespace_em.numerics.linalg import inverse_root, semidefinite_cholesky
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.lbfgs import lbfgs_direction
from statespace_em.optimize.line_search import backtrack
from statespace_em.optimize.objective import Quality, Scoring
from statespace_em.optimize.quadratic import QuadraticModel, allows_scoring
from statespace_em.parameters.structure import Structure, Ties

# The path is sought until a step would gain less than this: while optimising, and for results and differences.
ROUGH, FINE = 1e-6, 1e-15
# Steps of that search, its secant pairs, and its failures before the optimiser is stopped: each costs all the steps.
_MOST_STEPS, _PAIRS, _MOST_FAILURES = 150, 15, 3
_TOO_ROUGH = (
    "the path takes over a channel's noise, as it can with few distinct trials. Use more trials, or fewer step "
    'variances, as with coef_cov="scalar"'
)
# The path's volume is no longer right once an equation has this many times the information that it was taken from.
_MOST_GROWTH = 5.0
# The information in a row is found for at most this many stretches of a trial.
_STRETCHES = 16


class Reference(NamedTuple):
    """What a first fit found: constant coefficients side by side, and the information in one row of one trial."""

    coefs: np.ndarray
    information: np.ndarray


class _Path(NamedTuple):
    """A path, as its terms stacked as in `Walk.solve`, with its log density and the likelihood's slopes there."""

    terms: np.ndarray
    value: float
    slopes: np.ndarray
    gradient: np.ndarray


class SharedLikelihood(DriftLikelihood):
    """The likelihood of trials that share their path. `prior` describes its mean over time.

    The first `order` rows of a trial follow the reference's constant VAR from ``prior.lags_cov``. Given `known`
    coefficients for every row, nothing is integrated out.
    """

    _unshared = (*StructuredObjective._unshared, "_trials", "_mode")
    _mode: tuple[bytes, float, _Path, Walk] | None = None
    tolerance, failures = FINE, 0

    def __init__(
        self,
        structure: Structure,
        data: Dataset,
        drift: Ties,
        prior: PathPrior,
        reference: Reference,
        resume: tuple[np.ndarray, ...] | None = None,
        known: np.ndarray | None = None,
    ) -> None:
        super().__init__(structure, data, drift, prior, resume)
        self.reference, self.known, (n, m) = reference, known, reference.coefs.shape
        self.order, self.length = m // n, max(int(data.lengths[0]) - m // n, 0)
        # The linear term of the likelihood's quadratic approximation at the last path. The next search starts from it.
        self._linear: np.ndarray | None = None

    @cached_property
    def coverage(self) -> np.ndarray:
        """For each row of the path and each coefficient, the number of trials that observe both target and source."""
        seen = 1.0 * ~np.isnan(self.data.y).reshape(len(self.data.lengths), -1, self.data.y.shape[1]).swapaxes(0, 1)
        lags = np.concatenate([seen[self.order - lag : -lag] for lag in range(1, self.order + 1)], axis=2)
        return (seen[self.order :].mT @ lags).reshape(self.length, -1)

    @cached_property
    def average(self) -> ConstantInformation:
        """The algebra of paths with the average information in each row."""
        root = np.sqrt(self.coverage)
        return ConstantInformation(
            self.reference.information * (root.T @ root) / self.length, self.path_prior.cov, self.length
        )

    @cached_property
    def _trials(self) -> Engine:
        """The engine, whose transitions are rewritten in place."""
        data, (n, m) = self.data, self.reference.coefs.shape
        transitions = np.tile(companion(self.reference.coefs), (data.lengths[0], 1, 1))
        trials = Dataset(data.y, data.u, data.starts, {"transition": transitions})
        return Engine(trials, m, active_rows=n, free_design=False, whole_bytes=1 << 28)

    def system(self, params: np.ndarray) -> System:
        """Return the matrices with the distribution of x[0]. The transition is a placeholder."""
        system = self.structure.system(params)
        system.initial_mean[:, 0], cov = self.resume or (0, self.path_prior.lags_cov)
        root = semidefinite_cholesky(cov)
        system.initial_cov[:] = root @ root.T
        return system

    def _rows(self, terms: np.ndarray) -> np.ndarray:
        path = (self.path_prior.mean + to_rows(terms)).reshape(-1, *self.reference.coefs.shape)
        return np.concatenate([np.tile(self.reference.coefs, (self.order, 1, 1)), path])

    def _along(self, rows: np.ndarray) -> Engine:
        self._trials.data.varying["transition"][:, : rows.shape[1]] = rows
        return self._trials

    def _point(self, flat: np.ndarray, terms: np.ndarray) -> _Path:
        rows = self._rows(terms[0])
        slopes = np.zeros(rows.shape)
        found = self._along(rows).evaluate(flat, GRADIENT, False, {"transition_gradient": slopes})
        slopes = to_terms(slopes[self.order :].reshape(self.length, -1))
        return _Path(terms, found.llf - np.vdot(*terms) / 2, slopes, found.gradient)

    def _first_point(self, flat: np.ndarray, walk: Walk) -> _Path:
        """Start at the posterior mean under the last approximation, or failing that at constant coefficients."""
        constant = np.zeros((self.length, len(walk.drift)))
        offset = self.reference.coefs.ravel() - self.path_prior.mean
        constant[0] = np.sqrt(self.length) * offset @ self.average.information
        try:
            return self._point(flat, walk.solve(constant if self._linear is None else self._linear))
        except Infeasible:
            return self._point(flat, walk.solve(constant))

    def _advance(self, flat: np.ndarray, point: _Path, step: np.ndarray, gain: float) -> _Path:
        floor = point.value - 1e-12 * (abs(point.value) + self.nobs)
        found = backtrack(
            lambda length: self._point(flat, point.terms + length * step), lambda path: path.value > floor, 0.3, 20
        )
        if found.point is None:
            raise Infeasible(f"the search for the shared path stopped {gain:.2g} short of the most probable one")
        return found.point

    def _most_probable(self, params: np.ndarray, check: bool = True) -> tuple[_Path, Walk]:
        """Find the path by limited-memory BFGS, with the walk's own solution as the first guess at each step."""
        key, tolerance = params.tobytes(), self.tolerance if check else FINE
        if self._mode is not None and self._mode[0] == key and self._mode[1] <= tolerance:
            return self._mode[2:]
        if self.failures >= _MOST_FAILURES and tolerance > FINE:
            raise Infeasible(_TOO_ROUGH)
        system, drift = self.system(params), self.drift.pack(params)
        if check:
            self._check(system, drift)
        flat, walk = system.pack(), Walk(self.average, drift)
        point, pairs = self._first_point(flat, walk), deque[tuple[np.ndarray, np.ndarray]](maxlen=_PAIRS)
        gains: list[float] = []
        for _ in range(_MOST_STEPS):
            slope = point.slopes - point.terms[1]
            step = lbfgs_direction(slope, pairs, walk.solve, lambda step, slope: np.vdot(step[0], slope))
            gains.append(gain := float(np.vdot(slope, step[0])) / 2)
            # Rounding may keep the finest tolerance out of reach.
            if gain < tolerance or (gain < 1e-3 * ROUGH and min(gains[-8:]) > min(gains)):
                break
            before, point = point, self._advance(flat, point, step, gain)
            step, fall = point.terms - before.terms, slope - point.slopes + point.terms[1]
            if np.vdot(step[0], fall) > 0:
                pairs.append((step, fall))
        if gain > max(tolerance, ROUGH):
            self.failures += 1
            raise Infeasible(f"no most probable path was found: {_TOO_ROUGH}")
        self._linear = point.terms[0] @ self.average.information + point.slopes
        self._mode = key, tolerance, point._replace(value=point.value + gain - walk.complexity), walk
        return self._mode[2:]

    def rows(self, params: np.ndarray, check: bool = True) -> np.ndarray:
        """Return the coefficients side by side for every row of a trial."""
        return self._rows(self._most_probable(params, check)[0].terms[0]) if self.known is None else self.known

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> Evaluation:
        """Run the engine along the path."""
        return self._along(self.rows(params, check)).evaluate(self.system(params).pack(), level, check)

    def trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return the engine's arrays along the path."""
        return self._along(self.rows(params, check)).trace(self.system(params).pack(), *names, check=check)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""
        return self.value_and_gradient(params)[0]

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        if self.known is not None:
            found = self.evaluate(params, GRADIENT, check)
            return found.llf, self.structure.total(found.gradient)
        point, walk = self._most_probable(params, check)
        return point.value, self.structure.total(point.gradient) + self.drift.total(walk.score(point.slopes))

    def _drift_information(self, params: np.ndarray) -> np.ndarray:
        owners = 1.0 * (self.drift.index[:, None] == self.variances)
        if self.known is not None or not len(self.variances):
            return np.zeros((len(self.variances),) * 2)
        return owners.T @ self._most_probable(params)[1].information() @ owners

    def expectation(self, params: np.ndarray) -> DriftExpectation:
        """Return the smoothed moments along the path, with the weights that give the step variances' information."""
        llf, score = self.value_and_gradient(params)
        found = DriftExpectation(*self.evaluate(params, MOMENTS)._replace(llf=llf))
        own, drift = np.maximum(self._drift_information(params).diagonal(), 1e-200), params[self.variances]
        found.drift_score = score[self.variances]
        found.drift_weight = 2 * drift * own + np.sqrt((2 * drift * own) ** 2 + 5 * own)
        return found

    @cached_property
    def _with_coefs(self) -> Structure:
        """The structure with constant coefficients as further parameters."""
        structure, (n, m) = self.structure, self.reference.coefs.shape
        index = structure.index.copy()
        structure.layout.unpack(index).transition[:n] = structure.size + np.arange(n * m).reshape(n, m)
        return Structure(structure.layout, Ties(structure.base, index, structure.size + n * m))

    def local(self, params: np.ndarray, coefs: np.ndarray) -> Whittle:
        """Return the information about the parameters and then `coefs`, had the path been constant there.

        A VAR whose memory is longer than a trial is damped first.
        """
        system, (n, m) = self.structure.system(params), coefs.shape
        excess = max(spectral_radius(companion(coefs)) / (1 - 1 / (self.length + 1)), 1)
        system.transition[:n] = coefs / excess ** (np.arange(m) // n + 1)
        try:
            return Whittle(self._with_coefs, system, self.data, self.input_power(), self.data.observed_rows, None, 32)
        except np.linalg.LinAlgError:
            raise Infeasible("the model's spectrum is singular at some frequency") from None

    def stretches(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the middle rows of stretches of the path, and in each the matrix of `local` for an average row."""
        path = self.rows(params)[self.order :]
        parts = np.array_split(np.arange(len(path)), min(len(path), _STRETCHES))
        matrices = [self.local(params, path[rows].mean(axis=0)).matrix() for rows in parts]
        return np.array([rows.mean() for rows in parts]), np.array(matrices) / self.data.observed_rows

    def marginal(self, params: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a `matrix` of `local`, return the parameters' information and how the path's mean moves with them."""
        size, root = len(params), root_of(self.path_prior.cov)
        root = root @ inverse_root(np.eye(root.shape[1]) + root.T @ matrix[size:, size:] @ root)
        cross = root.T @ matrix[size:, :size]
        information = matrix[:size, :size] - cross.T @ cross
        information[np.ix_(self.variances, self.variances)] = self._drift_information(params)
        return information, -root @ cross

    @property
    def information(self) -> "PathInformation":
        """The expected information, which is far cheaper than a Hessian: each score has to find a path."""
        return PathInformation(self)

    @property
    def scoring(self) -> Scoring | None:
        """By that information, if the covariances are plain."""
        return self.information if not self.structure.has_sums and allows_scoring(self.structure) else None

    @property
    def estimators(self) -> dict[str, CovarianceEstimator]:
        """The inverse of that information."""
        return {"whittle": self.information}


class PathInformation:
    """The expected information about the parameters of a shared path."""

    cov_type: str | None = "whittle"
    step_quality = Quality.PREFERRED

    def __init__(self, likelihood: SharedLikelihood) -> None:
        self._likelihood, size = likelihood, likelihood.structure.size
        self.error_quality = Quality.UNUSABLE if likelihood.structure.has_sums else Quality.PREFERRED
        self.covariance_bytes = 8.0 * size * (14 * size + 2 * likelihood.nobs)

    def matrix(self, params: np.ndarray) -> np.ndarray:
        """Return the information per row."""
        shared = self._likelihood
        average = shared.stretches(params)[1].mean(axis=0)
        return shared.marginal(params, shared.data.observed_rows * average)[0] / shared.nobs

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the likelihood."""
        shared = self._likelihood
        whittle = shared.local(params, shared.rows(params)[shared.order :].mean(axis=0))
        matrix = whittle.matrix()
        growth = matrix.diagonal()[len(params) :] / shared.data.observed_rows / shared.reference.information.diagonal()
        if np.median(growth.reshape(shared.reference.coefs.shape), axis=1).max() > _MOST_GROWTH:
            raise Infeasible(_TOO_ROUGH)
        information = shared.marginal(params, matrix)[0]
        return DenseQuadratic(shared.structure, params, gradient, whittle, information, shared.variances)

    def covariance(self, params: np.ndarray) -> Covariance:
        """Return the inverse of the information."""
        near = Neighbourhood(self._likelihood, params)
        return invert_information(near, near.directions.T @ self.matrix(params) @ near.directions)
