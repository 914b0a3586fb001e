"""Refinement by statsmodels' optimisers, in coordinates where the likelihood is nearly round."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from statespace_em.engine import Infeasible
from statespace_em.estimation.ascent import TOLERANCE, Ascent, Optimizer
from statespace_em.estimation.curvature import FLAT, Frame, Spectrum, uncertainty
from statespace_em.estimation.problem import LARGE, Problem
from statespace_em.estimation.progress import stage, tick
from statespace_em.estimation.scoring import climb_by_scoring

# With no more parameters than this, a Hessian is as cheap as the expected information.
_SMALL = 30


class _Local(LikelihoodModel):
    """The gain in log-likelihood per row, as a function of steps along `basis` from a frame's origin."""

    def __init__(self, frame: Frame, basis: np.ndarray) -> None:
        super().__init__(np.zeros(1))
        self.frame, self.steps = frame, frame.root @ basis
        self.best, self.best_llf = frame.params, frame.llf
        self._last = (np.zeros(len(basis)), 0.0, basis.T @ frame.gradient)

    def _evaluate(self, offset: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        if (offset != self._last[0]).any():
            problem, x = self.frame.problem, self.frame.x + self.steps.dot(offset)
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
            self._last = (offset.copy(), (llf - self.frame.llf) / problem.nobs, gradient)
        return self._last

    def loglike(self, params: np.ndarray) -> float:
        return self._evaluate(params)[1]

    def score(self, params: np.ndarray) -> np.ndarray:
        return self._evaluate(params)[2]

    def hessian(self, params: np.ndarray) -> np.ndarray:
        centre = self.score(params)
        return np.array([self.score(params + step) - centre for step in 1e-7 * np.eye(len(params))]) / 1e-7


def _run(frame: Frame, basis: np.ndarray, optimizer: Optimizer, ascent: Ascent, maxiter: int) -> Ascent:
    local, size = _Local(frame, basis), len(basis)
    gtol = np.sqrt(2e-2 * TOLERANCE / frame.problem.nobs)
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
            optimizer.callback(frame.x + local.steps @ offset)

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


def _whitening(frame: Frame, first: bool) -> tuple[np.ndarray, int]:
    """Return steps of about unit curvature, and the iterations after which it pays to find them again."""
    size = len(frame.x)
    cheap = size > LARGE or (first and size > _SMALL)
    expected = frame.problem.expected_information(frame.params) if cheap else None
    if expected is not None:
        information, patience = frame.directions.T @ expected @ frame.directions, 40 if size <= LARGE else 100
    elif size <= LARGE:
        information, patience = frame.hessian_information(central=False), 30 + size
    else:
        return np.eye(size), size
    return Spectrum.of(information + frame.bend).whitening(frame.gradient), patience


def climb(problem: Problem, ascent: Ascent, optimizer: Optimizer) -> Ascent:
    """Run the optimiser until its gradient vanishes, whitening afresh whenever progress is slow."""
    size = len(ascent.params)
    budget = optimizer.budget(size)
    try:
        while ascent.iterations < budget:
            if optimizer.scores(problem, ascent.params):
                return climb_by_scoring(problem, ascent, budget, optimizer.callback)
            frame, before = Frame(problem, ascent.params), ascent
            basis, patience = _whitening(frame, first=not ascent.iterations)
            ascent = _run(frame, basis, optimizer, ascent, min(budget - ascent.iterations, patience))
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
            frame = Frame(problem, ascent.params)
            information = frame.hessian_information()
        except Infeasible as error:
            return replace(ascent, converged=False, reason=str(error))
        spectrum = Spectrum.of(information + frame.bend)
        gain = problem.nobs * spectrum.gain(frame.gradient)
        ascent = replace(ascent, frame=frame, information=information)
        escape = None
        if gain < TOLERANCE and spectrum.values[0] < -FLAT:
            escape = _leave_saddle(frame, spectrum)
            if escape is None and ascent.iterations < budget and len(ascent.params) <= LARGE:
                escape = _follow_ridge(frame, spectrum)
        if gain < TOLERANCE and escape is None:
            curves_up = spectrum.values[0] < -FLAT and len(uncertainty(frame, information).rising) > 0
            reason = "where the Hessian is not that of a maximum" if curves_up else "at a maximum"
            ascent = replace(ascent, converged=not curves_up, reason=f"the gradient vanished {reason}")
            if polished or ascent.iterations >= budget:
                return ascent
            params, llf = _polish(frame, spectrum)
            # Along a curved ridge, the gradient that was left shows up as curvature. Measure again without it.
            doubtful = spectrum.values[0] < 30 * np.linalg.norm(frame.gradient @ spectrum.vectors)
            # So, too, if a variance has moved onto its boundary.
            roots = np.setdiff1d(problem.coordinates.roots, frame.boundary if len(params) > LARGE else [])
            moved = np.abs(problem.coordinates.unconstrain(params)[roots] - frame.x[roots]) > 0.02 * np.abs(
                frame.x[roots]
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
            onward = _run(frame, spectrum.whitening(frame.gradient), optimizer, ascent, budget - ascent.iterations)
        else:
            onward = climb(problem, Ascent(*escape, ascent.iterations + 1), optimizer)
        if onward.llf - ascent.llf < 1e-3 * TOLERANCE:
            break
        ascent, polished = onward, False
    return replace(ascent, converged=False, reason=f"{optimizer.method} stopped where the likelihood still rises")


def _leave_saddle(frame: Frame, spectrum: Spectrum) -> tuple[np.ndarray, float] | None:
    """Return a higher point along the direction of most upward curvature, if there is one."""
    best, best_llf = None, frame.llf + TOLERANCE
    for length in 4.0 ** -np.arange(8):
        for sign in (1, -1):
            params = frame.params_at(sign * length * spectrum.vectors[:, 0])
            try:
                llf = frame.problem.loglike(params)
            except Infeasible:
                continue
            if llf > best_llf:
                best, best_llf = params, llf
    return None if best is None else (best, best_llf)


def _follow_ridge(frame: Frame, spectrum: Spectrum) -> tuple[np.ndarray, float] | None:
    """Return a higher point on a curved ridge, off which a straight step soon falls, by climbing back onto it."""
    for length in (0.25, -0.25, 0.05, -0.05):
        aside = Ascent(frame.params_at(length * spectrum.vectors[:, 0]), -np.inf)
        found = climb(frame.problem, aside, Optimizer(maxiter=30 + len(frame.x)))
        if found.llf > frame.llf + 0.01 * TOLERANCE:
            return found.params, found.llf
    return None


def _polish(frame: Frame, spectrum: Spectrum) -> tuple[np.ndarray, float]:
    """Take Newton steps while they shrink the gradient, which outlasts the likelihood's own precision.

    A variance that they take to zero within rounding becomes exactly zero.
    """
    problem, best = frame.problem, (frame.params, frame.llf)
    offset, gradient = np.zeros(len(frame.x)), frame.gradient
    for _ in range(4):
        offset = offset + spectrum.newton(gradient)
        x = frame.x + frame.root @ offset
        x[frame.boundary] *= np.abs(x[frame.boundary]) > 1e-7 * np.linalg.norm(frame.root[frame.boundary], axis=1)
        params = problem.coordinates.constrain(x)
        try:
            llf, score = problem.score(params)
        except Infeasible:
            break
        following = frame.root.T @ problem.coordinates.pull(x, score) / problem.nobs
        if spectrum.gain(following) >= spectrum.gain(gradient) or llf < best[1] - 1e-2 * TOLERANCE:
            break
        best, gradient = (params, llf), following
    return best
