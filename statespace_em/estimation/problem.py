"""What the EM loop and the optimiser need from a model."""

from typing import Any, Protocol

import numpy as np

from statespace_em.estimation.coordinates import Coordinates
from statespace_em.estimation.steps import Steps

# With more parameters than this, a Hessian costs more than it saves, and so does BFGS's dense update.
LARGE = 250


class EMProblem(Protocol):
    """A model that EM can fit. Methods raise `Infeasible` where the likelihood does not exist.

    Attributes
    ----------
    nobs : int
        Number of rows; tolerances are per row.
    """

    nobs: int

    def e_step(self, params: np.ndarray) -> Any:
        """Return what `m_step` needs, with the log-likelihood as its attribute ``llf``."""

    def m_step(self, params: np.ndarray, expectation: Any) -> np.ndarray:
        """Return the next parameters. The loop shortens a step that would lower the objective."""

    def penalty(self, params: np.ndarray) -> float:
        """Return the amount taken from the log-likelihood to give the objective."""
        return 0.0

    def scale(self, params: np.ndarray, expectation: Any) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""


class Problem(EMProblem, Protocol):
    """A model that can also be refined by BFGS. It must pickle, to reach other processes.

    Attributes
    ----------
    coordinates : Coordinates
        Unconstrained coordinates of the parameters.
    n_threads : int
        Threads that one evaluation may use.
    """

    coordinates: Coordinates
    n_threads: int

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""

    def score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return `loglike` and its gradient; without `check`, also just outside the boundary."""

    def expected_information(self, params: np.ndarray) -> np.ndarray | None:
        """Return a cheap guess at minus the Hessian per row, if there is one, to guide a large search."""
        return None

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the score carries."""
        return 1.0

    def suits_scoring(self, params: np.ndarray) -> bool:
        """Return whether `steps` exist, and serve better than BFGS from `params`."""
        return False

    def steps(self, params: np.ndarray, gradient: np.ndarray) -> Steps:
        """Return the quadratic model of the objective from its expected information."""
        raise NotImplementedError

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return a matrix whose columns, as steps in `coordinates`, have roughly unit information per row."""
