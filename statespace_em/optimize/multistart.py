"""The whole maximisation: EM and BFGS from each start, then a check of the best."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from statespace_em.engine import serial_blas
from statespace_em.optimize import random_starts as survey
from statespace_em.optimize.convergence import confirm
from statespace_em.optimize.em import EMRun, run_em
from statespace_em.optimize.objective import LARGE, Problem
from statespace_em.optimize.optimizer import TOLERANCE, Ascent, Optimizer
from statespace_em.optimize.outcomes import SAME
from statespace_em.optimize.quasi_newton import climb
from statespace_em.runtime.parallel import count_workers, run_all

T = TypeVar("T")
ProblemT = TypeVar("ProblemT", bound=Problem)
# EM hands over to BFGS once an iteration gains less than this per row.
HANDOVER = 1e-4
# How many of the highest points may fail the Hessian's check before the search gives up.
_ATTEMPTS = 3


class Plan(NamedTuple):
    """The starts of a search.

    Attributes
    ----------
    starts : sequence of ndarray
        Feasible starts.
    reserve : callable, optional
        Makes the remaining data-driven starts, should the first disagree.
    is_default : bool
        Whether the model chose their number.
    further : callable, optional
        Makes a given number of random starts, for a survey.
    """

    starts: Sequence[np.ndarray]
    reserve: Callable[[], Sequence[np.ndarray]] | None = None
    is_default: bool = False
    further: Callable[[int], Sequence[np.ndarray]] | None = None


class Trial(NamedTuple):
    """The EM run from one start, and the climb that followed it."""

    em: EMRun
    ascent: Ascent


class Maximum(NamedTuple):
    """The best trial, and the climbs from the other starts that did not run off to an unbounded likelihood."""

    em: EMRun
    ascent: Ascent
    others: Sequence[Ascent] = ()
    reached: Sequence[float] = ()
    n_unbounded: int = 0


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
                ascent = Ascent(em.params, em.objective, 0, True, "no parameter is free")
                return Maximum(em, ascent, (), em.llf)
            trials = search.explore(plan)
            if plan.reserve is not None and not _agree(trials):
                trials += search.explore(plan._replace(starts=plan.reserve()))
                plan = plan._replace(reserve=None)
            best, rivals = search.choose(search.rivals(trials, plan), plan)
            if further := search.survey(rivals, best.ascent, plan):
                best, rivals = search.choose(search.rivals(rivals + further, plan), plan, best)
        others = [trial.ascent for trial in rivals if trial is not best]
        return Maximum(
            best.em, best.ascent, others, [one.llf for _, one in rivals], len(trials + further) - len(rivals)
        )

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

    def survey(self, rivals: list[Trial], best: Ascent, plan: Plan) -> list[Trial]:
        """Where higher maxima are likely, try rounds of further starts until they find nothing new."""
        problem, size, ascents = self.problem, len(best.params), [trial.ascent for trial in rivals]
        if plan.further is None or self.optimizer.maxiter is not None or not (budget := survey.budget(problem, size)):
            return []
        if not self._is_doubtful(best, ascents, plan):
            return []
        steady = replace(self, optimizer=replace(self.optimizer, may_score=False))
        brief = replace(self, optimizer=replace(steady.optimizer, maxiter=survey.brief_limit(size)))
        ascents = [one for one in ascents if not problem.degeneracy(one.params, plan.starts)]
        found: list[Trial] = []
        count, spent = 0, 0.0
        while spent < budget and not survey.is_complete(ascents, count):
            starts = [*(plan.reserve() if plan.reserve and not count else ()), *plan.further(survey.ROUND)]
            trials = brief.each(Search._try, starts)
            proper = [i for i, (_, one) in enumerate(trials) if not problem.degeneracy(one.params, plan.starts)]
            floor = max([one.llf for one in ascents] + [trials[i].ascent.llf for i in proper], default=0) - survey.NEAR
            unfinished = [i for i in proper if not trials[i].ascent.converged and trials[i].ascent.llf > floor]
            if unfinished:
                highest = max(unfinished, key=lambda i: trials[i].ascent.llf)
                trials[highest] = steady._resume(trials[highest])
                if problem.degeneracy(trials[highest].ascent.params, plan.starts):
                    proper.remove(highest)
            spent += sum(survey.work(problem, em.iterations, one) for em, one in trials)
            found, ascents, count = found + trials, ascents + [trials[i].ascent for i in proper], count + survey.ROUND
        return found

    def choose(self, rivals: list[Trial], plan: Plan, finished: Trial | None = None) -> tuple[Trial, list[Trial]]:
        """Finish the highest trials in turn until one is a proper maximum. Return it, and the rivals as they now are.

        If none near the highest is, or the user's limit cut that short, the highest is returned.
        """
        now, waiting = dict(enumerate(rivals)), list(range(len(rivals)))
        failures: list[Trial] = []
        while waiting and len(failures) < _ATTEMPTS:
            top = max(now[i].ascent.llf for i in waiting)
            # Of those at the top take the first, so that rounding does not choose among them.
            waiting.remove(place := next(i for i in waiting if now[i].ascent.llf >= top - TOLERANCE))
            best = now[place] = finished if now[place] is finished else self.finish(now[place], plan)
            if reason := self.problem.degeneracy(best.ascent.params, plan.starts):
                best = now[place] = Trial(best.em, best.ascent.failed(reason))
                if len(now) > 1:
                    del now[place]
                    continue
            if best.ascent.converged:
                return best, list(now.values())
            failures.append(best)
            floor = failures[0].ascent.llf - survey.NEAR if self.optimizer.maxiter is None else np.inf
            waiting = [i for i in waiting if now[i].ascent.converged and floor < now[i].ascent.llf < top - SAME]
        return failures[0], list(now.values())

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

    def _is_doubtful(self, best: Ascent, ascents: list[Ascent], plan: Plan) -> bool:
        return self.problem.stiffness(plan.starts[0]) <= 1 and survey.is_doubtful(self.problem, best, ascents)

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

    def _try(self, start: np.ndarray) -> Trial:
        return self._refine(self._approach(start))

    def _resume(self, trial: Trial) -> Trial:
        return Trial(trial.em, climb(self.problem, trial.ascent, self.optimizer))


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
