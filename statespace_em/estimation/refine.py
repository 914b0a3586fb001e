"""Refinement by statsmodels' optimisers, in coordinates where the likelihood is nearly round."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from statespace_em.engine import Infeasible
from statespace_em.estimation.ascent import TOLERANCE, Ascent, Optimizer
from statespace_em.estimation.curvature import FLAT, Curvatures, Neighbourhood, uncertainty
from statespace_em.estimation.problem import LARGE, Problem
from statespace_em.estimation.progress import stage, tick
from statespace_em.estimation.scoring import climb_by_scoring

# With no more parameters than this, a Hessian is as cheap as the expected information.
_SMALL = 30


class _Local(LikelihoodModel):
    """The gain in log-likelihood per row, as a function of steps along `basis` from the origin of `near`."""

    def __init__(self, near: Neighbourhood, basis: np.ndarray) -> None:
        super().__init__(np.zeros(1))
        self.near, self.steps = near, near.root @ basis
        self.best, self.best_llf = near.params, near.llf
        self._last = (np.zeros(len(basis)), 0.0, basis.T @ near.gradient)

    def _evaluate(self, offset: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        if (offset != self._last[0]).any():
            problem, x = self.near.problem, self.near.x + self.steps.dot(offset)
            params = problem.coordinates.constrain(x)
            try:
                llf, score = problem.score(params)
            except Infeasible:
                # A finite drop lets the line search interpolate back; an infinite one would end it.
                self._last = (offset.copy(), -1.0 - offset @ offset, -2 * offset)
                return self._last
            if llf > self.best_llf:
                self.best, self.best_llf = params, llf
            gradient = problem.coordinates.pull(x, score).dot(self.steps) / problem.nobs
            self._last = (offset.copy(), (llf - self.near.llf) / problem.nobs, gradient)
        return self._last

    def loglike(self, params: np.ndarray) -> float:
        return self._evaluate(params)[1]

    def score(self, params: np.ndarray) -> np.ndarray:
        return self._evaluate(params)[2]

    def hessian(self, params: np.ndarray) -> np.ndarray:
        centre = self.score(params)
        return np.array([self.score(params + step) - centre for step in 1e-7 * np.eye(len(params))]) / 1e-7


def _run(near: Neighbourhood, basis: np.ndarray, optimizer: Optimizer, ascent: Ascent, maxiter: int) -> Ascent:
    local, size = _Local(near, basis), len(basis)
    gtol = np.sqrt(2e-2 * TOLERANCE / near.problem.nobs)
    method = "lbfgs" if optimizer.method == "bfgs" and size > LARGE else optimizer.method
    options: dict[str, Any] = {
        "bfgs": {"gtol": gtol, "norm": 2},
        "lbfgs": {"pgtol": gtol / np.sqrt(size), "factr": 1.0, "m": 40, "maxfun": 5 * maxiter + 50},
    }.get(method, {})
    steps = 0

    def count(offset: np.ndarray, *_: Any) -> None:
        nonlocal steps
        steps += 1
        tick(local.best_llf)
        if optimizer.callback is not None:
            optimizer.callback(near.x + local.steps @ offset)

    with np.errstate(all="ignore"), stage(method.upper()):
        fit = local.fit(
            np.zeros(size),
            method=method,
            maxiter=maxiter,
            disp=False,
            callback=count,
            skip_hessian=True,
            warn_convergence=False,
            **(options | optimizer.options),
        )
    converged = bool(fit.mle_retvals["converged"])
    reason = "the gradient vanished" if converged else f"{optimizer.method} found no further ascent"
    return Ascent(local.best, local.best_llf, ascent.iterations + steps, converged, reason)


def _whitening(near: Neighbourhood, first: bool) -> tuple[np.ndarray, int]:
    """Return steps of about unit curvature, and the iterations after which it pays to find them again."""
    size = len(near.x)
    cheap = size > LARGE or (first and size > _SMALL)
    expected = near.problem.expected_information(near.params) if cheap else None
    if expected is not None:
        information, patience = near.directions.T @ expected @ near.directions, 40 if size <= LARGE else 100
    elif size <= LARGE:
        information, patience = near.hessian_information(central=False), 30 + size
    else:
        return np.eye(size), size
    return Curvatures.of(information + near.bend).whitening(near.gradient), patience


def climb(problem: Problem, ascent: Ascent, optimizer: Optimizer) -> Ascent:
    """Run the optimiser until its gradient vanishes, whitening afresh whenever progress is slow."""
    size = len(ascent.params)
    budget = optimizer.budget(size)
    try:
        while ascent.iterations < budget:
            if optimizer.scores(problem, ascent.params):
                return climb_by_scoring(problem, ascent, budget, optimizer.callback)
            near, before = Neighbourhood(problem, ascent.params), ascent
            basis, patience = _whitening(near, first=not ascent.iterations)
            ascent = _run(near, basis, optimizer, ascent, min(budget - ascent.iterations, patience))
            if ascent.converged or ascent.llf - before.llf < TOLERANCE or ascent.iterations == before.iterations:
                return ascent
    except Infeasible as error:
        return replace(ascent, converged=False, reason=str(error))
    return replace(ascent, converged=False, reason=f"{optimizer.method} reached maxiter={budget}")


def confirm(problem: Problem, ascent: Ascent, optimizer: Optimizer) -> Ascent:
    """Check a climb against the Hessian, and carry on from a slope or a saddle that the optimiser missed."""
    budget = optimizer.budget(len(ascent.params))
    polished = False
    for rounds_left in range(20, -1, -1):
        try:
            near = Neighbourhood(problem, ascent.params)
            information = near.hessian_information()
        except Infeasible as error:
            return replace(ascent, converged=False, reason=str(error))
        curvatures = Curvatures.of(information + near.bend)
        gain = problem.nobs * curvatures.gain(near.gradient)
        ascent = replace(ascent, near=near, information=information)
        escape = None
        if gain < TOLERANCE and curvatures.values[0] < -FLAT:
            escape = _leave_saddle(near, curvatures)
            if escape is None and ascent.iterations < budget and len(ascent.params) <= LARGE:
                escape = _follow_ridge(near, curvatures)
        if gain < TOLERANCE and escape is None:
            curves_up = curvatures.values[0] < -FLAT and len(uncertainty(near, information).rising) > 0
            reason = "where the Hessian is not that of a maximum" if curves_up else "at a maximum"
            ascent = replace(ascent, converged=not curves_up, reason=f"the gradient vanished {reason}")
            if polished or ascent.iterations >= budget:
                return ascent
            params, llf = _polish(near, curvatures)
            # Along a curved ridge, the gradient that was left shows up as curvature. Measure again without it.
            doubtful = curvatures.values[0] < 30 * np.linalg.norm(near.gradient @ curvatures.vectors)
            # So, too, if a variance has moved onto its boundary.
            roots = np.setdiff1d(problem.coordinates.roots, near.boundary if len(params) > LARGE else [])
            moved = np.abs(problem.coordinates.unconstrain(params)[roots] - near.x[roots]) > 0.02 * np.abs(
                near.x[roots]
            )
            if not ((doubtful or moved.any()) and rounds_left):
                return replace(ascent, params=params, llf=llf)
            ascent, polished = replace(ascent, params=params, llf=llf), True
            continue
        if ascent.iterations >= budget:
            return replace(ascent, converged=False, reason=f"{optimizer.method} reached maxiter={budget}")
        if not rounds_left:
            break
        if escape is None:
            onward = _run(near, curvatures.whitening(near.gradient), optimizer, ascent, budget - ascent.iterations)
        else:
            onward = climb(problem, Ascent(*escape, ascent.iterations + 1), optimizer)
        if onward.llf - ascent.llf < 1e-3 * TOLERANCE:
            break
        ascent, polished = onward, False
    return replace(ascent, converged=False, reason=f"{optimizer.method} stopped where the likelihood still rises")


def _leave_saddle(near: Neighbourhood, curvatures: Curvatures) -> tuple[np.ndarray, float] | None:
    """Return a higher point along the direction of most upward curvature, if there is one."""
    best, best_llf = None, near.llf + TOLERANCE
    for length in 4.0 ** -np.arange(8):
        for sign in (1, -1):
            params = near.params_at(sign * length * curvatures.vectors[:, 0])
            try:
                llf = near.problem.loglike(params)
            except Infeasible:
                continue
            if llf > best_llf:
                best, best_llf = params, llf
    return None if best is None else (best, best_llf)


def _follow_ridge(near: Neighbourhood, curvatures: Curvatures) -> tuple[np.ndarray, float] | None:
    """Return a higher point on a curved ridge, off which a straight step soon falls, by climbing back onto it."""
    for length in (0.25, -0.25, 0.05, -0.05):
        aside = Ascent(near.params_at(length * curvatures.vectors[:, 0]), -np.inf)
        found = climb(near.problem, aside, Optimizer(maxiter=30 + len(near.x)))
        if found.llf > near.llf + 0.01 * TOLERANCE:
            return found.params, found.llf
    return None


def _polish(near: Neighbourhood, curvatures: Curvatures) -> tuple[np.ndarray, float]:
    """Take Newton steps while they shrink the gradient, which outlasts the likelihood's own precision.

    A variance that they take to zero within rounding becomes exactly zero.
    """
    problem, best = near.problem, (near.params, near.llf)
    offset, gradient = np.zeros(len(near.x)), near.gradient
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
