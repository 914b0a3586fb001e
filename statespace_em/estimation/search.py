"""The whole maximisation: EM and BFGS from each start, then a check of the best."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from statespace_em.engine import Infeasible, serial_blas
from statespace_em.estimation.ascent import TOLERANCE, Ascent, Optimizer
from statespace_em.estimation.em import EMRun, run_em
from statespace_em.estimation.parallel import count_workers, run_all
from statespace_em.estimation.problem import LARGE, Problem
from statespace_em.estimation.refine import climb, confirm

T = TypeVar("T")
# EM hands over to BFGS once an iteration gains less than this per row.
HANDOVER = 1e-4


@dataclass(frozen=True)
class Maximum:
    """The best start's EM run and refinement, and the log-likelihood that each usable start reached."""

    em: EMRun
    ascent: Ascent
    reached: list[float]


def _leaders(problem: Problem, runs: Sequence[EMRun]) -> list[int]:
    """Return for each run the first that ended within a standard error of it, all parameters taken together.

    The scale is that of the complete data, so points along a weakly identified direction count as far apart.
    """
    scale = problem.scale(runs[0].params, problem.e_step(runs[0].params)) / np.sqrt(problem.nobs)
    leaders: list[int] = []
    for number, run in enumerate(runs):
        near = (i for i in leaders if np.linalg.norm((run.params - runs[i].params) / scale) < 1)
        leaders.append(next(near, number))
    return leaders


def _without_em(problem: Problem, params: np.ndarray) -> EMRun:
    """Return the run of no iterations, without the smoothed moments that EM would need."""
    penalty = problem.penalty(params)
    return EMRun(params, [problem.loglike(params) + penalty], [penalty], False, "EM reached maxiter=0")


def maximize(
    problem: Problem,
    starts: Sequence[np.ndarray],
    em_iter: int,
    optimizer: Optimizer,
    n_jobs: int | None = None,
    check: bool = True,
    canonical: Callable[[np.ndarray], np.ndarray] | None = None,
    reserve: Callable[[], Sequence[np.ndarray]] | None = None,
    handicap: Callable[[np.ndarray], float] = lambda params: 0.0,
    degeneracy: Callable[[np.ndarray], str | None] = lambda params: None,
) -> Maximum:
    """Climb from every start at which the likelihood exists, and return the highest point.

    Several starts are spread over `n_jobs` workers; whatever runs alone uses as many threads instead. With
    `check`, convergence is confirmed by the Hessian. `canonical` picks one of several equivalent maxima.
    Unless all the starts converge to one height, those that `reserve` returns are run too; in such
    a search, starts that EM has brought together share one climb. `handicap` is taken from
    the height of each point before they are compared. A point for which `degeneracy` gives a reason is no maximum,
    and is returned only if every start ends at one.
    """
    workers = count_workers(n_jobs)
    alone = copy.copy(problem) if workers > 1 else problem
    alone.n_threads = max(workers, problem.n_threads)
    with serial_blas():
        usable = feasible_starts(alone, starts)
        if not len(usable[0]):
            em = run_em(alone, usable[0], 0, 0)
            return Maximum(em, Ascent(usable[0], em.objective, 0, True, "no parameter is free"), em.llf)

        def each(function: Callable[..., T], tasks: list[tuple[Any, ...]], label: str) -> list[T]:
            spread = workers > 1 and len(tasks) > 1
            tasks = [(copy.copy(problem) if spread else alone, *task) for task in tasks]
            return run_all(function, tasks, n_jobs if spread else 1, label)

        def run_from(starts: Sequence[np.ndarray]) -> list[tuple[EMRun, Ascent]]:
            with_em = em_iter or len(usable[0]) <= LARGE
            if with_em:
                ems = each(run_em, [(start, em_iter, HANDOVER) for start in starts], "Starts")
            else:
                ems = [_without_em(alone, start) for start in starts]
            leaders = _leaders(alone, ems) if reserve is not None and ems and with_em else list(range(len(ems)))
            tasks = {i: (Ascent(ems[i].params, ems[i].objective), optimizer) for i in leaders}
            ascents = dict(zip(tasks, each(climb, list(tasks.values()), "Starts"), strict=True))
            return [(ems[i], ascents[i]) for i in leaders]

        runs = run_from(usable)
        agreed = all(ascent.converged and abs(ascent.llf - runs[0][1].llf) < 10 * TOLERANCE for _, ascent in runs)
        if reserve is not None and not (agreed and len(runs) > 2):
            runs += run_from(reserve())
        proper = [run for run in runs if not degeneracy(run[1].params)]
        runs = proper or runs[:1]
        reached = [ascent.llf for _, ascent in runs]
        # Of the starts that reach one maximum the first wins, so rounding does not choose among them.
        merits = np.array([ascent.llf - handicap(ascent.params) for _, ascent in runs])
        em, ascent = runs[np.argmax(merits >= merits.max() - TOLERANCE)]
        if canonical is not None:
            ascent = replace(ascent, params=canonical(ascent.params))
        if check and proper:
            ascent = confirm(alone, ascent, optimizer)
        return Maximum(em, ascent, reached)


def feasible_starts(problem: Problem, starts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the starts at which the likelihood exists, or say why there is none."""
    usable, reasons = [], []
    for start in starts:
        try:
            problem.score(start)
        except Infeasible as error:
            reasons.append(str(error))
        else:
            usable.append(start)
    if not usable:
        raise ValueError(f"the likelihood does not exist at the starting parameters: {reasons[0]}")
    return usable
