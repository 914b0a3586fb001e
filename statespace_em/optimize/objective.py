"""What the optimisers need of a model: an objective, and the optional parts that it may offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.quadratic import QuadraticModel
from statespace_em.parameters.coordinates import Coordinates


class Expectation(Protocol):
    """What an E-step hands to the M-step."""

    @property
    def llf(self) -> float:
        """The log-likelihood."""


E = TypeVar("E", bound=Expectation)


class EMSteps(Protocol[E]):
    """The two steps of EM, with tolerances per `nobs`. They raise `Infeasible` where there is no likelihood."""

    @property
    def nobs(self) -> int:
        """The size of the sample."""

    def e_step(self, params: np.ndarray) -> E:
        """Return what `m_step` needs."""

    def m_step(self, params: np.ndarray, expectation: E) -> np.ndarray:
        """Return the next parameters. The loop shortens a step that would lower the objective."""

    def penalty(self, params: np.ndarray) -> float:
        """Return the amount taken from the log-likelihood to give the objective."""

    def scale(self, params: np.ndarray, expectation: E) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""


class Quality(Enum):
    """How well an approximate information stands in for the Hessian. `strategy` turns that into sizes of model."""

    UNUSABLE, ROUGH, GOOD, PREFERRED = range(4)


class Approximation(Protocol):
    """An information that is cheaper than the Hessian, its quality for steps and for errors, and its ``cov_type``."""

    cov_type: str | None
    step_quality: Quality
    error_quality: Quality


class Information(Approximation, Protocol):
    """An approximation that can be had as a matrix, which preconditions the quasi-Newton methods."""

    def matrix(self, params: np.ndarray) -> np.ndarray | None:
        """Return the information per row, or None if there is none at `params`."""


class Scoring(Approximation, Protocol):
    """An approximation that gives steps of Fisher scoring."""

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the objective around `params`."""


class Batched(Protocol):
    """The objective at many points at once, one in each row. Where it does not exist, its value is -inf."""

    @property
    def cost(self) -> float:
        """That of one gradient among many, in the units of `Workload`."""

    def at_params(self, params: np.ndarray, check: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return what `Objective.value_and_gradient` would for each row, to rounding."""

    def at_coordinates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and gradients in the unconstrained coordinates. They guide a search, and may be rough."""


class Workload(NamedTuple):
    """The number of observed cells, and roughly the cost of one gradient, where that on a small table is 1."""

    n_cells: int
    cost: float


# Given a point and the starting values, the reason why the likelihood is unbounded near that point, or None.
Degeneracy = Callable[[np.ndarray, Sequence[np.ndarray]], str | None]


class Objective(ABC):
    """A log-likelihood, less any penalty, that is to be maximised. Where it does not exist, it raises `Infeasible`.

    It must pickle, to reach other processes. A ``copy.copy`` of it can be used in another thread.

    Attributes
    ----------
    coordinates : Coordinates
        Unconstrained coordinates, one for each parameter.
    nobs : int
        Number of rows. Gradients and curvatures are taken per row.
    n_threads : int
        Threads that one evaluation may use.
    """

    coordinates: Coordinates
    nobs: int
    n_threads = 1

    @property
    @abstractmethod
    def workload(self) -> Workload:
        """The size of the problem."""

    @abstractmethod
    def value(self, params: np.ndarray) -> float:
        """Return the objective."""

    @abstractmethod
    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient; without `check`, also just outside the boundary."""

    @abstractmethod
    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return a matrix whose columns, as steps in `coordinates`, have roughly unit information per row."""

    def penalty(self, params: np.ndarray) -> float:
        """Return what separates the objective from the log-likelihood."""
        return 0.0

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the gradient carries."""
        return 1.0

    @property
    def em(self) -> EMSteps | None:
        """The steps of EM, if there are any."""
        return None

    @property
    def batch(self) -> Batched | None:
        """The evaluation of many points at once, if that is faster than taking them in turn."""
        return None

    @property
    def information(self) -> Information | None:
        """An information matrix that is cheaper than the Hessian, if there is one."""
        return None

    @property
    def scoring(self) -> Scoring | None:
        """The quadratic models of Fisher scoring, if there are any."""
        return None

    @property
    def degeneracy(self) -> Degeneracy | None:
        """The test for an unbounded likelihood, if this one can be."""
        return None


class OneByOne:
    """The `Batched` part of an objective that has none of its own."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @property
    def cost(self) -> float:
        """That of a single gradient."""
        return self.objective.workload.cost

    def at_params(self, params: np.ndarray, check: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and gradient at each row."""
        values, gradients = np.full(len(params), -np.inf), np.zeros(params.shape)
        for row, point in enumerate(params):
            with suppress(Infeasible):
                values[row], gradients[row] = self.objective.value_and_gradient(point, check)
        return values, gradients

    def at_coordinates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same in the unconstrained coordinates."""
        coordinates = self.objective.coordinates
        with np.errstate(all="ignore"):
            values, scores = self.at_params(np.array([coordinates.constrain(row) for row in x]))
            return values, np.array([coordinates.pullback(*pair) for pair in zip(x, scores, strict=True)])


def batch_of(objective: Objective) -> Batched:
    """Return the objective's evaluation of many points, at once or in turn."""
    return objective.batch or OneByOne(objective)


def value_or_minus_inf(objective: Objective, params: np.ndarray) -> float:
    """Return the objective, or -inf where it does not exist."""
    try:
        return objective.value(params)
    except Infeasible:
        return -np.inf


def why_unbounded(objective: Objective, params: np.ndarray, starts: Sequence[np.ndarray]) -> str | None:
    """Return the reason why a run from `starts` has ended where the likelihood is unbounded, if it has."""
    return None if objective.degeneracy is None else objective.degeneracy(params, starts)


def avoids_hessians(objective: Objective) -> bool:
    """Return whether gradients are so expensive that the approximate information is preferred at any size."""
    return objective.information is not None and objective.information.step_quality is Quality.PREFERRED
