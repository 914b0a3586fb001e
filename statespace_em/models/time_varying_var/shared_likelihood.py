"""One coefficient path for many trials, as an objective.

Given the path, the trials are one linear model, and the engine has its likelihood. The path is integrated out by
Laplace's method: the most probable one is found, and its volume is taken from a fixed information in each row. That
keeps the score exact.
"""

from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import companion
from statespace_em.engine import GRADIENT, MOMENTS, Dataset, Engine, Evaluation, Infeasible, System
from statespace_em.information.local import Local, average
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.time_varying_var.information import PathInformation
from statespace_em.models.time_varying_var.likelihood import DriftExpectation, DriftLikelihood, Maps, PathPrior
from statespace_em.models.time_varying_var.walk import ConstantInformation, Walk, to_rows, to_terms
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.optimize.lbfgs import lbfgs_direction
from statespace_em.optimize.line_search import backtrack
from statespace_em.parameters.volatility import BASIS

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
    """A path, as its terms stacked as in `Walk.solve`, with its log density and the likelihood's slopes there.

    Those are in the terms, in the packed matrices and, with a volatility, in each row's driving covariance.
    """

    terms: np.ndarray
    value: float
    slopes: np.ndarray
    gradient: np.ndarray
    cov_slopes: np.ndarray


