"""The whole maximisation: EM and BFGS from each start, then a check of the best."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from statespace_em.engine import serial_blas
from statespace_em.estimation.ascent import TOLERANCE, Ascent, Optimizer
from statespace_em.estimation.confirm import confirm
from statespace_em.estimation.em import EMRun, run_em
from statespace_em.estimation.parallel import count_workers, run_all
from statespace_em.estimation.problem import LARGE, Problem
from statespace_em.estimation.refine import climb

T = TypeVar("T")
ProblemT = TypeVar("ProblemT", bound=Problem)
# EM hands over to BFGS once an iteration gains less than this per row.
HANDOVER = 1e-4


class Plan(NamedTuple):
    """Feasible starts; a function that makes more, should those disagree; and whether the model chose their number."""

    starts: Sequence[np.ndarray]
    reserve: Callable[[], Sequence[np.ndarray]] | None = None
    is_default: bool = False


class Trial(NamedTuple):
    """The EM run from one start, and the climb that followed it."""

    em: EMRun
    ascent: Ascent


class Maximum(NamedTuple):
    """The best trial, the height that each of its rivals reached, and any doubt about the choice."""

    em: EMRun
    ascent: Ascent
    reached: list[float]
    doubt: str | None = None


@dataclass(frozen=True)
class Search(Generic[ProblemT]):
    """How to climb from several starts. A model with needs of its own overrides steps of `run`.

    Several starts are spread over `n_jobs` workers; whatever runs alone uses as many threads instead. With
    `check`, convergence is confirmed by the Hessian.
    """

    problem: ProblemT
    em_iter: int
    optimizer: Optimizer
    n_jobs: int | None = 1
    check: bool = True

    def run(self, plan: Plan) -> Maximum:
        """Return the highest point that the plan leads to."""
        workers = count_workers(self.n_jobs)
        search = self.detached(max(workers, self.problem.n_threads)) if workers > 1 else self
        with serial_blas():
            if not len(plan.starts[0]):
                em = run_em(search.problem, plan.starts[0], 0, 0)
                return Maximum(em, Ascent(em.params, em.objective, 0, True, "no parameter is free"), em.llf)
            trials = search.explore(plan)
            if plan.reserve is not None and not _agree(trials):
                trials += search.explore(plan._replace(starts=plan.reserve()))
            rivals = search.rivals(trials, plan)
            em, ascent = search.finish(search.choose(rivals), plan)
            if reason := search.problem.degeneracy(ascent.params, plan.starts):
                ascent = ascent.failed(reason)
        return Maximum(em, ascent, [trial.ascent.llf for trial in rivals])

    def explore(self, plan: Plan) -> list[Trial]:
        """Run EM and then the optimiser. If there is a reserve, starts that EM has brought together share a climb."""
        ems = self.each(Search._approach, plan.starts)
        is_shared = plan.reserve is not None and ems and self._runs_em(ems[0].params)
        leaders = _leaders(self.problem, ems) if is_shared else range(len(ems))
        distinct = list(dict.fromkeys(leaders))
        trials = dict(zip(distinct, self.each(Search._refine, [ems[i] for i in distinct]), strict=True))
        return [trials[i] for i in leaders]

    def rivals(self, trials: list[Trial], plan: Plan) -> list[Trial]:
        """Leave out the trials that ended where the likelihood is unbounded, unless all did."""
        return [one for one in trials if not self.problem.degeneracy(one.ascent.params, plan.starts)] or trials[:1]

    def merit(self, ascent: Ascent) -> float:
        """Return the height by which a climb is ranked."""
        return ascent.llf

    def choose(self, rivals: list[Trial]) -> Trial:
        """Return the first of the trials that reach the best maximum, so that rounding does not choose among them."""
        merits = np.array([self.merit(trial.ascent) for trial in rivals])
        return rivals[np.argmax(merits >= merits.max() - TOLERANCE)]

    def finish(self, best: Trial, plan: Plan) -> Trial:
        """Check the chosen climb against the Hessian."""
        if not self.check or self.problem.degeneracy(best.ascent.params, plan.starts):
            return best
        return Trial(best.em, confirm(self.problem, best.ascent, self.optimizer))

    def detached(self, n_threads: int) -> Self:
        """Return the search with an engine of its own."""
        problem = copy.copy(self.problem)
        problem.n_threads = n_threads
        return replace(self, problem=problem)

    def each(self, step: Callable[..., T], items: Sequence[object]) -> list[T]:
        """Return ``step(search, item)`` for each item, through joblib if there are several and no callback listens."""
        is_spread = count_workers(self.n_jobs) > 1 and len(items) > 1 and self.optimizer.callback is None
        tasks = [(self.detached(1) if is_spread else self, item) for item in items]
        return run_all(step, tasks, self.n_jobs if is_spread else 1, "Starts")

    def _runs_em(self, start: np.ndarray) -> bool:
        """Whether to take the smoothed moments, which a large model is spared if EM has no iterations."""
        return bool(self.em_iter) or len(start) <= LARGE

    def _approach(self, start: np.ndarray) -> EMRun:
        if self._runs_em(start):
            return run_em(self.problem, start, self.em_iter, HANDOVER)
        penalty = self.problem.penalty(start)
        return EMRun(start, [self.problem.loglike(start) + penalty], [penalty], False, "EM reached maxiter=0")

    def _refine(self, em: EMRun) -> Trial:
        return Trial(em, climb(self.problem, Ascent(em.params, em.objective), self.optimizer))


def _agree(trials: list[Trial]) -> bool:
    """Return whether three or more climbs all converged to one height."""
    first = trials[0].ascent.llf
    return len(trials) > 2 and all(one.converged and abs(one.llf - first) < 10 * TOLERANCE for _, one in trials)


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
