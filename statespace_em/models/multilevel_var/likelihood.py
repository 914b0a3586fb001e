"""The marginal likelihood of all subjects as an objective, and the posterior of each subject's values."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from statespace_em.analysis.dynamics import companion, spectral_radius
from statespace_em.engine import Dataset, Evaluation, Infeasible, serial_blas
from statespace_em.engine.threads import worker_blas
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.multilevel_var.effects import Cohort, Effects
from statespace_em.models.multilevel_var.integration import (
    Expansion,
    Integral,
    expand,
    laplace_information,
    normal_rule,
)
from statespace_em.numerics.linalg import is_semidefinite
from statespace_em.optimize.objective import Information, Quality
from statespace_em.parameters.structure import Structure

T = TypeVar("T")
# The subjects of one batch. Threads share the cohorts, and their sums are taken in one order.
_COHORT = 32
# The rule that checks the integration has so many times the points.
FINER = 4


class Study(NamedTuple):
    """The model and its data: the panels of `data` that are each subject's `days`, and its row of `covariates`."""

    effects: Effects
    data: Dataset
    days: list[range]
    covariates: np.ndarray

    def of_subjects(self, chosen: np.ndarray) -> "Study":
        """Return the study of some subjects, which may repeat."""
        return self._replace(days=[self.days[i] for i in chosen], covariates=self.covariates[chosen])


class SubjectEstimates(NamedTuple):
    """The posterior of each subject, given the parameters.

    Attributes
    ----------
    expected, values : ndarray
        Its values as its covariates predict them, and with the posterior means of the random ones.
    deviations, cov : ndarray
        The mean and covariance of its random effects: the means first, then the random values.
    unexplained : ndarray
        The share of each effect's variance between subjects that its data leave.
    """

    expected: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    cov: np.ndarray
    unexplained: np.ndarray


