"""One iteration of EM, plain or accelerated. None of them lowers the objective."""

from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.objective import EMProblem, Expectation


class Point(NamedTuple):
    """Parameters with their E-step."""

    params: np.ndarray
    expectation: Expectation
    penalty: float

    @property
    def objective(self) -> float:
        """The penalised log-likelihood."""
        return self.expectation.llf - self.penalty


class Stalled(Exception):
    """No fraction of the EM step can be taken, for the reason given."""


class Plain:
    """The EM step, halved until it is feasible and no worse.

    A closed-form step needs that guard when the initial state depends on the parameters.
    """

    def __init__(self, problem: EMProblem, scale: np.ndarray) -> None:
        self.problem, self.scale = problem, scale

    def attempt(self, params: np.ndarray) -> Point | None:
        """Run the E-step; return None where the likelihood does not exist."""
        try:
            return Point(params, self.problem.e_step(params), self.problem.penalty(params))
        except Infeasible as error:
            self.failure = str(error)
            return None

    def propose(self, point: Point) -> np.ndarray:
        """Run the M-step."""
        return self.problem.m_step(point.params, point.expectation)

    def approach(self, point: Point, target: np.ndarray) -> Point:
        """Move towards `target`. Return `point` itself if the objective cannot tell them apart."""
        rounding = 1e-12 * (abs(point.objective) + self.problem.nobs)
        for _ in range(30):
            trial = self.attempt(target)
            if trial is not None:
                if trial.objective >= point.objective:
                    return trial
                if trial.objective >= point.objective - rounding:
                    return point
                self.failure = "the step lowers the likelihood"
            target = (point.params + target) / 2
        raise Stalled(self.failure)

    def __call__(self, point: Point) -> Point:
        """Take one iteration."""
        return self.approach(point, self.propose(point))


class OverRelaxed(Plain):
    """Lengthen the EM step while that keeps paying (Salakhutdinov and Roweis 2003)."""

    stretch = 1.0

    def __call__(self, point: Point) -> Point:
        """Take one iteration."""
        target = self.propose(point)
        trial = self.attempt(point.params + self.stretch * (target - point.params)) if self.stretch > 1 else None
        if trial is None or trial.objective <= point.objective:
            trial, self.stretch = self.approach(point, target), 1.0
        self.stretch *= 1.5
        return trial


class Squarem(Plain):
    """Extrapolate along two EM steps and take a third from there (Varadhan and Roland 2008)."""

    longest = 4.0

    def __call__(self, point: Point) -> Point:
        """Take one iteration."""
        first = super().__call__(point)
        if first is point:
            return point
        second = self.propose(first)
        step = first.params - point.params
        bend = second - first.params - step
        speed, turn = (float(np.linalg.norm(change / self.scale)) for change in (step, bend))
        length = speed / turn if speed < self.longest * turn else self.longest
        while length > 1.01:
            leap = self.attempt(point.params + 2 * length * step + length**2 * bend)
            if leap is None:
                length = (length + 1) / 2
                continue
            landed = self.attempt(self.propose(leap))
            if landed is not None and landed.objective >= first.objective:
                self.longest = max(self.longest, 4 * length)
                return landed
            self.longest = max(length / 4, 4.0)
            break
        try:
            return self.approach(first, second)
        except Stalled:
            return first


ACCELERATIONS = {None: Plain, "overrelaxed": OverRelaxed, "squarem": Squarem}
