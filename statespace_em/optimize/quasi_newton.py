"""One run of statsmodels' optimiser, in coordinates where the curvature is nearly the identity, or of scoring."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import FLAT, Curvatures, Neighbourhood
from statespace_em.optimize.line_search import backtrack
from statespace_em.optimize.objective import Objective, avoids_hessians, why_unbounded
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import TOLERANCE, Run
from statespace_em.optimize.scoring import run_scoring
from statespace_em.runtime.progress import stage, tick

# With no more parameters than this, a first Hessian is as cheap as the expected information.
_CHEAP_HESSIAN = 30
# Iterations before the preconditioner is renewed, if it is the expected information: sooner where that is cheap.
_RENEWAL, _RENEWAL_IF_LARGE = 40, 100


class _Gain(LikelihoodModel):
    """The gain in log-likelihood per row, as a function of steps along `basis` from the origin of `near`."""

    def __init__(self, near: Neighbourhood, basis: np.ndarray) -> None:
        super().__init__(np.zeros(1))
        self.near, self.steps = near, near.root @ basis
        self.best, self.best_value = near.params, near.value
        self._last = (np.zeros(len(basis)), 0.0, basis.T @ near.gradient)

    def _evaluate(self, offset: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        if (offset != self._last[0]).any():
            objective, x = self.near.objective, self.near.x + self.steps.dot(offset)
            params = objective.coordinates.constrain(x)
            try:
                value, score = objective.value_and_gradient(params)
            except Infeasible:
                # A finite drop lets the line search interpolate back; an infinite one would end it.
                self._last = (offset.copy(), -1.0 - offset @ offset, -2 * offset)
                return self._last
            if value > self.best_value:
                self.best, self.best_value = params, value
            gradient = objective.coordinates.pullback(x, score).dot(self.steps) / objective.nobs
            self._last = (offset.copy(), (value - self.near.value) / objective.nobs, gradient)
        return self._last

    def loglike(self, params: np.ndarray) -> float:
        return self._evaluate(params)[1]

    def score(self, params: np.ndarray) -> np.ndarray:
        return self._evaluate(params)[2]

    def hessian(self, params: np.ndarray) -> np.ndarray:
        """Return a negative definite approximation whose step does not descend: that method has no line search."""
        _, gain, centre = self._evaluate(params)
        slopes = np.array([self.score(params + step) - centre for step in 1e-7 * np.eye(len(params))]) / 1e-7
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        values = np.maximum(np.abs(values), FLAT)
        step = vectors @ (centre @ vectors / values)
        length = backtrack(lambda one: self.loglike(params + one * step), lambda value: value >= gain, 0.25, 20).length
        return -(vectors * values / length) @ vectors.T


def run_statsmodels(near: Neighbourhood, basis: np.ndarray, optimizer: Optimizer, run: Run, maxiter: int) -> Run:
    """Run the optimiser once, in steps along the columns of `basis`."""
    local, size, method = _Gain(near, basis), len(basis), optimizer.method
    gtol = np.sqrt(2e-2 * TOLERANCE / near.objective.nobs)
    options: dict[str, Any] = {
        "bfgs": {"gtol": gtol, "norm": 2},
        "lbfgs": {"pgtol": gtol / np.sqrt(size), "factr": 1.0, "m": 40, "maxfun": 5 * maxiter + 50},
        "basinhopping": {"seed": 0},
    }.get(method, {})
    steps = 0

    def report(offset: np.ndarray, *_: object) -> None:
        nonlocal steps
        steps += 1
        tick(local.best_value)
        if optimizer.callback is not None:
            optimizer.callback(near.x + local.steps @ offset)

    with np.errstate(all="ignore"), stage(method.upper()):
        fit = local.fit(
            np.zeros(size),
            method=method,
            maxiter=maxiter,
            disp=False,
            callback=report,
            skip_hessian=True,
            warn_convergence=False,
            **(options | optimizer.options),
        )
    converged = bool(fit.mle_retvals["converged"])
    reason = "the gradient vanished" if converged else f"{method} found no higher point"
    count = run.iterations + steps
    return run.moved(
        local.best, local.best_value, iterations=count, converged=converged, reason=reason, optimizer=method
    )


def _preconditioner(near: Neighbourhood, optimizer: Optimizer, is_first: bool) -> tuple[np.ndarray, int]:
    """Return steps of about unit curvature, and the iterations after which it pays to find them again."""
    objective, size, is_small = near.objective, len(near.x), optimizer.affords_hessians
    wants_expected = not is_small or avoids_hessians(objective) or (is_first and size > _CHEAP_HESSIAN)
    expected = objective.information.matrix(near.params) if objective.information and wants_expected else None
    if expected is not None:
        information = near.directions.T @ expected @ near.directions
        renewal = _RENEWAL if is_small else _RENEWAL_IF_LARGE
    elif is_small:
        information, renewal = near.hessian_information(central=False), settling_iterations(size)
    else:
        return np.eye(size), size
    return Curvatures.of(information + near.transform_curvature).whitening(near.gradient), renewal


def settling_iterations(size: int) -> int:
    """Return the iterations in which preconditioned BFGS reaches a nearby maximum, unless it is following a ridge."""
    return 30 + size


def maximize(objective: Objective, run: Run, optimizer: Optimizer) -> Run:
    """Carry `run` on until its gradient vanishes, with a fresh preconditioner whenever progress is slow."""
    first = run.params
    try:
        while run.iterations < optimizer.maxiter:
            if optimizer.scores(objective, run.params):
                return run_scoring(objective, run, optimizer.maxiter, optimizer.callback)
            near, before = Neighbourhood(objective, run.params), run
            basis, renewal = _preconditioner(near, optimizer, is_first=not run.iterations)
            run = run_statsmodels(near, basis, optimizer, run, min(optimizer.maxiter - run.iterations, renewal))
            if run.converged or run.value - before.value < TOLERANCE or run.iterations == before.iterations:
                return run
            if reason := why_unbounded(objective, run.params, [first]):
                return run.failed(reason)
    except Infeasible as error:
        return run.failed(str(error))
    return optimizer.exhausted(run)
