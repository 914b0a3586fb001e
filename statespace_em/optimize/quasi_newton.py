"""Refinement by statsmodels' optimisers, in coordinates where the likelihood is nearly round."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import FLAT, Curvatures, Neighbourhood
from statespace_em.optimize.objective import LARGE, Problem
from statespace_em.optimize.optimizer import TOLERANCE, Ascent, Optimizer
from statespace_em.optimize.scoring import climb_by_scoring
from statespace_em.runtime.progress import stage, tick

# With no more parameters than this, a Hessian is as cheap as the expected information.
_SMALL = 30


class _Gain(LikelihoodModel):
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
        """Return a negative definite likeness whose Newton step does not descend: that method has no line search."""
        _, gain, centre = self._evaluate(params)
        slopes = np.array([self.score(params + step) - centre for step in 1e-7 * np.eye(len(params))]) / 1e-7
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        values = np.maximum(np.abs(values), FLAT)
        step, lengths = vectors @ (centre @ vectors / values), 0.25 ** np.arange(20)
        length = next((one for one in lengths if self.loglike(params + one * step) >= gain), lengths[-1])
        return -(vectors * values / length) @ vectors.T


def optimize(near: Neighbourhood, basis: np.ndarray, optimizer: Optimizer, ascent: Ascent, maxiter: int) -> Ascent:
    """Run the optimiser once, in steps along the columns of `basis`."""
    local, size = _Gain(near, basis), len(basis)
    gtol = np.sqrt(2e-2 * TOLERANCE / near.problem.nobs)
    method = "lbfgs" if optimizer.method == "bfgs" and size > LARGE else optimizer.method
    options: dict[str, Any] = {
        "bfgs": {"gtol": gtol, "norm": 2},
        "lbfgs": {"pgtol": gtol / np.sqrt(size), "factr": 1.0, "m": 40, "maxfun": 5 * maxiter + 50},
        "basinhopping": {"seed": 0},
    }.get(method, {})
    steps = 0

    def count(offset: np.ndarray, *_: object) -> None:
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
    cheap = size > LARGE or near.problem.is_dear or (first and size > _SMALL)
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
    size, first = len(ascent.params), ascent.params
    budget = optimizer.budget(size)
    try:
        while ascent.iterations < budget:
            if optimizer.scores(problem, ascent.params):
                return climb_by_scoring(problem, ascent, budget, optimizer.callback)
            near, before = Neighbourhood(problem, ascent.params), ascent
            basis, patience = _whitening(near, first=not ascent.iterations)
            ascent = optimize(near, basis, optimizer, ascent, min(budget - ascent.iterations, patience))
            if ascent.converged or ascent.llf - before.llf < TOLERANCE or ascent.iterations == before.iterations:
                return ascent
            if reason := problem.degeneracy(ascent.params, [first]):
                return ascent.failed(reason)
    except Infeasible as error:
        return ascent.failed(str(error))
    return optimizer.exhausted(ascent)
