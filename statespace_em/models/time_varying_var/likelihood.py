"""A VAR with random-walk coefficients on one data set, as an objective."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from statespace_em.engine import Dataset, Evaluation, Infeasible, System, varying
from statespace_em.likelihood.em import LinearEM
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.numerics.linalg import inverse_root, is_semidefinite
from statespace_em.parameters.coordinates import Block, Coordinates
from statespace_em.parameters.structure import Structure, Ties

T = TypeVar("T")
# Scores that are kept: those of one Hessian in a few hundred parameters.
_REMEMBERED = 512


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


class DriftExpectation(Evaluation):
    """What the linear M-step needs, with the score and the summed information of each free step variance."""

    drift_score: np.ndarray
    drift_weight: np.ndarray


class DriftLikelihood(StructuredObjective):
    """What the likelihoods with step variances share: their coordinates and metric.

    Parameters
    ----------
    structure : Structure
        The trend and the noise covariances, within the companion form of the VAR.
    data : Dataset
        The data.
    drift : Ties
        The step variances.
    prior : PathPrior
        The initial distribution of the coefficients.
    resume : tuple of ndarray, optional
        The filter's mean and covariance, to carry on from instead.
    """

    def __init__(
        self, structure: Structure, data: Dataset, drift: Ties, prior: PathPrior, resume: tuple[np.ndarray, ...] | None
    ) -> None:
        super().__init__(structure, data, "known")
        self.drift, self.path_prior, self.resume = drift, prior, resume
        self.variances = np.setdiff1d(drift.index, -1)
        alone = [Block("full", np.zeros(1, int), np.array([[i]]), np.zeros((1, 1))) for i in self.variances]
        self.coordinates = Coordinates(structure.size, [*(b for own in structure.blocks for b in own), *alone])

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
        # A constant and a slope are strongly correlated, and each is known about as well as a channel's mean.
        root, spread = np.diag(steps), np.sqrt(self.path_prior.lags_cov.diagonal())
        inputs = self.data.u.T @ self.data.u / self.nobs
        for own, size in zip(self.structure.patterns.obs_input, spread, strict=False):
            free = own >= 0
            root[np.ix_(own[free], own[free])] = size * inverse_root(inputs[np.ix_(free, free)], floor=1e-9)
        return root


class DriftEM(LinearEM):
    """The steps of EM with step variances among the parameters."""

    objective: DriftLikelihood

    def m_step(self, params: np.ndarray, expectation: DriftExpectation) -> np.ndarray:  # type: ignore[override]
        """Take EM's step for the trend and the noise, and a longer one in EM's direction for the step variances.

        For a variance q with score g, EM's own step 2 q^2 g / T is far too short, because each row says so
        little about q. With W the summed variance of its scaled disturbance, the information about q is near
        W / 4q, and W^2 / 5 at zero. Half a scoring step has EM's fixed points, and can reach and leave zero.
        """
        new = super().m_step(params, expectation) if len(params) > len(self.objective.variances) else params.copy()
        old, weight = params[self.objective.variances], expectation.drift_weight
        step = expectation.drift_score * (2 * old + 2.5 / weight) / weight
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
        structure: Structure,
        data: Dataset,
        drift: Ties,
        filter_type: str,
        prior: PathPrior,
        resume: tuple[np.ndarray, ...] | None = None,
    ) -> None:
        super().__init__(structure, data, drift, prior, resume)
        self.filter_type = filter_type

    @cached_property
    def _scores(self) -> dict[bytes, tuple[float, np.ndarray]]:
        return {}

    def panels(self, params: np.ndarray, check: bool = True) -> Iterator[Panel]:
        """Yield each panel's filter input. Where a panel is no longer than the order, `y` is empty."""
        matrices, drift, prior = self.structure.system(params), self.drift.pack(params), self.path_prior
        n, m, k = len(matrices.obs_cov), len(matrices.state_cov), len(drift)
        noise = matrices.state_cov[:n, :n], matrices.obs_cov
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
                cov[k:, k:] = np.kron(np.eye(m // n), noise[1]) * np.outer(seen, seen)
                cov[k:, k:] += prior.lags_cov * np.outer(~seen, ~seen)
            system = varying.VaryingSystem(self.filter_type, *noise, drift, mean, cov)
            yield Panel(system, centred[first:stop], slice(start, first), slice(first, stop))

    def passes(self, function: Callable[..., T], params: np.ndarray, check: bool = True) -> Iterator[tuple[Panel, T]]:
        """Yield each panel that has rows to filter, with the output of an engine function on it."""
        for panel in self.panels(params, check):
            if len(panel.y):
                yield panel, sweep(function, panel)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""
        return float(sum(densities.sum() for _, densities in self.passes(varying.loglike, params)))

    def _gradient(self, params: np.ndarray, check: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, and its derivatives in the packed matrices and in the step variances."""
        llf, total, drift = 0.0, self.structure.layout.zeros(), np.zeros(len(self.drift.base))
        n = len(total.obs_cov)
        for panel, part in self.passes(varying.gradient, params, check):
            llf, drift = llf + part.llf, drift + part.drift
            total.state_cov[:n, :n] += part.state_cov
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
        return llf, gradient, drift

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient.

        Most step variances of a large model end at zero, where moving their roots moves no parameter. Recent
        answers are kept, so that the Hessian's columns for them cost nothing.
        """
        rounded, scores = params.copy(), self._scores
        rounded[self.variances[np.abs(params[self.variances]) < 1e-16 * self._typical_variances]] = 0
        key = rounded.tobytes() + bytes([check])
        if key not in scores:
            llf, gradient, drift = self._gradient(rounded, check)
            scores[key] = llf, self.structure.total(gradient) + self.drift.total(drift)
            if len(scores) > _REMEMBERED:
                del scores[next(iter(scores))]
        return scores[key][0], scores[key][1].copy()

    @cached_property
    def _typical_variances(self) -> np.ndarray:
        """For each free variance, the value at which a random walk over a panel has the variance of the prior."""
        return self.drift.mean(self.path_prior.cov.diagonal())[self.variances] / self.data.lengths.max()

    def expectation(self, params: np.ndarray) -> DriftExpectation:
        """Return the gradient and the disturbance smoother's summed variances."""
        llf, gradient, drift = self._gradient(params, True)
        sums: System = self.structure.layout.zeros()
        n, m, weight = len(sums.obs_cov), len(sums.state_cov), np.zeros(len(drift))
        for _, part in self.passes(varying.weights, params):
            sums.state_cov[:n, :n] += part.state_cov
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
        found.drift_score, weight = (self.drift.total(part)[self.variances] for part in (drift, weight))
        found.drift_weight = np.where(weight > 1e-140, weight, 1.0)
        return found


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
