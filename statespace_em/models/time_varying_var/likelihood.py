"""A VAR with random-walk coefficients on one data set, as an objective.

The score is the exact derivative of the filter's likelihood, the linearisation's dependence on the parameters included.
EM's step for the noise covariances is the paper's (Eq. B.8-B.9), written as a step along that score, so EM and BFGS
share their maximum. The step for the step variances has EM's direction but the length of half a scoring step, so that
it can reach zero.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from statespace_em.engine import Dataset, Infeasible, System, varying
from statespace_em.information.covariance import CovarianceEstimator
from statespace_em.information.local import Local, average
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.likelihood.volatile import ScoredEvaluation, VolatileEM
from statespace_em.models.time_varying_var.information import PathInformation
from statespace_em.models.time_varying_var.steps import step_penalty
from statespace_em.models.time_varying_var.walk import ConstantInformation, Walk
from statespace_em.numerics.linalg import inverse_root, is_semidefinite
from statespace_em.optimize.objective import Scoring
from statespace_em.optimize.quadratic import allows_scoring
from statespace_em.parameters.coordinates import Block, Coordinates
from statespace_em.parameters.structure import Structure, Ties
from statespace_em.parameters.volatility import BASIS, PenaltyAt, Volatility

T = TypeVar("T")
# Scores that are kept: those of one Hessian in a few hundred parameters.
_REMEMBERED = 512
# From this many parameters on, a Hessian takes far longer than a fit by scoring with the expected information.
_MANY_PARAMETERS = 48
# That information is found in this many stretches.
_STRETCHES = 6


class PathPrior(NamedTuple):
    """The coefficients' distribution `lead` rows before each panel, and the covariance of unobserved lags."""

    mean: np.ndarray
    cov: np.ndarray
    lead: float
    lags_cov: np.ndarray


class Panel(NamedTuple):
    """One panel as the filter takes it: `y`, less the trend, holds its `rows`, which follow those in `head`."""

    system: varying.VaryingSystem
    y: np.ndarray
    head: slice
    rows: slice


class Maps(NamedTuple):
    """From the parameters to the trend and the noise, to the step variances, and to any volatility.

    `step_scales` are those of a prior on the step variances, for each coefficient.
    """

    structure: Structure
    drift: Ties
    volatility: Volatility | None = None
    step_scales: np.ndarray | None = None

    def fixing(self, fixed: dict[int, float]) -> "Maps":
        """Return the maps of the remaining parameters."""
        volatility = self.volatility and self.volatility.fixing(fixed)
        return Maps(self.structure.fixing(fixed), self.drift.fixing(fixed), volatility, self.step_scales)


class DriftExpectation(ScoredEvaluation):
    """What the linear M-step needs, with the score and the summed information of each free step variance."""

    drift_weight: np.ndarray


