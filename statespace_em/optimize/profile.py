"""Profile-likelihood intervals, with the limits of many parameters sought in lockstep.

A parameter is not held at a value but drawn towards a target by a stiff quadratic penalty. Whatever the target, the
maximum is then a point of the profile, and the search keeps the coordinates in which covariances stay valid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statespace_em.engine import RunStatus
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.lockstep import Lockstep, run_together
from statespace_em.optimize.objective import Objective, batch_of
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.runtime.progress import stage, tick

# The width of the penalty, in standard errors.
_WIDTH = 0.2
# A limit is found once the root of the deviance is this near the critical value, or the bracket this narrow.
_ENOUGH = 1e-4
# A limit beyond so many standard errors is infinite. The distance at most doubles at a time, to stay on the profile.
_FARTHEST, _MOST_ROUNDS = 1000, 100
# A root at zero has no gradient, so each maximisation starts at least this many standard errors from it.
_OFF_BOUNDARY = 0.01
# Limits that are sought at once, each with its inverse Hessian.
_TOGETHER = 64


class Profile(NamedTuple):
    """The `limits` as two columns, NaN where the search failed; and the `highest` value that it met."""

    limits: np.ndarray
    highest: float


class _Limits:
    """The searches from `near`, for each parameter in `which` on the side of its sign in `signs`."""

    def __init__(self, near: Neighbourhood, root: np.ndarray, which: np.ndarray, signs: np.ndarray) -> None:
        self._objective, self._which, self._signs, self._root = near.objective, which, signs, root
        coordinates = self._coordinates = near.objective.coordinates
        self._start, self._errors = near.params[which], np.linalg.norm(root, axis=1)
        # The square of a root at zero has an error although its slope vanishes.
        linear, squared = coordinates.jacobian(near.x)[which] @ root, np.isin(which, coordinates.roots)
        self._units = signs * np.sqrt(np.sum(linear**2, axis=1) + squared * self._errors[which] ** 4)
        self._x, self.highest = np.tile(near.x, (len(which), 1)), near.value

    def _maximise(self, active: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the coordinates, the distances in standard errors, the values and the verdicts of the maxima."""
        objective, batch, roots = self._objective, batch_of(self._objective), self._coordinates.roots

        def distances(x: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = active[runs]
            values, slopes = self._coordinates.entries(x, self._which[own])
            return (values - self._start[own]) / self._units[own], slopes / self._units[own, None]

        def evaluate(x: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (values, gradients), (reached, slopes) = batch.at_coordinates(x), distances(x, runs)
            miss = (reached - targets[runs]) / _WIDTH
            return values - miss**2 / 2, gradients - (miss / _WIDTH)[:, None] * slopes

        runs, x, least = np.arange(len(active)), self._x[active], _OFF_BOUNDARY * self._errors[roots]
        moved = x.copy()
        moved[:, roots] = np.where(np.abs(x[:, roots]) < least, least, x[:, roots])
        x = np.where(np.isfinite(batch.at_coordinates(moved)[0])[:, None], moved, x)
        lockstep = Lockstep(objective, self._root, choose_optimizer(objective, Request()), len(active), evaluate)
        lockstep.add(x)
        along = (slopes := distances(x, runs)[1]) @ self._root @ self._root.T
        weights = _WIDTH**2 + np.sum(along * slopes, axis=1)
        lockstep.state.inverse[:] = self._root @ self._root.T - along[:, :, None] * (along / weights[:, None])[:, None]
        with stage("BFGS"):
            lockstep.advance()
        state, reached = lockstep.state, distances(lockstep.state.x, runs)[0]
        values = state.value + ((reached - targets) / _WIDTH) ** 2 / 2
        return state.x, reached, values, np.isin(state.status, [RunStatus.CONVERGED, RunStatus.STALLED])

    def find(self, top: float, critical: float) -> np.ndarray:
        """Return where the root of twice the fall from `top` is `critical`, by false position in the targets."""
        count, is_root = len(self._which), np.isin(self._which, self._coordinates.roots)
        # The last target inside the interval and the last outside, with their excess over the critical value.
        inside, outside, limits = np.zeros(count), np.full(count, np.inf), np.full(count, np.nan)
        below, above = np.full(count, np.sqrt(max(2 * (top - self.highest), 0)) - critical), np.zeros(count)
        active, targets, reached_inside = np.arange(count), -below / 2, np.zeros(count)
        for _ in range(_MOST_ROUNDS):
            x, reached, values, has_ended = self._maximise(active, targets[active])
            self.highest = max(self.highest, values.max())
            excess = np.sqrt(np.maximum(2 * (top - values), 0)) - critical
            now, out = active[excess < 0], active[excess >= 0]
            # Halving the weight of the end that stays keeps false position from stalling (the Illinois method).
            above[now], below[out] = above[now] / 2, below[out] / 2
            inside[now], below[now], reached_inside[now] = targets[now], excess[excess < 0], reached[excess < 0]
            outside[out], above[out], self._x[now] = targets[out], excess[excess >= 0], x[excess < 0]
            outside[outside <= inside] = np.inf
            is_hit, is_narrow = np.abs(excess) < _ENOUGH, (excess >= 0) & ((outside - inside)[active] < _ENOUGH)
            found = self._start[active] + self._units[active] * np.where(is_hit, reached, reached_inside[active])
            is_zero = is_root[active] & (excess < 0) & (found < -1e-6 * self._units[active])
            is_far = reached_inside[active] > _FARTHEST
            found = np.select([is_zero, is_far], [0.0, self._signs[active] * np.inf], found)
            is_done = is_hit | is_narrow | is_zero | is_far
            limits[active[is_done]] = np.where(has_ended | is_far, found, np.nan)[is_done]
            tick(steps=int(is_done.sum()))
            if not len(active := active[~is_done]):
                break
            with np.errstate(all="ignore"):
                between = inside + (outside - inside) * np.clip(below / (below - above), 1e-3, 1 - 1e-3)
                ahead = inside * np.clip(1.05 * critical / np.maximum(critical + below, 0), 1.05, 2)
            # A long step may have ended at a lower maximum. So before a bracket closes, its end is tried from nearby.
            targets = np.select([outside - inside < _ENOUGH, np.isfinite(outside)], [outside, between], ahead)
        return limits


def profile_limits(objective: Objective, maxima: Sequence[np.ndarray], critical: float) -> Profile:
    """Return the ranges in which the profile is within ``critical**2 / 2`` of its maximum.

    The `maxima`, highest first, are optimised once more. The profile is followed from each that is so high, and the
    ranges span them all.
    """
    runs = [Run(params, objective.value(params)) for params in maxima]
    runs = [run for run in runs if run.value > runs[0].value - critical**2 / 2]
    runs = run_together(objective, runs, choose_optimizer(objective, Request()))
    size, top = objective.coordinates.size, max(run.value for run in runs)
    starts = [run.params for run in runs if run.value > top - critical**2 / 2]
    which, signs = np.arange(size).repeat(2), np.tile([-1.0, 1.0], size)
    found, highest = np.empty((len(starts), 2 * size)), top
    with stage("Limits", found.size):
        for params, limits in zip(starts, found, strict=True):
            root = (near := Neighbourhood(objective, params)).error_root()
            for some in np.array_split(np.arange(2 * size), -(-2 * size // _TOGETHER)):
                search = _Limits(near, root, which[some], signs[some])
                limits[some] = search.find(top, critical)
                highest = max(highest, search.highest)
    return Profile(np.column_stack([found[:, ::2].min(axis=0), found[:, 1::2].max(axis=0)]), highest)
