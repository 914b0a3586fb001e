"""What changing driving variances add to a likelihood and to its EM."""

from functools import cached_property
from typing import Any

import numpy as np

from statespace_em.engine import GRADIENT, LOGLIKE, MOMENTS, Dataset, Engine, Evaluation, Initial
from statespace_em.information.regimes import VolatileInformation
from statespace_em.likelihood.em import LinearEM
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.numerics.linalg import solve_normal
from statespace_em.optimize.quadratic import allows_scoring
from statespace_em.parameters.prior import SystemPrior
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import BASIS, Volatility, common_basis, first_basis


class ScoredEvaluation(Evaluation):
    """An E-step with the objective's `score`, for the parameters that lie outside the matrices."""

    score: np.ndarray


class VolatileEM(LinearEM):
    """The steps of EM for an objective that may have a volatility. Its E-step is a `ScoredEvaluation`."""

    def _term_information(
        self, params: np.ndarray, evaluation: Evaluation
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the volatility's free terms, the complete data's information about them, and the basis."""
        volatility = self.objective.volatility
        if volatility is None:
            return np.empty(0, int), np.empty((0, 0)), np.empty((0, 0))
        n, basis, free = volatility.n, self.objective.data.varying[BASIS], np.setdiff1d(volatility.index, -1)
        cov, weight = self.structure.system(params).state_cov[:n, :n], evaluation.state_information[:n, :n] / self.nobs
        information = volatility.term_information(basis.T @ basis, (np.eye(n) + cov * weight) / 4)
        information += np.diag(volatility.penalty(params).curvature + 1e-9)
        return free, information[np.ix_(free, free)], basis

    def m_step(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Take the usual step, and one of scoring in the log variances, of which none moves by more than 1."""
        new = super().m_step(params, expectation) if self.structure.uses.any() else params.copy()
        free, information, basis = self._term_information(params, expectation)
        if len(free):
            volatility = self.objective.volatility
            assert volatility is not None and isinstance(expectation, ScoredEvaluation)
            moved = params.copy()
            moved[free] += solve_normal(information, expectation.score[free])
            change = 2 * np.abs(np.log(volatility.scales(moved, basis) / volatility.scales(params, basis))).max()
            new[free] = params[free] + (moved - params)[free] / max(change, 1)
        return new

    def entry_information(self, evaluation: Evaluation, of_roots: bool) -> np.ndarray:
        """Return a rough information per row about each parameter alone, or about its coordinate."""
        information, volatility = super().entry_information(evaluation, of_roots), self.objective.volatility
        if volatility is not None:
            shares = volatility.terms.total(
                np.repeat(np.mean(self.objective.data.varying[BASIS] ** 2, 0), volatility.n)
            )
            information = np.where(shares > 0, shares / 2, information)
        return information


class VolatileLikelihood(LinearLikelihood):
    """The exact likelihood of a VAR with a `volatility`, less the penalties of that and of any prior.

    A stationary x[0] has the driving covariance of the first row; with panels, the geometric mean of theirs.
    """

    _unshared = (*LinearLikelihood._unshared, "_bases")
    volatility: Volatility
    batch = None

    def __init__(
        self, structure: Structure, data: Dataset, initial: Initial, prior: SystemPrior | None, volatility: Volatility
    ) -> None:
        super().__init__(structure, data, initial, prior)
        self.volatility = volatility

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray]:
        """The basis of the engine's rows, and of x[0]. Panels with the same one share their covariance pass."""
        return common_basis(self.data), first_basis(self.data)

    @cached_property
    def engine(self) -> Engine:
        """The engine, whose driving covariances `load` rewrites in place."""
        data, m = self.data, self.structure.layout.k_states
        rows = Dataset(data.y, data.u, data.starts, {"state_cov": np.zeros((len(self._bases[0]), m, m))})
        return Engine(rows, m, self.initial, active_rows=self.volatility.n, free_design=False)

    def load(self, params: np.ndarray) -> np.ndarray:
        """Give the engine each row's driving covariance, and return the packed matrices."""
        flat, n, (basis, first) = self.structure.pack(params), self.volatility.n, self._bases
        cov = self.structure.layout.unpack(flat).state_cov[:n, :n]
        self.engine.data.varying["state_cov"][:, :n, :n] = cov * self.volatility.factors(params, basis)
        cov *= self.volatility.factors(params, first)[0]
        return flat

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> ScoredEvaluation:
        """Run the engine. The gradient and information in ``state_cov`` are those of the common covariance."""
        volatility, n, (basis, first) = self.volatility, self.volatility.n, self._bases
        slopes, self.engine.n_threads = np.zeros((len(basis) + 1, n, n)), self.n_threads
        out = None if level == LOGLIKE else {"state_cov_gradient": slopes[1:]}
        found = ScoredEvaluation(*self.engine.evaluate(self.load(params), level, check, out))
        if level == LOGLIKE:
            return found
        # What the rows leave of the engine's gradient belongs to a stationary x[0].
        total, cov = self.structure.layout.unpack(found.gradient).state_cov, self.structure.system(params).state_cov
        slopes[0] = total[:n, :n] - slopes.sum(axis=0)
        total[:n, :n], score = volatility.pullback(params, np.vstack([first, basis]), cov[:n, :n], slopes)
        if level == MOMENTS:
            found.state_information[:n, :n] *= volatility.harmonic_factors(params, basis)
        found.score = score + self.structure.total(found.gradient) - volatility.penalty(params).gradient
        if self.prior_terms is not None:
            found.score -= self.prior_terms.value_and_gradient(params)[1]
        return found

    def penalty(self, params: np.ndarray) -> float:
        """Return what the prior and the volatility's smoothness take from the log-likelihood."""
        return super().penalty(params) + self.volatility.penalty(params).value

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return `value` and its gradient."""
        found = self.evaluate(params, GRADIENT, check)
        return found.llf - self.penalty(params), found.score

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information."""
        root, curvature = super().metric(params), self.volatility.penalty(params).curvature
        return root / np.sqrt(1 + root.diagonal() ** 2 * curvature / self.nobs)

    @property
    def em(self) -> VolatileEM:
        """The steps of EM."""
        return VolatileEM(self)

    @property
    def information(self) -> VolatileInformation | None:
        """That of the local spectra, if they describe every parameter."""
        patterns = self.structure.patterns
        if self.structure.has_sums or not isinstance(self.initial, str) or patterns.initial_mean.max() >= 0:
            return None
        parts = self.structure, self.data, self.input_power, self.volatility
        return VolatileInformation(self, *parts, self.prior_curvature, self.initial == "stationary")

    @property
    def scoring(self) -> VolatileInformation | None:
        """By that information, if the covariances are plain."""
        return self.information if allows_scoring(self.structure) else None

    @property
    def estimators(self) -> dict[str, Any]:
        """The inverse of that information."""
        return {"whittle": part} if (part := self.information) else {}