class MarginalLikelihood(StructuredObjective):
    """The likelihood with the subjects' effects integrated out, less the penalty of any prior.

    Each evaluation first adapts the rule to its own point. A copy from `frozen_at` does not, and so is smooth and has
    an exact gradient.

    Parameters
    ----------
    structure : Structure
        That of all the model's parameters, of which some are in no matrix.
    fixed : dict
        The parameters that are held.
    study : Study
        The subjects.
    n_points : int
        The size of the rule.
    """

    _unshared = (*StructuredObjective._unshared, "_cohorts", "_last", "_scores")
    _expansions: list[Expansion] | None = None
    _last: tuple[bytes, list[Expansion]] | None = None
    _scores: tuple[bytes, np.ndarray, np.ndarray] | None = None
    cov_type: str | None = None
    step_quality, error_quality = Quality.PREFERRED, Quality.UNUSABLE

    def __init__(self, structure: Structure, fixed: dict[int, float], study: Study, n_points: int) -> None:
        super().__init__(structure.fixing(fixed) if fixed else structure, study.data, "known")
        self.study, self.n_points, self._held = study, n_points, np.zeros(structure.size)
        self._held[list(fixed)], self.free = list(fixed.values()), np.delete(np.arange(structure.size), list(fixed))
        self.spreads = np.flatnonzero(np.isin(self.free, study.effects.spreads))
        self.is_exact = not len(study.effects.random)

    def of_subjects(self, chosen: np.ndarray) -> Self:
        """Return the objective on some subjects, which may repeat."""
        other = copy.copy(self)
        other.study, other._expansions = self.study.of_subjects(chosen), None
        return other

    def frozen_at(self, params: np.ndarray) -> Self:
        """Return the objective whose rule stays adapted to `params`. It shares the workspaces of this one."""
        other = copy.copy(self)
        other._expansions, other._cohorts = self._adapted(params), self._cohorts
        other._scores = None if self._expansions else self._scores
        return other

    def finer_at(self, params: np.ndarray) -> Self:
        """Return that objective with a finer rule, whose points are others."""
        other = self.frozen_at(params)
        other.n_points, other._scores = FINER * max(self.n_points, 2 * len(self.study.effects.random)), None
        return other

    @cached_property
    def _cohorts(self) -> list[tuple[np.ndarray, Cohort]]:
        """The subjects' numbers and their cohort. Those with similar numbers of rows go together."""
        effects, data, days, covariates = self.study
        order = np.argsort([data.starts[own.stop] - data.starts[own.start] for own in days], kind="stable")
        parts = np.array_split(order, -(-len(order) // _COHORT))
        return [(own, Cohort(effects, data, [days[i] for i in own], covariates[own])) for own in parts]

    def _each(self, work: Callable[..., T], params: np.ndarray, *more: list) -> list[T]:
        """Return ``work(cohort, means, spread, ...)`` for each cohort, with its entries of `more`."""
        np.put(whole := self._held.copy(), self.free, params)
        effects = self.study.effects

        def run(cohort: Cohort, *own: object) -> T:
            with worker_blas():
                return work(cohort, effects.expected(whole, cohort.covariates), whole[effects.spreads], *own)

        coefs = effects.expected(whole, self.study.covariates[: None if effects.n_covariates else 1])
        if not np.isfinite(coefs).all() or spectral_radius(companion(coefs[:, effects.coef_index])).max() >= 1:
            advice = ", or check the values of between" if effects.n_covariates else ""
            raise Infeasible(
                f"the mean coefficients have a root on or outside the unit circle; detrend the data{advice}"
            )
        cohorts = [cohort for _, cohort in self._cohorts]
        with serial_blas():
            if self.n_threads == 1 or self.is_exact:
                return list(map(run, cohorts, *more))
            with ThreadPoolExecutor(self.n_threads) as pool:
                return list(pool.map(run, cohorts, *more))

    def _adapted(self, params: np.ndarray) -> list[Expansion]:
        if self._last is None or self._last[0] != params.tobytes():
            self._last = params.tobytes(), self._each(expand, params)
        return self._last[1]

    def _by_subject(self, read: Callable[..., tuple[np.ndarray, ...]], params: np.ndarray) -> list[np.ndarray]:
        """Return the arrays that ``read(integral, cohort, means, spread)`` gives, in the order of the subjects."""
        rule = normal_rule(len(self.study.effects.random), self.n_points)

        def work(cohort: Cohort, means: np.ndarray, spread: np.ndarray, expansion: Expansion) -> tuple[np.ndarray, ...]:
            return read(Integral(cohort, means, spread, expansion, rule), cohort, means, spread)

        found = self._each(work, params, self._expansions or self._adapted(params))
        order = np.argsort(np.concatenate([own for own, _ in self._cohorts]))
        return [np.concatenate(parts)[order] for parts in zip(*found, strict=True)]

    def subject_scores(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's log-likelihood and its gradient."""

        def read(integral: Integral, cohort: Cohort, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return integral.llf, cohort.effects.pullback(*integral.derivatives(), cohort.covariates)[:, self.free]

        # The stages of a fit hand one another the same point.
        if self._scores is None or self._scores[0] != params.tobytes():
            llf, scores = self._by_subject(read, params)
            self._scores = params.tobytes(), llf, scores
        return self._scores[1:]

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood less the penalty, and its gradient."""
        system = self.structure.system(params)
        covs = system.state_cov, system.obs_cov, system.initial_cov
        if check and not (np.isfinite(params).all() and all(map(is_semidefinite, covs))):
            raise Infeasible("a covariance matrix is not positive semidefinite")
        llf, scores = self.subject_scores(params)
        penalty, slope = (0.0, 0.0) if self.prior_terms is None else self.prior_terms.value_and_gradient(params)
        return float(llf.sum()) - penalty, scores.sum(axis=0) - slope

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""
        return self.value_and_gradient(params)[0]

    def expectation(self, params: np.ndarray) -> Evaluation:
        """Not available: there is no E-step."""
        raise NotImplementedError("MultilevelVAR has no EM; use fit")

    @property
    def units(self) -> np.ndarray:
        """For each parameter, a change that matters about as much as one row's noise."""
        effects, covariates = self.study.effects, self.study.covariates
        scale = np.sqrt(np.mean(covariates**2, axis=0))
        between = effects.units[effects.shifted] / np.where(scale > 0, scale, 1.0)[:, None]
        return np.r_[effects.units[: effects.structure.size], between.ravel(), effects.units[effects.random]][self.free]

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return the `units` in the coordinates, where a covariance's entries are those of its root."""
        steps, patterns = self.units, self.structure.patterns
        whole = self.study.effects.structure.system(self.study.effects.units)
        for name in ("state_cov", "obs_cov", "initial_cov"):
            index, sizes = getattr(patterns, name), np.sqrt(getattr(whole, name).diagonal())
            rows, columns = np.nonzero(np.tril(index >= 0))
            is_root = np.isin(index[rows, columns], self.coordinates.roots) | self.coordinates.is_safe
            steps[index[rows, columns][is_root]] = sizes[rows[is_root]]
        return np.diag(steps)

    @property
    def information(self) -> Information | None:
        """That of the Laplace approximation, if there is anything to integrate."""
        return None if self.is_exact else self

    def matrix(self, params: np.ndarray) -> np.ndarray | None:
        """Return that information per row."""
        with suppress(Infeasible):
            total = np.sum(self._each(laplace_information, params, self._expansions or self._adapted(params)), axis=0)
            return self.prior_curvature(params).add_to(total[np.ix_(self.free, self.free)]) / self.nobs
        return None

    def estimates(self, params: np.ndarray) -> SubjectEstimates:
        """Return the posterior of each subject."""
        effects, m = self.study.effects, self.study.effects.n_lagged
        spread_of_means = self.structure.system(params).initial_cov[m:, m:]
        index, n = effects.structure.patterns.initial_cov[m:, m:], len(spread_of_means)

        def read(integral: Integral, cohort: Cohort, means: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
            # The gradients in the prior mean and covariance of a subject's means give their posterior moments.
            own = np.concatenate([integral.gradients[:, :, effects.offsets] @ spread_of_means, integral.z], axis=2)
            mean, scale = integral.mean_of(own), np.r_[np.ones(n), spread]
            second = (integral.weights[:, :, None] * own).mT @ own
            slopes = integral.mean_of(integral.gradients)[:, index] * (1 + np.eye(n))
            second[:, :n, :n] = spread_of_means + spread_of_means @ slopes @ spread_of_means
            cov, values = second - mean[:, :, None] * mean[:, None], means.copy()
            values[:, effects.random] += spread * mean[:, n:]
            before = np.r_[spread_of_means.diagonal(), np.ones(len(spread))]
            share = np.divide(np.einsum("sii->si", cov), before, out=np.ones(mean.shape), where=before > 0)
            return means, values, mean * scale, cov * np.outer(scale, scale), np.clip(share, 0, 1)

        return SubjectEstimates(*self._by_subject(read, params))
