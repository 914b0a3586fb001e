"""What all objectives share whose parameters fill the matrices of a linear model."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from statespace_em.engine import Dataset, Evaluation, Initial, collapsing_pays
from statespace_em.information.covariance import CovarianceEstimator
from statespace_em.information.whittle import InputPower
from statespace_em.likelihood.mstep import MStep
from statespace_em.optimize.objective import Objective, Workload
from statespace_em.parameters.prior import Penalty, PriorCurvature, SystemPrior
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import Volatility


class StructuredObjective(Objective):
    """The log-likelihood of the parameters of `structure`, less the penalty of any prior.

    Parameters
    ----------
    structure : Structure
        Parameters to matrices.
    data : Dataset
        The data.
    initial : str or tuple of str
        The kind of initial state, as in `Engine`.
    prior : SystemPrior, optional
        A prior on the matrices.

    Attributes
    ----------
    prior_terms : Penalty or None
        What the prior takes from the log-likelihood.
    precision : ndarray
        That of the normal priors for each parameter, or zeros.
    """

    # What a copy builds afresh: all that holds workspaces, and remembered results.
    _unshared: tuple[str, ...] = ("mstep", "_input_power")
    volatility: Volatility | None = None

    def __init__(self, structure: Structure, data: Dataset, initial: Initial, prior: SystemPrior | None = None) -> None:
        self.structure, self.data, self.initial = structure, data, initial
        self._set_prior(prior)
        self.coordinates, self.nobs = structure.coordinates, len(data.y)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in self._unshared}

    def on(self, data: Dataset) -> Self:
        """Return the same objective on other data."""
        other = copy.copy(self)
        other.data, other.nobs = data, len(data.y)
        return other

    def under(self, prior: SystemPrior | None) -> Self:
        """Return the same objective with another prior."""
        other = copy.copy(self)
        other._set_prior(prior)
        return other

    def _set_prior(self, prior: SystemPrior | None) -> None:
        self.prior, self.prior_terms = prior, None if prior is None else Penalty(prior, self.structure)
        self.precision = np.zeros(self.structure.size) if self.prior_terms is None else self.prior_terms.precision

    @property
    def workload(self) -> Workload:
        """The size of the problem. On complete rows with constant matrices, their number hardly matters."""
        data, m = self.data, self.structure.layout.k_states
        if is_wide(self.structure, data):
            return Workload(data.n_cells, 3 + self.nobs * (data.y.shape[1] / 5e4 + (m + 8) ** 3 / 3e5))
        is_steady, size = data.is_complete and not data.varying and isinstance(self.initial, str), m + data.y.shape[1]
        rows = min(self.nobs, 200 * len(data.lengths)) if is_steady else self.nobs
        return Workload(data.n_cells, 1 + rows * (size + 4) ** 2 * size / 2e6)

    @abstractmethod
    def expectation(self, params: np.ndarray) -> Evaluation:
        """Return the log-likelihood, its gradient in the matrices, and the smoothed moments."""

    @property
    def is_penalized(self) -> bool:
        """Whether the objective is other than the log-likelihood."""
        return self.prior is not None or (self.volatility is not None and self.volatility.is_penalized)

    def penalty(self, params: np.ndarray) -> float:
        """Return minus the log density of the prior, without its constant."""
        return 0.0 if self.prior_terms is None else self.prior_terms.value_and_gradient(params)[0]

    def prior_curvature(self, params: np.ndarray) -> PriorCurvature:
        """Return the second derivatives of the penalty."""
        found = PriorCurvature(self.precision) if self.prior_terms is None else self.prior_terms.curvature(params)
        if self.volatility is None:
            return found
        return found._replace(diagonal=found.diagonal + self.volatility.penalty(params).curvature)

    @cached_property
    def mstep(self) -> MStep:
        """The closed-form part of the M-step."""
        return MStep(self.structure, self.nobs, len(self.data.lengths), self.prior)

    @property
    def estimators(self) -> dict[str, CovarianceEstimator]:
        """The covariances from approximate informations, by ``cov_type``."""
        return {}

    def input_power(self) -> InputPower:
        """Return the power spectrum of the inputs, which is kept."""
        if "_input_power" not in vars(self):
            self._input_power = InputPower(self.data)
        return self._input_power


def is_wide(structure: Structure, data: Dataset) -> bool:
    """Return whether the channels are collapsed."""
    return structure.has_independent_noise and collapsing_pays(data, structure.layout.k_states, len(structure.loaded))
