"""One iteration of EM, plain or accelerated. None of them lowers the objective."""

from itertools import accumulate, repeat
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.line_search import backtrack
from statespace_em.optimize.objective import EMSteps, Expectation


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

    def __init__(self, steps: EMSteps, scale: np.ndarray) -> None:
        self.steps, self.scale = steps, scale

    def expect(self, params: np.ndarray) -> Point:
        """Run the E-step."""
        return Point(params, self.steps.e_step(params), self.steps.penalty(params))

    def attempt(self, params: np.ndarray) -> Point | None:
        """Run the E-step; return None where the likelihood does not exist."""
        try:
            return self.expect(params)
        except Infeasible:
            return None

    def propose(self, point: Point) -> np.ndarray:
        """Run the M-step."""
        return self.steps.m_step(point.params, point.expectation)

    def approach(self, point: Point, target: np.ndarray) -> Point:
        """Move towards `target`. Return `point` itself if the objective cannot tell them apart."""
        floor = point.objective - 1e-12 * (abs(point.objective) + self.steps.nobs)
        midpoints = accumulate(repeat(point.params), lambda far, near: (near + far) / 2, initial=target)
        step = backtrack(lambda _: self.expect(next(midpoints)), lambda other: other.objective >= floor, 0.5, 30)
        if step.point is None:
            raise Stalled(step.obstacle or "the step lowers the likelihood")
        return step.point if step.point.objective >= point.objective else point

    def __call__(self, point: Point) -> Point:
        """Take one iteration."""
        return self.approach(point, self.propose(point))


class OverRelaxed(Plain):
    """Lengthen the EM step while that keeps paying (Salakhutdinov and Roweis 2003)."""

    stretch = 1.0

    def __call__(self, point: Point) -> Point:
        """Take one iteration."""
        target = self.propose(point)
        found = self.attempt(point.params + self.stretch * (target - point.params)) if self.stretch > 1 else None
        if found is None or found.objective <= point.objective:
            found, self.stretch = self.approach(point, target), 1.0
        self.stretch *= 1.5
        return found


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
        change = second - first.params - step
        step_size, change_size = (float(np.linalg.norm(part / self.scale)) for part in (step, change))
        length = step_size / change_size if step_size < self.longest * change_size else self.longest
        while length > 1.01:
            extrapolated = self.attempt(point.params + 2 * length * step + length**2 * change)
            if extrapolated is None:
                length = (length + 1) / 2
                continue
            stabilized = self.attempt(self.propose(extrapolated))
            if stabilized is not None and stabilized.objective >= first.objective:
                self.longest = max(self.longest, 4 * length)
                return stabilized
            self.longest = max(length / 4, 4.0)
            break
        try:
            return self.approach(first, second)
        except Stalled:
            return first


ACCELERATIONS = {None: Plain, "overrelaxed": OverRelaxed, "squarem": Squarem}
