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
from statespace_em.parameters.prior import NormalPrior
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
    prior : NormalPrior, optional
        A prior on the transition.

    Attributes
    ----------
    precision : ndarray
        The prior's for each parameter, or zeros.
    """

    # What a copy builds afresh: all that holds workspaces, and remembered results.
    _unshared: tuple[str, ...] = ("mstep", "_input_power")
    volatility: Volatility | None = None

    def __init__(self, structure: Structure, data: Dataset, initial: Initial, prior: NormalPrior | None = None) -> None:
        self.structure, self.data, self.initial, self.prior = structure, data, initial, prior
        self.precision = np.zeros(structure.size) if prior is None else prior.precision(structure)
        self.coordinates, self.nobs = structure.coordinates, len(data.y)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in self._unshared}

    def on(self, data: Dataset) -> Self:
        """Return the same objective on other data."""
        other = copy.copy(self)
        other.data, other.nobs = data, len(data.y)
        return other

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

    def penalty(self, params: np.ndarray) -> float:
        """Return minus the log density of the prior, without its constant."""
        return 0.0 if self.prior is None else 0.5 * float(self.precision @ params**2)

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
