"""What the EM loop and the optimiser need from a model."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from statespace_em.engine import Evaluation, Infeasible
from statespace_em.information.quadratic import Steps
from statespace_em.parameters.coordinates import Coordinates

# With more parameters than this, a Hessian costs more than it saves, and so does BFGS's dense update.
LARGE = 250
# A sample is short if it has fewer cells than this for each parameter.
SHORT = 40


class Expectation(Protocol):
    """What an E-step hands to the M-step."""

    @property
    def llf(self) -> float:
        """The log-likelihood."""


E = TypeVar("E", bound=Expectation)


class EMProblem(Protocol[E]):
    """A model that EM can fit, with tolerances per `nobs`. Methods raise `Infeasible` where it has no likelihood."""

    nobs: int

    def e_step(self, params: np.ndarray) -> E:
        """Return what `m_step` needs."""

    def m_step(self, params: np.ndarray, expectation: E) -> np.ndarray:
        """Return the next parameters. The loop shortens a step that would lower the objective."""

    def penalty(self, params: np.ndarray) -> float:
        """Return the amount taken from the log-likelihood to give the objective."""
        return 0.0

    def scale(self, params: np.ndarray, expectation: E) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""


class Problem(EMProblem[Evaluation], Protocol):
    """A model that can also be refined by BFGS. It must pickle, to reach other processes.

    Attributes
    ----------
    coordinates : Coordinates
        Unconstrained coordinates of the parameters.
    n_threads : int
        Threads that one evaluation may use.
    n_cells : int
        Number of observed cells.
    pass_cost : float
        Roughly the cost of one score, where that on a small table is 1.
    is_dear : bool
        Whether a score costs so many passes that the expected information must stand in for any Hessian.
    """

    coordinates: Coordinates
    n_threads: int
    n_cells: int
    pass_cost: float
    is_dear: bool = False

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""

    def height(self, params: np.ndarray) -> float:
        """Return `loglike`, or -inf where it does not exist."""
        try:
            return self.loglike(params)
        except Infeasible:
            return -np.inf

    def degeneracy(self, params: np.ndarray, starts: Sequence[np.ndarray]) -> str | None:
        """Return the reason why a climb from `starts` has ended where the likelihood is unbounded, if it has."""
        return None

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
        raise Infeasible("this model has no expected information")

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return a matrix whose columns, as steps in `coordinates`, have roughly unit information per row."""
