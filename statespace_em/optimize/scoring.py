"""Fisher scoring with secant corrections: the optimiser of large models, with no array of parameters squared.

On real data the model is only approximate, and the Hessian is far from the expected information in the weak
directions. The last changes in the score therefore correct the information, as they correct a multiple of the
identity in limited-memory BFGS. Levenberg-Marquardt damping keeps the steps where that model holds.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from statespace_em.optimize.lbfgs import lbfgs_direction
from statespace_em.optimize.line_search import Step, backtrack
from statespace_em.optimize.objective import Objective, Scoring
from statespace_em.optimize.outcomes import TOLERANCE, Run
from statespace_em.optimize.quadratic import QuadraticModel
from statespace_em.runtime.progress import stage, tick

# Secant pairs that are kept. Each costs little beside a gradient, and the weak directions are a few dozen.
_PAIRS = 30
# A step may end below the last point, if not below all of this many: the next one mends what a curved ridge cost it.
_RECENT = 5
# Damping below this leaves the weak directions enough of their length to judge convergence by.
_SLIGHT = 1e-4
# The damping of a first step, which is far from the maximum; and the least after a poor step, as it may have decayed.
_FIRST_DAMPING, _LEAST_RAISED = 0.1, 1e-5
# After this many failed steps in a row, the damping has grown a billionfold.
_MOST_FAILURES = 15
# The information is found afresh after steps whose roots of their gains, lengths in standard errors, sum to this.
_NEAR = 2.0
# The iterations that a run may spend on a known ridge. Each is slow there, and a thousand would not reach its end.
_ON_RIDGE = 12


class _Point(NamedTuple):
    params: np.ndarray
    value: float
    gradient: np.ndarray


def _corrected(model: QuadraticModel, pairs: deque, damping: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the inverse of the damped information, updated by the (step, fall in the gradient) `pairs`."""
    added = model.added_curvature(np.array([step for step, _ in pairs]), damping) if pairs else np.empty(0)
    damped = [(step, fall + more) for (step, fall), more in zip(pairs, added, strict=True)]
    return partial(lbfgs_direction, pairs=damped, solve=partial(model.solve, damping=damping))


def _direction(model: QuadraticModel, point: _Point, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the best step that takes no variance below zero. Clipping one alone would spoil the others' steps."""
    step = free = solve(point.gradient)
    held: list[int] = []
    responses = []
    for _ in range(4):
        room = (point.params + step)[model.variances] / model.units
        if not room.min(initial=0) < -1e-3:
            break
        held.append(model.variances[room.argmin()])
        responses.append(solve(1.0 * (np.arange(len(step)) == held[-1])))
        step = free - np.linalg.solve(np.array(responses)[:, held].T, (point.params + free)[held]) @ responses
    return step


def _search_line(
    objective: Objective, model: QuadraticModel, point: _Point, step: np.ndarray, floor: float
) -> Step[_Point]:
    """Seek a point above `floor`. Few lengths are tried, since more damping gives a better direction."""

    def point_at(length: float) -> _Point:
        params = model.project(point.params + length * step)
        return _Point(params, *objective.value_and_gradient(params))

    return backtrack(point_at, lambda other: other.value > floor, shrink=0.3, tries=3)


def _pair(model: QuadraticModel, before: _Point, after: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the step and the fall in the gradient, which keeps a fifth of the expected curvature (Powell 1978)."""
    step, fall = after.params - before.params, before.gradient - after.gradient
    expected = model.curvature(step)
    if step @ fall < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ (expected - fall))
        fall = share * fall + (1 - share) * expected
    return step, fall


def run_scoring(
    objective: Objective, run: Run, maxiter: int, callback: Callable[[np.ndarray], object] | None = None
) -> Run:
    """Carry `run` on until a step would gain less than the tolerance, or it has had `maxiter` iterations in all."""
    quadratic = cast(Scoring, objective.scoring).quadratic
    best = point = _Point(run.params, *objective.value_and_gradient(run.params))
    model, iterations, failures = quadratic(point.params, point.gradient), run.iterations, 0
    pairs: deque = deque(maxlen=_PAIRS)
    distance, renewed, on_ridge = 0.0, iterations, 0
    recent, damping = deque([point.value], maxlen=_RECENT), _SLIGHT / 2 if model.is_exact else _FIRST_DAMPING

    def ended(at: _Point, failure: str | None = None) -> Run:
        verdict = {"converged": failure is None, "reason": failure or "the gradient vanished"}
        return run.moved(at.params, at.value, iterations=iterations, optimizer="scoring", **verdict)

    with stage("Scoring"):
        while iterations < maxiter:
            step = _direction(model, point, _corrected(model, pairs, damping))
            gain = point.gradient @ step / 2
            if abs(gain) < 0.3 * TOLERANCE and point.value > best.value - TOLERANCE and not failures:
                if distance >= _NEAR:
                    model, distance, renewed = quadratic(point.params, point.gradient), 0.0, iterations
                elif damping < _SLIGHT:
                    return ended(point)
                damping = _SLIGHT / 2
                continue
            floor = max(min(recent), point.value - 3 * gain) if gain > 10 * TOLERANCE else point.value
            after, length, obstacle = (
                _search_line(objective, model, point, step, floor) if gain > 0 else (None, 0, None)
            )
            if after is None:
                if gain < TOLERANCE and not pairs and failures <= 1 and point is best:
                    return ended(point)
                pairs.clear()
                failures, damping = failures + 1, max(4 * damping, _LEAST_RAISED)
                if failures > _MOST_FAILURES:
                    where = f"a further step fails: {obstacle}" if obstacle else "the likelihood still rises"
                    return ended(best, f"scoring stopped where {where}")
                continue
            ratio = (after.value - point.value) / gain
            if length < 1 or ratio < 0:
                damping = max(2 * damping, _LEAST_RAISED)
            elif ratio > 0.6:
                damping /= 4 if gain < 0.01 and ratio > 1 else 1.5
            if (pair := _pair(model, point, after))[0] @ pair[1] > 0:
                pairs.append(pair)
            point, best, iterations, failures = after, max(best, after, key=lambda one: one.value), iterations + 1, 0
            recent.append(point.value)
            tick(best.value)
            if callback is not None:
                callback(objective.coordinates.unconstrain(point.params))
            if (on_ridge := on_ridge + bool(model.ridge)) > _ON_RIDGE:
                return ended(best, f"scoring stopped where {model.ridge}")
            distance += np.sqrt(gain)
            if distance < _NEAR or iterations < renewed + model.min_reuse:
                model.move_to(point.params, point.gradient)
            else:
                model, distance, renewed = quadratic(point.params, point.gradient), 0.0, iterations
    return ended(best, f"scoring reached maxiter={maxiter}")
