"""Fisher scoring with secant corrections: the climb of large models, with no array of parameters squared.

On real data the model is only approximate, and the Hessian is far from the expected information in the weak
directions. The last changes in the score therefore correct the information, as they correct a multiple of the
identity in limited-memory BFGS. Levenberg-Marquardt damping keeps the steps where that model holds.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.information.quadratic import Steps
from statespace_em.optimize.objective import Problem
from statespace_em.optimize.optimizer import TOLERANCE, Ascent
from statespace_em.runtime.progress import stage, tick

_PAIRS = 30
# A step may end below the last point, if not below all of this many: the next one mends what a curved ridge cost it.
_RECENT = 5
# Damping below this leaves the weak directions enough of their length to judge convergence by.
_SLIGHT = 1e-4
# The information is found afresh after steps whose roots of their gains, lengths in standard errors, sum to this.
_NEAR = 2.0


class _Point(NamedTuple):
    params: np.ndarray
    llf: float
    gradient: np.ndarray


def _corrected(steps: Steps, pairs: deque, damping: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the inverse of the damped information, updated by the (step, fall in the gradient) `pairs`."""
    restraints = steps.restraint(np.array([step for step, _ in pairs]), damping) if pairs else np.empty(0)
    damped = [(step, fall + restraint) for (step, fall), restraint in zip(pairs, restraints, strict=True)]

    def solve(gradient: np.ndarray) -> np.ndarray:
        shares = []
        for step, fall in reversed(damped):
            shares.append(step @ gradient / (step @ fall))
            gradient = gradient - shares[-1] * fall
        out = steps.solve(gradient, damping)
        for (step, fall), share in zip(damped, reversed(shares), strict=True):
            out += (share - fall @ out / (step @ fall)) * step
        return out

    return solve


def _direction(steps: Steps, point: _Point, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the best step that takes no variance below zero. Clipping one alone would spoil the others' steps."""
    step = free = solve(point.gradient)
    held: list[int] = []
    responses = []
    for _ in range(4):
        room = (point.params + step)[steps.variances] / steps.units
        if not room.min(initial=0) < -1e-3:
            break
        held.append(steps.variances[room.argmin()])
        responses.append(solve(1.0 * (np.arange(len(step)) == held[-1])))
        step = free - np.linalg.solve(np.array(responses)[:, held].T, (point.params + free)[held]) @ responses
    return step


def _search_line(
    problem: Problem, steps: Steps, point: _Point, step: np.ndarray, floor: float
) -> tuple[_Point | None, bool, str]:
    """Return a point above `floor`, if any is found; whether the step was taken whole; and what stood in the way."""
    obstacle = "the likelihood still rises"
    for length in (1, 0.3, 0.09):
        params = steps.project(point.params + length * step)
        try:
            llf, gradient = problem.score(params)
        except Infeasible as error:
            obstacle = f"a further step fails: {error}"
            continue
        if llf > floor:
            return _Point(params, llf, gradient), length == 1, obstacle
    return None, False, obstacle


def _pair(steps: Steps, before: _Point, after: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the step and the fall in the gradient, which keeps a fifth of the expected curvature (Powell 1978)."""
    step, fall = after.params - before.params, before.gradient - after.gradient
    expected = steps.curvature(step)
    if step @ fall < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ (expected - fall))
        fall = share * fall + (1 - share) * expected
    return step, fall


def climb_by_scoring(
    problem: Problem, ascent: Ascent, budget: int, callback: Callable[[np.ndarray], object] | None = None
) -> Ascent:
    """Climb until a step would gain less than the tolerance, or `ascent` has had `budget` iterations in all."""
    best = point = _Point(ascent.params, *problem.score(ascent.params))
    steps, iterations, failures = problem.steps(point.params, point.gradient), ascent.iterations, 0
    pairs: deque = deque(maxlen=_PAIRS)
    travelled, renewed = 0.0, iterations
    recent, damping = deque([point.llf], maxlen=_RECENT), _SLIGHT / 2 if steps.is_exact else 0.1
    with stage("Scoring"):
        while iterations < budget:
            step = _direction(steps, point, _corrected(steps, pairs, damping))
            gain = point.gradient @ step / 2
            if abs(gain) < 0.3 * TOLERANCE and point.llf > best.llf - TOLERANCE and not failures:
                if travelled >= _NEAR:
                    steps, travelled, renewed = problem.steps(point.params, point.gradient), 0.0, iterations
                elif damping < _SLIGHT:
                    return Ascent(point.params, point.llf, iterations, True, "the gradient vanished")
                damping = _SLIGHT / 2
                continue
            floor = max(min(recent), point.llf - 3 * gain) if gain > 10 * TOLERANCE else point.llf
            after, whole, obstacle = _search_line(problem, steps, point, step, floor) if gain > 0 else (None, False, "")
            if after is None:
                if gain < TOLERANCE and not pairs and failures <= 1 and point is best:
                    return Ascent(point.params, point.llf, iterations, True, "the gradient vanished")
                pairs.clear()
                failures, damping = failures + 1, max(4 * damping, 1e-5)
                if failures > 15:
                    return Ascent(best.params, best.llf, iterations, False, f"scoring stopped where {obstacle}")
                continue
            ratio = (after.llf - point.llf) / gain
            if not whole or ratio < 0:
                damping = max(2 * damping, 1e-5)
            elif ratio > 0.6:
                damping /= 4 if gain < 0.01 and ratio > 1 else 1.5
            if (pair := _pair(steps, point, after))[0] @ pair[1] > 0:
                pairs.append(pair)
            point, best, iterations, failures = after, max(best, after, key=lambda one: one.llf), iterations + 1, 0
            recent.append(point.llf)
            tick(best.llf)
            if callback is not None:
                callback(problem.coordinates.unconstrain(point.params))
            travelled += np.sqrt(gain)
            if travelled < _NEAR or iterations < renewed + steps.patience:
                steps = steps.moved(point.params, point.gradient)
            else:
                steps, travelled, renewed = problem.steps(point.params, point.gradient), 0.0, iterations
    return Ascent(best.params, best.llf, iterations, False, f"scoring reached maxiter={budget}")