class DriftLikelihood(StructuredObjective):
    """What the likelihoods with step variances share: their coordinates, penalties, metric and information.

    Parameters
    ----------
    maps : Maps
        What the parameters stand for. The structure is the companion form of the VAR.
    data : Dataset
        The data.
    prior : PathPrior
        The initial distribution of the coefficients.
    resume : tuple of ndarray, optional
        The filter's mean and covariance, to carry on from instead.
    """

    def __init__(self, maps: Maps, data: Dataset, prior: PathPrior, resume: tuple[np.ndarray, ...] | None) -> None:
        super().__init__(maps.structure, data, "known")
        self.drift, self.volatility, self.path_prior, self.resume = maps.drift, maps.volatility, prior, resume
        self.variances = np.setdiff1d(self.drift.index, -1)
        self._scales = None if maps.step_scales is None else self.drift.mean(maps.step_scales)[self.variances]
        alone = [Block("full", np.zeros(1, int), np.array([[i]]), np.zeros((1, 1))) for i in self.variances]
        blocks = [block for own in self.structure.blocks for block in own]
        self.coordinates = Coordinates(self.structure.size, [*blocks, *alone])

    @abstractmethod
    def loglike_and_score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, without any penalty."""

    @abstractmethod
    def path_information(self) -> PathInformation:
        """Return the expected information."""

    def penalties(self, params: np.ndarray) -> PenaltyAt:
        """Return the sum of the penalties on the step variances and on the volatility."""
        found = self.volatility.penalty(params) if self.volatility else PenaltyAt(0.0, 0 * params, 0 * params)
        if self._scales is None:
            return found
        steps = step_penalty(params[self.variances], self._scales)
        found.gradient[self.variances] = steps.gradient
        return found._replace(value=found.value + steps.value)

    @property
    def is_penalized(self) -> bool:
        """Whether the objective is other than the log-likelihood."""
        return super().is_penalized or self._scales is not None

    def penalty(self, params: np.ndarray) -> float:
        """Return the amount that the priors take from the log-likelihood."""
        return self.penalties(params).value

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood less the penalties, and its gradient."""
        (llf, score), penalty = self.loglike_and_score(params, check), self.penalties(params)
        return llf - penalty.value, score - penalty.gradient

    @property
    def information(self) -> PathInformation | None:
        """The expected information, which is far cheaper than a Hessian."""
        return self.path_information()

    @property
    def scoring(self) -> Scoring | None:
        """By that information, if the covariances are plain."""
        return self.information if not self.structure.has_sums and allows_scoring(self.structure) else None

    @property
    def estimators(self) -> dict[str, CovarianceEstimator]:
        """The inverse of that information."""
        return {} if self.structure.has_sums else {"whittle": self.path_information()}

    def _check(self, matrices: System, drift: np.ndarray) -> None:
        if not (drift.min() >= 0 and is_semidefinite(matrices.state_cov) and is_semidefinite(matrices.obs_cov)):
            raise Infeasible("a variance is negative, or a covariance matrix is not positive semidefinite")

    @abstractmethod
    def expectation(self, params: np.ndarray) -> DriftExpectation:
        """Return what the M-step needs."""

    @property
    def em(self) -> "DriftEM":
        """The steps of EM."""
        return DriftEM(self)

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information."""
        expectation = self.expectation(params)
        steps = self.em.entry_information(expectation, of_roots=True) ** -0.5
        steps[self.variances] = np.sqrt(self.nobs / expectation.drift_weight)
        steps /= np.sqrt(1 + steps**2 * self.penalties(params).curvature / self.nobs)
        # A constant and a slope are strongly correlated, and each is known about as well as a channel's mean.
        root, spread = np.diag(steps), np.sqrt(self.path_prior.lags_cov.diagonal())
        inputs = self.data.u.T @ self.data.u / self.nobs
        for own, size in zip(self.structure.patterns.obs_input, spread, strict=False):
            free = own >= 0
            root[np.ix_(own[free], own[free])] = size * inverse_root(inputs[np.ix_(free, free)], floor=1e-9)
        return root


class DriftEM(VolatileEM):
    """The steps of EM with step variances among the parameters."""

    objective: DriftLikelihood

    def m_step(self, params: np.ndarray, expectation: DriftExpectation) -> np.ndarray:  # type: ignore[override]
        """Take EM's step for the trend and the noise, and a longer one in EM's direction for the step variances.

        For a variance q with score g, EM's own step 2 q^2 g / T is far too short, because each row says so
        little about q. With W the summed variance of its scaled disturbance, the information about q is near
        W / 4q, and W^2 / 5 at zero. Half a scoring step has EM's fixed points, and can reach and leave zero.
        """
        new = super().m_step(params, expectation)
        old, weight = params[self.objective.variances], expectation.drift_weight
        step = expectation.score[self.objective.variances] * (2 * old + 2.5 / weight) / weight
        new[self.objective.variances] = np.clip(old + step, 0, 10 * old + 1e3 / weight)
        return new

    def scale(self, params: np.ndarray, expectation: DriftExpectation) -> np.ndarray:  # type: ignore[override]
        """Return for each parameter a change that matters about as much as one row's noise."""
        scale, weight = super().scale(params, expectation), expectation.drift_weight
        variances = self.objective.variances
        scale[variances] = np.sqrt(self.nobs * (4 * params[variances] + 5 / weight) / weight)
        return scale


