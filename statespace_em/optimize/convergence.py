"""The check of a climb against the Hessian, which carries on from a slope or a saddle that the optimiser missed."""

from dataclasses import replace

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import FLAT, Curvatures, Neighbourhood, uncertainty
from statespace_em.optimize.objective import LARGE, Problem
from statespace_em.optimize.optimizer import TOLERANCE, Ascent, Optimizer
from statespace_em.optimize.quasi_newton import climb, optimize

_ROUNDS = 21


def confirm(problem: Problem, ascent: Ascent, optimizer: Optimizer) -> Ascent:
    """Return the climb with the Hessian's verdict, after carrying on for as long as that finds a way up."""
    is_polished = False
    for rounds_left in reversed(range(_ROUNDS)):
        try:
            review = _Review(problem, ascent, optimizer)
        except Infeasible as error:
            return ascent.failed(str(error))
        escape = review.escape()
        is_top = review.is_level and escape is None
        ascent, again = review.accept(is_polished) if is_top else review.carry_on(escape, rounds_left)
        if not again:
            break
        is_polished = is_top
    return ascent


class _Review:
    """The Hessian where a climb ended. Its verdicts give the climb, and whether that needs another review."""

    def __init__(self, problem: Problem, ascent: Ascent, optimizer: Optimizer) -> None:
        self.problem, self.optimizer, self.near = problem, optimizer, Neighbourhood(problem, ascent.params)
        self.information = self.near.hessian_information()
        self.ascent = replace(ascent, near=self.near, information=self.information)
        self.curvatures = Curvatures.of(self.information + self.near.bend)
        self.is_level = problem.nobs * self.curvatures.gain(self.near.gradient) < TOLERANCE
        self.may_be_saddle = self.curvatures.values[0] < -FLAT
        self.room = optimizer.budget(len(ascent.params)) - ascent.iterations

    def escape(self) -> Ascent | None:
        """Return a higher point near a saddle, if this is one."""
        if not (self.is_level and self.may_be_saddle):
            return None
        may_climb = self.room > 0 and len(self.near.params) <= LARGE
        return self._leave_saddle() or (self._follow_ridge() if may_climb else None)

    def accept(self, is_polished: bool) -> tuple[Ascent, bool]:
        """Judge a point where the gradient vanishes, and polish it once."""
        near, curvatures, coordinates = self.near, self.curvatures, self.problem.coordinates
        curves_up = self.may_be_saddle and len(uncertainty(near, self.information).rising) > 0
        reason = "where the Hessian is not that of a maximum" if curves_up else "at a maximum"
        ascent = replace(self.ascent, converged=not curves_up, reason=f"the gradient vanished {reason}")
        if is_polished or self.room <= 0:
            return ascent, False
        params, llf = self._polish()
        # Along a curved ridge, the gradient that was left shows up as curvature. Measure again without it.
        doubtful = curvatures.values[0] < 30 * np.linalg.norm(near.gradient @ curvatures.vectors)
        # So, too, if a variance has moved onto its boundary.
        roots = np.setdiff1d(coordinates.roots, near.boundary if len(params) > LARGE else [])
        moved = np.abs(coordinates.unconstrain(params) - near.x)[roots] > 0.02 * np.abs(near.x[roots])
        return replace(ascent, params=params, llf=llf), bool(doubtful or moved.any())

    def carry_on(self, escape: Ascent | None, rounds_left: int) -> tuple[Ascent, bool]:
        """Climb on from `escape`, or else up the slope, if iterations and rounds remain."""
        ascent, optimizer = self.ascent, self.optimizer
        if self.room <= 0:
            return optimizer.exhausted(ascent), False
        if not rounds_left:
            onward = ascent
        elif escape is None:
            onward = optimize(self.near, self.curvatures.whitening(self.near.gradient), optimizer, ascent, self.room)
        else:
            onward = climb(self.problem, Ascent(escape.params, escape.llf, ascent.iterations + 1), optimizer)
        if onward.llf - ascent.llf < 1e-3 * TOLERANCE:
            return ascent.failed(f"{optimizer.method} stopped where the likelihood still rises"), False
        return onward, True

    def _aside(self, length: float) -> np.ndarray:
        """Return the parameters `length` along the direction of most upward curvature."""
        return self.near.params_at(length * self.curvatures.vectors[:, 0])

    def _leave_saddle(self) -> Ascent | None:
        points = map(self._aside, np.outer(4.0 ** -np.arange(8), (1, -1)).ravel())
        best = max((Ascent(params, self.problem.height(params)) for params in points), key=lambda one: one.llf)
        return best if best.llf > self.near.llf + TOLERANCE else None

    def _follow_ridge(self) -> Ascent | None:
        """Return a higher point on a curved ridge, off which a straight step soon falls, by climbing back onto it."""
        brief, lengths = Optimizer(maxiter=30 + len(self.near.x)), (0.25, -0.25, 0.05, -0.05)
        climbs = (climb(self.problem, Ascent(self._aside(length), -np.inf), brief) for length in lengths)
        return next((found for found in climbs if found.llf > self.near.llf + 0.01 * TOLERANCE), None)

    def _polish(self) -> tuple[np.ndarray, float]:
        """Take Newton steps while they shrink the gradient, which outlasts the likelihood's own precision.

        A variance that they take to zero within rounding becomes exactly zero.
        """
        problem, near, curvatures = self.problem, self.near, self.curvatures
        best, offset, gradient = (near.params, near.llf), np.zeros(len(near.x)), near.gradient
        for _ in range(4):
            offset = offset + curvatures.newton(gradient)
            x = near.x + near.root @ offset
            x[near.boundary] *= np.abs(x[near.boundary]) > 1e-7 * np.linalg.norm(near.root[near.boundary], axis=1)
            params = problem.coordinates.constrain(x)
            try:
                llf, score = problem.score(params)
            except Infeasible:
                break
            following = near.root.T @ problem.coordinates.pull(x, score) / problem.nobs
            if curvatures.gain(following) >= curvatures.gain(gradient) or llf < best[1] - 1e-2 * TOLERANCE:
                break
            best, gradient = (params, llf), following
        return best
