"""What changing driving variances add to a likelihood and to its EM."""

import numpy as np

from statespace_em.engine import Evaluation
from statespace_em.likelihood.em import LinearEM
from statespace_em.numerics.linalg import solve_normal
from statespace_em.parameters.volatility import BASIS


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