class VaryingLikelihood(DriftLikelihood):
    """The likelihood of a filter of `varying.FILTER_TYPES`, and its exact score. A panel's first rows give its lags."""

    _unshared = (*StructuredObjective._unshared, "_scores")

    def __init__(
        self,
        maps: Maps,
        data: Dataset,
        filter_type: str,
        prior: PathPrior,
        resume: tuple[np.ndarray, ...] | None = None,
    ) -> None:
        super().__init__(maps, data, prior, resume)
        self.filter_type = filter_type

    @cached_property
    def _scores(self) -> dict[bytes, tuple[float, np.ndarray]]:
        return {}

    def panels(self, params: np.ndarray, check: bool = True) -> Iterator[Panel]:
        """Yield each panel's filter input. Where a panel is no longer than the order, `y` is empty."""
        matrices, drift, prior = self.structure.system(params), self.drift.pack(params), self.path_prior
        n, m, k = len(matrices.obs_cov), len(matrices.state_cov), len(drift)
        driving, noise = matrices.state_cov[:n, :n], matrices.obs_cov
        if check:
            self._check(matrices, drift)
        centred = self.data.y - self.data.u @ matrices.obs_input.T
        for start, stop in pairwise(self.data.starts):
            first = start if self.resume else min(start + m // n, stop)
            if self.resume:
                mean, cov = self.resume
            else:
                lags = np.r_[np.full(m - (first - start) * n, np.nan), centred[start:first][::-1].ravel()]
                seen, cov = ~np.isnan(lags), np.zeros((k + m, k + m))
                mean = np.r_[prior.mean, np.where(seen, lags, 0)]
                cov[:k, :k] = prior.cov + np.diag(prior.lead * drift)
                cov[k:, k:] = np.kron(np.eye(m // n), noise) * np.outer(seen, seen)
                cov[k:, k:] += prior.lags_cov * np.outer(~seen, ~seen)
            factors = 1.0 if first == stop else self._factors(params, slice(first, stop))
            system = varying.VaryingSystem(self.filter_type, driving * factors, noise, drift, mean, cov)
            yield Panel(system, centred[first:stop], slice(start, first), slice(first, stop))

    def _factors(self, params: np.ndarray, rows: slice) -> np.ndarray | float:
        """Return what multiplies the driving covariance in some rows."""
        return self.volatility.factors(params, self.data.varying[BASIS][rows]) if self.volatility else 1.0

    def passes(self, function: Callable[..., T], params: np.ndarray, check: bool = True) -> Iterator[tuple[Panel, T]]:
        """Yield each panel that has rows to filter, with the output of an engine function on it."""
        for panel in self.panels(params, check):
            if len(panel.y):
                yield panel, sweep(function, panel)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalties."""
        llf = float(sum(densities.sum() for _, densities in self.passes(varying.loglike, params)))
        return llf - self.penalty(params)

    def _gradient(self, params: np.ndarray, check: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, its derivatives in the packed matrices, and the score."""
        llf, total, drift = 0.0, self.structure.layout.zeros(), np.zeros(len(self.drift.base))
        n, score, cov = len(total.obs_cov), np.zeros(len(params)), self.structure.system(params).state_cov
        for panel, part in self.passes(varying.gradient, params, check):
            llf, drift, slopes = llf + part.llf, drift + part.drift, part.state_cov
            if self.volatility:
                basis = self.data.varying[BASIS][panel.rows]
                slopes, of_terms = self.volatility.pullback(params, basis, cov[:n, :n], slopes)
                score += of_terms
            total.state_cov[:n, :n] += slopes
            total.obs_cov[:] += part.obs_cov
            total.obs_input[:] -= part.y.T @ self.data.u[panel.rows]
            if not self.resume:
                seen = ~np.isnan(self.data.y[panel.head][::-1])
                drift += self.path_prior.lead * part.coefs_var
                total.obs_input[:] -= (part.lags.reshape(-1, n) * seen).T @ self.data.u[panel.head][::-1]
                total.obs_cov[:] += np.einsum("lilj,li,lj->ij", part.lags_cov.reshape(*seen.shape, -1, n), seen, seen)
        gradient = total.pack()
        if not (np.isfinite(gradient).all() and np.isfinite(drift).all()):
            raise Infeasible("the derivative of the filter's likelihood overflows")
        return llf, gradient, score + self.structure.total(gradient) + self.drift.total(drift)

    def loglike_and_score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient.

        Most step variances of a large model end at zero, where moving their roots moves no parameter. Recent
        answers are kept, so that the Hessian's columns for them cost nothing.
        """
        rounded, scores = params.copy(), self._scores
        rounded[self.variances[np.abs(params[self.variances]) < 1e-16 * self._typical_variances]] = 0
        key = rounded.tobytes() + bytes([check])
        if key not in scores:
            scores[key] = self._gradient(rounded, check)[::2]
            if len(scores) > _REMEMBERED:
                del scores[next(iter(scores))]
        return scores[key][0], scores[key][1].copy()

    @cached_property
    def _typical_variances(self) -> np.ndarray:
        """For each free variance, the value at which a random walk over a panel has the variance of the prior."""
        return self.drift.mean(self.path_prior.cov.diagonal())[self.variances] / self.data.lengths.max()

    def expectation(self, params: np.ndarray) -> DriftExpectation:
        """Return the gradient and the disturbance smoother's summed variances."""
        llf, gradient, score = self._gradient(params, True)
        sums: System = self.structure.layout.zeros()
        n, m, weight = len(sums.obs_cov), len(sums.state_cov), np.zeros(len(self.drift.base))
        for panel, part in self.passes(varying.weights, params):
            sums.state_cov[:n, :n] += (part.state_cov * self._factors(params, panel.rows)).reshape(-1, n, n).sum(axis=0)
            sums.obs_cov[:] += part.obs_cov
            weight += part.drift + (not self.resume) * self.path_prior.lead * part.first_coefs
        # No coefficient of the companion form is a parameter, so only the inputs' moments are ever used.
        moments = np.eye(m + self.data.u.shape[1])
        moments[m:, m:] = self.data.u.T @ self.data.u
        found = DriftExpectation(
            llf=llf,
            path="full",
            gradient=gradient,
            state_information=sums.state_cov,
            obs_information=sums.obs_cov,
            initial_information=sums.initial_cov,
            state_moments=moments,
            obs_moments=moments,
        )
        found.score, weight = score - self.penalties(params).gradient, self.drift.total(weight)[self.variances]
        found.drift_weight = np.where(weight > 1e-140, weight, 1.0)
        return found

    def path_information(self) -> "FilterInformation":
        """Return the expected information along the filtered paths."""
        return FilterInformation(self)

    @property
    def information(self) -> PathInformation | None:
        """The expected information, if the model is too large for Hessians."""
        return self.path_information() if self.structure.size >= _MANY_PARAMETERS else None


class FilterInformation(PathInformation):
    """The expected information of panels with paths of their own, from a few stretches of the filtered paths."""

    likelihood: VaryingLikelihood
    min_reuse = 3

    def _parts(self, params: np.ndarray) -> tuple[Local, Walk]:
        likelihood = self.likelihood
        done = list(likelihood.passes(varying.run_filter, params))
        path, rows = np.concatenate([one.coefs for _, one in done]), np.r_[tuple(panel.rows for panel, _ in done)]
        local = average(self.stretches(params, path.reshape(len(path), len(done[0][0].y.T), -1), rows, _STRETCHES)[1])
        per_row = local.matrix[len(params) :, len(params) :] / likelihood.nobs
        constant = ConstantInformation(per_row, likelihood.path_prior.cov, max(len(path) // len(done), 2))
        return local, Walk(constant, likelihood.drift.pack(params))

    @property
    def n_paths(self) -> int:
        """The number of panels."""
        return len(self.likelihood.data.lengths)


def sweep(function: Callable[..., T], panel: Panel, *args: object) -> T:
    """Call an engine function on one panel, and name the row if the filter diverges."""
    try:
        return function(panel.system, panel.y, *args)
    except varying.DivergenceError as error:
        raise Infeasible(
            f"the filter diverged at row {panel.rows.start + error.row} (counted from 0): the local VAR is explosive "
            "there or predicts a channel exactly. Split the data into panels at long gaps, forecast fewer rows, or "
            "lower the order or the coefficients' variances"
        ) from None
