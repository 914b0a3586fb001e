"""The exact likelihood of a constrained linear Gaussian model on one data set, with its optional parts."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from statespace_em.engine import GRADIENT, LOGLIKE, MOMENTS, Engine, Evaluation, Infeasible, WideEngine
from statespace_em.information.channel_hessian import FactorPoint
from statespace_em.information.channels import ChannelInformation, has_channel_hessian
from statespace_em.information.covariance import CovarianceEstimator
from statespace_em.information.spectral import SpectralInformation, has_spectrum
from statespace_em.information.whittle import free_lags
from statespace_em.likelihood.batched import LinearBatch, PanelBatch, batch_cost
from statespace_em.likelihood.degeneracy import can_degenerate, why_degenerate
from statespace_em.likelihood.em import LinearEM
from statespace_em.likelihood.regression import Entries
from statespace_em.likelihood.structured import StructuredObjective, is_wide
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.objective import Degeneracy, Information, Scoring
from statespace_em.optimize.quadratic import allows_scoring
from statespace_em.optimize.strategy import trusts_errors
from statespace_em.parameters.structure import EQUATIONS

# The stages of a fit hand one another the same point. Above this many parameters a pass costs more than keeping it.
_REMEMBER_ABOVE = 250


class LinearLikelihood(StructuredObjective):
    """The objective that the engine evaluates."""

    _unshared = (*StructuredObjective._unshared, "engine", "batch", "_panels", "_last")
    _last: tuple[bytes, int, Evaluation] | None = None

    @cached_property
    def engine(self) -> Engine | WideEngine:
        """The engine, asked only for the gradients that the parameters need."""
        structure, m = self.structure, self.structure.layout.k_states
        if is_wide(structure, self.data):
            return WideEngine(self.data, m, self.initial, structure.active_rows)
        free_design = bool((structure.patterns.design >= 0).any())
        return Engine(self.data, m, self.initial, active_rows=structure.active_rows, free_design=free_design)

    @cached_property
    def batch(self) -> LinearBatch | None:  # type: ignore[override]
        """The evaluation in vector lanes, if the model is small and its matrices are constant."""
        return LinearBatch(self, cost) if (cost := batch_cost(self)) < np.inf else None

    @cached_property
    def _panels(self) -> PanelBatch | None:
        return PanelBatch(self) if PanelBatch.pays(self.data) and self.batch else None

    def load(self, params: np.ndarray) -> np.ndarray:
        """Make the engine ready for `params`, and return their packed matrices."""
        return self.structure.pack(params)

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> Evaluation:
        """Run the engine at `params`."""
        key, last = params.tobytes(), self._last
        if last is not None and last[0] == key and level <= last[1] <= max(level, GRADIENT):
            return last[2]
        self.engine.n_threads = self.n_threads
        evaluation = self.engine.evaluate(self.structure.pack(params), level, check)
        if check and len(params) > _REMEMBER_ABOVE:
            self._last = (key, level, evaluation)
        return evaluation

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""
        return self.evaluate(params, LOGLIKE).llf - self.penalty(params)

    def llf_and_score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        if self._panels and (found := self._panels.evaluate(params, check)):
            return found
        evaluation = self.evaluate(params, GRADIENT, check)
        return evaluation.llf, self.structure.pullback(params, evaluation.gradient)

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return `value` and its gradient."""
        llf, score = self.llf_and_score(params, check)
        if self.prior_terms is None:
            return llf, score
        penalty, slope = self.prior_terms.value_and_gradient(params)
        return llf - penalty, score - slope

    def expectation(self, params: np.ndarray) -> Evaluation:
        """Return the gradient and the smoothed moments."""
        return self.evaluate(params, MOMENTS)

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the score carries."""
        return self.engine.stiffness(self.structure.pack(params)) if self.initial == "stationary" else 1.0

    @cached_property
    def _coefficients(self) -> Entries:
        patterns = [getattr(self.structure.patterns, coef) for coef, _ in EQUATIONS]
        return Entries(patterns, np.setdiff1d(self.structure.coefficients, self.structure.summed))

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information, allowing for correlated regressors."""
        em, evaluation, coefs = self.em, self.expectation(params), self._coefficients
        root = np.diag(em.entry_information(evaluation, of_roots=True) ** -0.5)
        information = coefs.information(em.shock_information(evaluation), self.mstep.moments(evaluation))
        # A little of the diagonal keeps the steps finite where regressors or shocks are collinear.
        information += np.diag(self.precision[coefs.params])
        information = information / self.nobs + np.diag(1e-9 / root.diagonal()[coefs.params] ** 2)
        if not np.isfinite(information).all():
            raise Infeasible("the moments of the states overflow")
        index = free_lags(self.structure) if evaluation.stiffness > 1 else None
        rest = np.ones(len(coefs.params), dtype=bool)
        if index is not None and (spectrum := self.spectrum):
            # The moments of nearly collinear lags have lost the weak directions, which the spectrum keeps.
            kronecker, own = spectrum.kronecker(spectrum.whittle(params), "transition"), index.ravel()
            root[np.ix_(own, own)] = np.kron(*kronecker.bases) * np.sqrt(self.nobs / kronecker.values.ravel())
            rest = ~np.isin(coefs.params, own)
        root[np.ix_(coefs.params[rest], coefs.params[rest])] = inverse_root(information[np.ix_(rest, rest)])
        return root

    @property
    def em(self) -> LinearEM:
        """The steps of EM. A large model takes the information about its means from the spectrum."""
        return LinearEM(self, self._of_means)

    def _of_means(self, params: np.ndarray, means: np.ndarray) -> np.ndarray | None:
        spectrum = self.spectrum
        found = spectrum.of_means(params, means) if spectrum and trusts_errors(spectrum, self.structure.size) else None
        return None if found is None else found + np.diag(self.precision[means])

    @property
    def spectrum(self) -> SpectralInformation | None:
        """Whittle's information, if the matrices are constant."""
        if not has_spectrum(self.structure, self.data, self.initial):
            return None
        first = None if self.initial == "stationary" else lambda at: self.evaluate(at, GRADIENT).initial_information
        prior = self.prior and self.prior.transition
        return SpectralInformation(
            self, self.structure, self.data, prior, self.prior_curvature, self.input_power, first
        )

    @property
    def channels(self) -> ChannelInformation | None:
        """The nearly block-diagonal Hessian, if this is a factor model with many channels."""
        applies = is_wide(self.structure, self.data) and has_channel_hessian(self.structure)
        return ChannelInformation(self, self.structure, self._factor_point) if applies else None

    def _factor_point(self, params: np.ndarray, score: np.ndarray) -> FactorPoint:
        found = self.expectation(params)
        states = self.engine.trace(self.structure.pack(params), "state", check=False)["state"]
        return FactorPoint(self.structure, self.data, params, score, found, states, self.em.scale(params, found))

    @property
    def information(self) -> Information | None:
        """That of the spectrum."""
        return self.spectrum

    @property
    def scoring(self) -> Scoring | None:
        """By the channels' Hessian, or else by the spectrum."""
        return self.channels or (self.spectrum if allows_scoring(self.structure) else None)

    @property
    def estimators(self) -> dict[str, CovarianceEstimator]:
        """Those two, as far as they exist."""
        spectrum, channels = self.spectrum, self.channels
        parts: dict[str, Any] = {"whittle": spectrum if spectrum and spectrum.rows else None, "channels": channels}
        return {name: part for name, part in parts.items() if part}

    @property
    def degeneracy(self) -> Degeneracy | None:
        """The test for an unbounded likelihood, which only an estimated or a diffuse initial state allows."""
        if self.initial == "stationary" or not can_degenerate(self.structure, self.initial):
            return None
        return partial(why_degenerate, self.structure, self.initial, self.engine, self.load)
