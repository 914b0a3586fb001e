"""The one place that decides how a model is fitted: the optimiser, the starts, the check and the standard errors.

Sizes are numbers of free parameters. Several limits are equal, but each has its own cause and can move alone.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from statespace_em.optimize import random_starts
from statespace_em.optimize.objective import Approximation, Objective, Quality, avoids_hessians
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import SearchResult
from statespace_em.optimize.starts import Starts
from statespace_em.runtime.parallel import count_workers

# Above this size, BFGS's dense update costs more than a gradient, so L-BFGS takes its place.
_DENSE_BFGS_UP_TO = 250
# Above this size, a Hessian, at one gradient for each parameter, costs more than the iterations that it would save.
_HESSIANS_UP_TO = 250
# Scoring is the optimiser above these sizes. On a rough information it needs many more steps, so it pays later.
_SCORING_ABOVE = {Quality.UNUSABLE: np.inf, Quality.ROUGH: 1000, Quality.GOOD: 250, Quality.PREFERRED: 0}
# Smaller models are scored where BFGS stalls on rounding: once the gradient has lost any digits, or on a short
# sample, where scoring is slow, two digits.
_STIFF, _STIFF_IF_SHORT = 1.0, 100.0
# An approximate information gives the standard errors above these sizes, where the Hessian would take most of the time.
_APPROXIMATE_ERRORS_ABOVE = {Quality.UNUSABLE: np.inf, Quality.ROUGH: 1000, Quality.GOOD: 250, Quality.PREFERRED: 0}
# Up to this cost of a gradient in a batch, random starts take less time than finding out whether they are needed.
_ALWAYS_RANDOM_UP_TO = 0.3
# Iterations of EM before runs in lockstep. On real tables one saves 12% of the gradients, and three save 14%.
_EM_BEFORE_LOCKSTEP = 1
# Above this size BLAS's threads pay, so `n_jobs` goes to them, and not to the starts.
_BLAS_THREADS_ABOVE = 2000
# The default limit on iterations is a base and so many for each parameter, up to a ceiling. Only a run along an
# endless ridge reaches it.
_BASE_ITERATIONS, _ITERATIONS_PER_PARAMETER, _MOST_ITERATIONS = 1000, 20, 6000


class Defaults(NamedTuple):
    """What a model knows about its own starts.

    Attributes
    ----------
    n_starts : int
        How many starts it makes from the data, before the random ones.
    n_first : int, optional
        Run only so many of those first. By default all are.
    add_starts : {"never", "if_different", "if_doubtful"}
        Unless ``"never"``, the other data-driven starts follow if the first disagree. Random ones then follow if the
        runs differ; with ``"if_doubtful"``, also if the best is on a boundary or poorly determined.
    em_iter, em_iter_before_scoring : int
        Most iterations of EM before a statsmodels optimiser, and before scoring.
    allows_lockstep : bool
        Whether its first starts may be run together.
    """

    n_starts: int = 1
    n_first: int | None = None
    add_starts: Literal["never", "if_different", "if_doubtful"] = "never"
    em_iter: int = 10
    em_iter_before_scoring: int = 10
    allows_lockstep: bool = True


@dataclass(frozen=True)
class Strategy:
    """How a fit is to be made. The results keep `settings` as ``mle_settings``.

    Attributes
    ----------
    optimizer : Optimizer
        What follows EM from each start.
    em_iter : int
        Most iterations of EM from each start.
    n_warm : int or None
        If not None, only so many of the starts in lockstep get EM, which takes longer than the batch that it saves.
    in_lockstep : bool
        Whether the first starts are run together, on the objective's batch. Random starts always are.
    starts : list of ndarray
        The starting values that are run first.
    baseline : ndarray or None
        A point from which a default search runs too, if it has ended below it.
    n_held, add_starts
        The data-driven starts that follow if those disagree, and when random ones do: as in `Defaults`, or
        ``"always"``.
    random_budget : float
        The work that random starts may take, in gradients of a small table.
    merges_runs : bool
        Whether starts that EM has brought together share one run of the optimiser.
    is_limited : bool
        Whether the user has set `maxiter`. A run that it stops is then returned, and no lower maximum in its place.
    hessian_check : bool
        Whether the Hessian checks the best run. Otherwise the optimiser's own criterion decides.
    cov_type : str
        The kind of standard errors. It does not bear on the search.
    n_jobs : int or None
        Workers for the starts.
    """

    optimizer: Optimizer
    em_iter: int
    n_warm: int | None
    in_lockstep: bool
    starts: list[np.ndarray]
    baseline: np.ndarray | None
    n_held: int
    add_starts: str
    random_budget: float
    merges_runs: bool
    is_limited: bool
    hessian_check: bool
    cov_type: str
    n_jobs: int | None

    def settings(self, found: SearchResult) -> dict[str, Any]:
        """Return what ran in the search that has `found` its result. ``optimizer`` is the last of the best run."""
        return {
            "optimizer": found.best.optimizer or "none",
            "maxiter": self.optimizer.maxiter,
            "em_iter": self.em_iter,
            "lockstep": any(run.in_lockstep for run in found.runs),
            "n_starts": found.n_starts,
            "hessian_check": self.hessian_check,
            "cov_type": self.cov_type,
        }


def choose_strategy(objective: Objective, starts: Starts, defaults: Defaults, request: Request) -> Strategy:
    """Settle all that the `request` leaves open, and take the first of the `starts`."""
    size, optimizer = objective.coordinates.size, choose_optimizer(objective, request)
    count = request.n_starts or (1 if starts.given else None)
    n_first = count or min(defaults.n_first or defaults.n_starts, defaults.n_starts)
    add_starts: str = "never" if count or defaults.n_starts == 1 else defaults.add_starts
    n_held = 0 if add_starts == "never" else defaults.n_starts - n_first
    first = starts.first(n_first, defaults.n_starts)

    is_scored = optimizer.scores(objective, first[0])
    usual_errors, is_limited = default_cov_type(objective), request.maxiter is not None
    budget = 0.0 if add_starts == "never" or is_limited else random_starts.budget(objective)
    may_lockstep = defaults.allows_lockstep and not is_scored and n_first + n_held > 1
    in_lockstep = may_lockstep and _suits_lockstep(objective, first[0], add_starts)
    if in_lockstep and add_starts != "never":
        first, n_held, add_starts = first + starts.take(n_held), 0, "always" if budget else "never"
    em_iter = defaults.em_iter_before_scoring if is_scored else defaults.em_iter
    em_iter = min(em_iter, _EM_BEFORE_LOCKSTEP) if in_lockstep else em_iter
    em_iter = em_iter if request.em_iter is None else request.em_iter
    hessian_check = {
        # An approximation that is trusted both for the steps and for the errors can judge the maximum too.
        "result": usual_errors == "approx" or not (is_scored or avoids_hessians(objective)),
        # A variance at exactly zero is a saddle in its root, which BFGS leaves only with the Hessian's help.
        "replicate": optimizer.affords_hessians or not is_scored,
        "start": False,
    }[request.purpose]
    return Strategy(
        optimizer=optimizer,
        em_iter=em_iter,
        n_warm=1 if request.em_iter is None and objective.batch is not None else None,
        in_lockstep=in_lockstep,
        starts=first,
        baseline=None if count else starts.baseline(),
        n_held=n_held,
        add_starts=add_starts,
        random_budget=budget,
        merges_runs=n_held > 0 and (em_iter > 0 or optimizer.affords_hessians),
        is_limited=is_limited,
        hessian_check=hessian_check,
        cov_type=request.cov_type or usual_errors,
        n_jobs=1 if blas_threads(size, request.n_jobs) > 1 else request.n_jobs,
    )


def _suits_lockstep(objective: Objective, start: np.ndarray, add_starts: str) -> bool:
    """Return whether several starts, of which `start` is the first, are best run together."""
    size, batch = objective.coordinates.size, objective.batch
    # The simple line search of the lockstep stops at the edge of a covariance that its coordinates can leave.
    if batch is None or size > _DENSE_BFGS_UP_TO or not objective.coordinates.is_safe:
        return False
    # Where the gradient has lost digits, as on filtered data, the engine's change of basis is needed at every step.
    if objective.scoring is not None and objective.stiffness(start) > 1:
        return False
    # EM brings the starts of a long sample together. One run then serves them all, and seldom are random ones needed.
    needs_random = add_starts == "if_doubtful" and random_starts.is_short(objective.workload, size)
    return add_starts == "never" or needs_random or batch.cost <= _ALWAYS_RANDOM_UP_TO


def choose_optimizer(objective: Objective, request: Request) -> Optimizer:
    """Return the local optimiser. Scoring replaces only the default method, and only if no option was given."""
    size, scoring, is_default = objective.coordinates.size, objective.scoring, request.method == "bfgs"
    affords_hessians = size <= _HESSIANS_UP_TO
    if scoring is None or not is_default or request.options:
        scoring_above = np.inf
    elif size > _SCORING_ABOVE[scoring.step_quality]:
        scoring_above = 0.0
    else:
        is_short = affords_hessians and random_starts.is_short(objective.workload, size)
        scoring_above = _STIFF_IF_SHORT if is_short else _STIFF
    usual = min(_BASE_ITERATIONS + _ITERATIONS_PER_PARAMETER * size, _MOST_ITERATIONS)
    maxiter = usual if request.maxiter is None else request.maxiter
    method, options = request.method, request.options
    if is_default and size > _DENSE_BFGS_UP_TO:
        # statsmodels' L-BFGS has another name for the tolerance, and always takes the largest entry of the gradient.
        method, options = "lbfgs", {"pgtol" if key == "gtol" else key: options[key] for key in options if key != "norm"}
    return Optimizer(method, options, request.callback, maxiter, scoring_above, affords_hessians)


def may_try_scoring(objective: Objective) -> bool:
    """Return whether a small model, started next to its maximum as a refit is, gets there sooner by scoring."""
    scoring = objective.scoring
    return bool(scoring and scoring.error_quality is Quality.GOOD and 0 < objective.coordinates.size <= _HESSIANS_UP_TO)


def trusts_errors(approximation: Approximation, size: int) -> bool:
    """Return whether, in a model of this `size`, the approximation stands in for the Hessian's standard errors."""
    return size > _APPROXIMATE_ERRORS_ABOVE[approximation.error_quality]


def default_cov_type(objective: Objective) -> str:
    """Return ``"approx"``, the Hessian, unless the model is large enough for its approximation."""
    part = objective.scoring or objective.information
    return part.cov_type if part and part.cov_type and trusts_errors(part, objective.coordinates.size) else "approx"


def cheapest_cov_type(objective: Objective) -> str:
    """Return the covariance for a figure that the user has not asked to be exact: a good approximation at any size."""
    part = objective.scoring or objective.information
    return (
        part.cov_type if part and part.cov_type and part.error_quality is Quality.GOOD else default_cov_type(objective)
    )


def blas_threads(size: int, n_jobs: int | None) -> int:
    """Return the number of BLAS threads for a fit."""
    return count_workers(n_jobs) if size > _BLAS_THREADS_ABOVE else 1
