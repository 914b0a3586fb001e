"""Maximising a likelihood whose rule of integration adapts to the parameters, its Hessian, and its refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.models.multilevel_var.likelihood import MarginalLikelihood
from statespace_em.optimize.curvature import Curvatures, Hessian, Neighbourhood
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
# A change of the objective that the error of a rule can explain. It is that of a move by 0.45 standard errors.
_ERROR = 0.1
# BFGS stops once a step promises less than this, which is below the error of the integration.
_PROMISE = 1e-3
# The step of the Hessian's forward differences, in standard errors.
_STEP = 0.02
# A subject's differences have met a cusp if they are this far from symmetric, where the whole Hessian is the identity,
# or so many times as large as the median subject's.
_MOST_ASYMMETRY, _MOST_RATIO = 0.1, 10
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
            before, good = good, run.moved(run.params, frozen.value(run.params))
        except Infeasible as error:
            return good.failed(str(error))
        # Near the maximum, the gains of a round are the rule's errors, and adapting it takes them back.
        if number and run.converged and good.value < before.value + _ERROR:
            return _unsigned(objective, replace(run, value=good.value))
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
    """Return the Hessian with the rule frozen, by differences along the axes of the Laplace information.

    The rule's sum has a cusp wherever one of its points crosses the edge of stationarity, although the integral has
    none. A subject whose differences meet one contributes its Laplace information instead.
    """
    frozen, coordinates, nobs = objective.frozen_at(params), objective.coordinates, objective.nobs
    near, rough = Neighbourhood(frozen, params), frozen.matrix(params)
    rough = np.eye(len(params)) if rough is None else near.directions.T @ rough @ near.directions
    values, vectors = Curvatures.of(rough + near.transform_curvature)
    axes, scores = vectors / np.sqrt(nobs * np.abs(values) + 10), frozen.subject_scores(params)[1]
    steps, first = near.root @ axes, scores @ near.directions @ axes
    falls = np.empty((len(scores), len(params), len(params)))
    with stage("Hessian", len(params)):
        for j, x in enumerate(near.x + _STEP * steps.T):
            falls[:, j] = first - frozen.subject_scores(coordinates.constrain(x))[1] @ coordinates.jacobian(x) @ steps
            tick()
    sizes, asymmetries = (np.abs(one).max(axis=(1, 2)) for one in (falls, falls - falls.mT))
    is_smooth = (asymmetries < _STEP * _MOST_ASYMMETRY) & (sizes <= _MOST_RATIO * np.median(sizes))
    along, inverse = falls[is_smooth].sum(axis=0) / _STEP, np.linalg.inv(axes)
    information = inverse.T @ (along + along.T) @ inverse / (2 * nobs)
    # The differences hold the curvature of the coordinates, which for the prior and the other subjects is added here.
    rest = objective.prior_curvature(params).add_to(np.zeros(information.shape)) / nobs
    if not is_smooth.all():
        others = objective.of_subjects(np.flatnonzero(~is_smooth)).matrix(params)
        rest = rest if others is None else others
    information += near.directions.T @ rest @ near.directions
    information -= near.root.T @ coordinates.curvature(near.score - scores[is_smooth].sum(axis=0)) @ near.root / nobs
    return Hessian(near, information - near.transform_curvature, Curvatures.of(information))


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
