"""Maximising a likelihood whose rule of integration adapts to the parameters, its Hessian, and its refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.models.multilevel_var.likelihood import MarginalLikelihood
from statespace_em.optimize.curvature import FLAT, Curvatures, Hessian, Neighbourhood
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.lockstep import begin_runs
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import SAME, Run
from statespace_em.optimize.quasi_newton import maximize
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.resampling.replicates import refit
from statespace_em.runtime.progress import stage, tick

# The iterations before the rule is first adapted again, and between later adaptations; and the most adaptations.
_FIRST_ITERATIONS, _ITERATIONS, _MOST_ROUNDS = 5, 40, 25
# A run is given up after so many full rounds that each gain more than 1 for every parameter.
_MOST_LARGE_GAINS = 2
_RISING = (
    "the likelihood keeps rising steeply, as it does where random coefficients stand in for variances that differ "
    'between subjects. Try obs_cov="zero", or fewer random effects'
)
# BFGS stops once a step promises less than this, which is below the error of the integration.
_PROMISE = 1e-3
# The steps of the Hessian's differences, in standard errors: forward, and if that shows no maximum, central and longer.
# Tiny ones would feel the cusp where each point of the rule crosses the edge of stationarity.
_STEPS = ((0.3, 0.0), (1.0, -1.0))
# A spread or a root at zero has no gradient, so a refit starts at least this far from it, in its units.
_OFF_BOUNDARY = 0.03


def maximize_adaptively(objective: MarginalLikelihood, run: Run, optimizer: Optimizer) -> Run:
    """Maximise with the rule frozen, adapt it at that maximum, and go on until this gains next to nothing."""
    if optimizer.method == "bfgs":
        optimizer = replace(optimizer, options={"gtol": (2 * _PROMISE / objective.nobs) ** 0.5} | optimizer.options)
    good, n_large = run, 0
    for number in range(_MOST_ROUNDS):
        try:
            frozen = objective.frozen_at(run.params)
            good = run.moved(run.params, frozen.value(run.params))
        except Infeasible as error:
            return good.failed(str(error))
        if n_large == _MOST_LARGE_GAINS:
            return _unsigned(objective, good).failed(_RISING)
        limit = good.iterations + (_ITERATIONS if number else _FIRST_ITERATIONS)
        run = maximize(frozen, good, optimizer.limited(limit))
        if run.iterations >= optimizer.maxiter:
            return optimizer.exhausted(_unsigned(objective, run))
        if run.iterations < limit and run.value - good.value < SAME:
            return _unsigned(objective, run)
        n_large += number > 0 and run.iterations >= limit and run.value - good.value > len(run.params)
    return _unsigned(objective, good).failed("the maximum moved whenever the rule of integration was adapted")


def _unsigned(objective: MarginalLikelihood, run: Run) -> Run:
    """Return the run with positive standard deviations. Their signs matter only to the error of the rule."""
    params = run.params.copy()
    params[objective.spreads] = np.abs(params[objective.spreads])
    return replace(run, params=params)


@dataclass(frozen=True)
class AdaptiveSearch(LocalSearch):
    """The search of a likelihood that is not exact."""

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        """Return the run from each of `points`."""
        return self.each(partial(AdaptiveSearch.resume, optimizer=optimizer), begin_runs(self.objective, points))

    def resume(self, run: Run, optimizer: Optimizer) -> Run:
        """Carry a run on."""
        return maximize_adaptively(cast(MarginalLikelihood, self.objective), run, optimizer)

    def finish(self, run: Run) -> Run:
        """Leave the Hessian to the standard errors, which show any saddle too."""
        return run


def frozen_hessian(objective: MarginalLikelihood, params: np.ndarray) -> Hessian:
    """Return the Hessian with the rule frozen, by differences along the axes of the Laplace information."""
    frozen = objective.frozen_at(params)
    near, rough = Neighbourhood(frozen, params), frozen.matrix(params)
    rough = np.eye(len(params)) if rough is None else near.directions.T @ rough @ near.directions
    values, vectors = Curvatures.of(rough + near.transform_curvature)
    axes = vectors / np.sqrt(objective.nobs * np.abs(values) + 10)

    def gradient(step: np.ndarray) -> np.ndarray:
        score = frozen.value_and_gradient(near.params_at(step), check=False)[1]
        tick()
        return near.local_gradient(near.x + near.root @ step, score)

    for ahead, behind in _STEPS:
        with stage("Hessian", len(params) * (1 + bool(behind))):
            falls = [(gradient(behind * one) if behind else near.gradient) - gradient(ahead * one) for one in axes.T]
        along, inverse = np.array(falls) @ axes / (ahead - behind), np.linalg.inv(axes)
        information = inverse.T @ (along + along.T) @ inverse / 2
        if (found := Curvatures.of(information)).values[0] > FLAT:
            break
    return Hessian(near, information - near.transform_curvature, found)


def refit_subjects(objective: MarginalLikelihood, start: np.ndarray, rngs: list[np.random.Generator]) -> np.ndarray:
    """Return for each generator the estimates from subjects drawn with replacement, or NaN if the fit fails."""
    coordinates, count, found = objective.coordinates, len(objective.study.days), []
    x, own = coordinates.unconstrain(start), np.r_[coordinates.roots, objective.spreads]
    x[own] = np.maximum(x[own], _OFF_BOUNDARY * objective.metric(start).diagonal()[own])
    for rng in rngs:
        sample, begun = objective.of_subjects(rng.integers(count, size=count)), coordinates.constrain(x)
        if sample.is_exact:
            found.append(refit(sample, begun))
        else:
            run = maximize_adaptively(sample, Run(begun, -np.inf), choose_optimizer(sample, Request()))
            found.append(run.params if run.converged else np.full(len(start), np.nan))
    return np.array(found)