class SharedLikelihood(DriftLikelihood):
    """The likelihood of trials that share their path. `prior` describes its mean over time.

    The first `order` rows of a trial follow the reference's constant VAR from ``prior.lags_cov``. Given `known`
    coefficients for every row, nothing is integrated out.
    """

    _unshared = (*StructuredObjective._unshared, "_trials", "_mode", "coverage", "average")
    _mode: tuple[bytes, float, _Path, Walk] | None = None
    tolerance, failures = FINE, 0

    def __init__(
        self,
        maps: Maps,
        data: Dataset,
        prior: PathPrior,
        reference: Reference,
        resume: tuple[np.ndarray, ...] | None = None,
        known: np.ndarray | None = None,
    ) -> None:
        super().__init__(maps, data, prior, resume)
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
        """The engine, whose transitions and driving covariances are rewritten in place."""
        data, (n, m) = self.data, self.reference.coefs.shape
        varying = {"transition": np.tile(companion(self.reference.coefs), (data.lengths[0], 1, 1))}
        varying |= {"state_cov": np.zeros((data.lengths[0], m, m))} if self.volatility else {}
        trials = Dataset(data.y, data.u, data.starts, varying)
        return Engine(trials, m, active_rows=n, free_design=False, whole_bytes=1 << 28)

    def system(self, params: np.ndarray) -> System:
        """Return the matrices with the distribution of x[0]. The transition is a placeholder."""
        system = self.structure.system(params)
        system.initial_mean[:, 0], cov = self.resume or (0, self.path_prior.lags_cov)
        root = semidefinite_cholesky(cov)
        system.initial_cov[:] = root @ root.T
        return system

    @property
    def _basis(self) -> np.ndarray:
        """That of the volatility in one trial."""
        return self.data.varying[BASIS][: self.data.lengths[0]]

    def _load(self, params: np.ndarray) -> np.ndarray:
        """Give the engine each row's driving covariance, and return the packed matrices."""
        system, n = self.system(params), len(self.reference.coefs)
        if self.volatility:
            factors = self.volatility.factors(params, self._basis)
            self._trials.data.varying["state_cov"][:, :n, :n] = system.state_cov[:n, :n] * factors
        return system.pack()

    def _rows(self, terms: np.ndarray) -> np.ndarray:
        path = (self.path_prior.mean + to_rows(terms)).reshape(-1, *self.reference.coefs.shape)
        return np.concatenate([np.tile(self.reference.coefs, (self.order, 1, 1)), path])

    def _along(self, rows: np.ndarray) -> Engine:
        self._trials.data.varying["transition"][:, : rows.shape[1]] = rows
        return self._trials

    def _run(
        self, flat: np.ndarray, rows: np.ndarray, check: bool = False
    ) -> tuple[Evaluation, np.ndarray, np.ndarray]:
        """Run the engine along `rows`, with its slopes in each row's coefficients and any varying covariance."""
        slopes, cov_slopes = np.zeros(rows.shape), np.zeros((len(rows), *rows.shape[1:2] * 2))
        out = {"transition_gradient": slopes} | ({"state_cov_gradient": cov_slopes} if self.volatility else {})
        return self._along(rows).evaluate(flat, GRADIENT, check, out), slopes, cov_slopes

    def _point(self, flat: np.ndarray, terms: np.ndarray) -> _Path:
        found, slopes, cov_slopes = self._run(flat, self._rows(terms[0]))
        slopes = to_terms(slopes[self.order :].reshape(self.length, -1))
        return _Path(terms, found.llf - np.vdot(*terms) / 2, slopes, found.gradient, cov_slopes)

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
        flat, walk = self._load(params), Walk(self.average, drift)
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

    def walk(self, params: np.ndarray) -> Walk:
        """Return the algebra of the path."""
        return self._most_probable(params)[1]

    def trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return the engine's arrays along the path."""
        return self._along(self.rows(params, check)).trace(self._load(params), *names, check=check)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalties."""
        return self.value_and_gradient(params)[0]

    def _gradient(self, params: np.ndarray, check: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, its derivatives in the packed matrices, and the score."""
        if self.known is None:
            point, walk = self._most_probable(params, check)
            llf, gradient, cov_slopes = point.value, point.gradient.copy(), point.cov_slopes
            score = self.drift.total(walk.score(point.slopes))
        else:
            found, _, cov_slopes = self._run(self._load(params), self.known, check)
            llf, gradient, score = found.llf, found.gradient, np.zeros(len(params))
        if self.volatility:
            n, slopes = self.volatility.n, self.structure.layout.unpack(gradient).state_cov
            cov = self.structure.system(params).state_cov[:n, :n]
            slopes[:n, :n], of_terms = self.volatility.pullback(params, self._basis, cov, cov_slopes)
            score = score + of_terms
        return llf, gradient, score + self.structure.total(gradient)

    def loglike_and_score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        return self._gradient(params, check)[::2]

    def expectation(self, params: np.ndarray) -> DriftExpectation:
        """Return the smoothed moments along the path, with the weights that give the step variances' information."""
        llf, gradient, score = self._gradient(params, True)
        moments = self._along(self.rows(params)).evaluate(self._load(params), MOMENTS)
        if self.volatility:
            n = self.volatility.n
            moments.state_information[:n, :n] *= self.volatility.harmonic_factors(params, self._basis)
        found, drift = DriftExpectation(*moments._replace(llf=llf, gradient=gradient)), params[self.variances]
        own = 0 * drift if self.known is not None else self.path_information().of_steps(self.walk(params)).diagonal()
        own, found.score = np.maximum(own, 1e-200), score - self.penalties(params).gradient
        found.drift_weight = 2 * drift * own + np.sqrt((2 * drift * own) ** 2 + 5 * own)
        return found

    def path_information(self) -> "SharedInformation":
        """Return the expected information. For a Hessian, each score would have to find a path."""
        return SharedInformation(self)


class SharedInformation(PathInformation):
    """The expected information about the parameters of a shared path."""

    likelihood: SharedLikelihood

    def along(self, params: np.ndarray, count: int = _STRETCHES) -> tuple[np.ndarray, list[Local]]:
        """Return the middle rows of `count` stretches of the most probable path, and the information in each."""
        shared = self.likelihood
        path = shared.rows(params)[shared.order :]
        return self.stretches(params, path, shared.order + np.arange(len(path)), count)

    def _parts(self, params: np.ndarray) -> tuple[Local, Walk]:
        return average(self.along(params)[1]), self.likelihood.walk(params)

    def _for_steps(self, params: np.ndarray) -> tuple[Local, Walk]:
        shared, (local,) = self.likelihood, self.along(params, 1)[1]
        own = local.matrix.diagonal()[len(params) :] / shared.data.observed_rows
        growth = (own / shared.reference.information.diagonal()).reshape(shared.reference.coefs.shape)
        if np.median(growth, axis=1).max() > _MOST_GROWTH:
            raise Infeasible(_TOO_ROUGH)
        return local, shared.walk(params)
