"""Local optimisation: EM and then the optimiser from each of a batch of points, and the check of the best."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from statespace_em.optimize.convergence import check_maximum
from statespace_em.optimize.em import run_em
from statespace_em.optimize.lockstep import begin_runs, run_together
from statespace_em.optimize.objective import Objective, why_unbounded
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import Run, SearchResult
from statespace_em.optimize.quasi_newton import maximize
from statespace_em.optimize.strategy import Strategy
from statespace_em.runtime.parallel import count_workers, run_all

T = TypeVar("T")
# EM hands over once an iteration gains less than this per row. From there on it is slower than a quasi-Newton method.
_HANDOVER = 1e-4


def warm_start(objective: Objective, start: np.ndarray, em_iter: int) -> Run:
    """Return the run after at most `em_iter` iterations of EM, ready for the optimiser."""
    if em_iter and objective.em is not None:
        run = run_em(objective.em, start, em_iter, _HANDOVER)
        return Run(run.params, run.value, em_llf=run.em_llf, em_penalty=run.em_penalty)
    value, penalty = objective.value(start), objective.penalty(start)
    return Run(start, value, em_llf=[value + penalty], em_penalty=[penalty])


@dataclass(frozen=True)
class LocalSearch:
    """What `search` does with its points. A model with needs of its own overrides its methods.

    Several points are spread over the strategy's workers; whatever runs alone uses as many threads instead.
    """

    objective: Objective
    strategy: Strategy

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        """Return the run from each of `points`. With `merge`, those that EM has brought together share one."""
        if self.strategy.in_lockstep and len(points) > 1:
            return run_together(self.objective, self.warmed(begin_runs(self.objective, points)), optimizer)
        warm = self.each(LocalSearch._warm_start, points)
        owners = self._owners(warm) if merge and warm else range(len(warm))
        distinct = list(dict.fromkeys(owners))
        runs = self.each(partial(LocalSearch.resume, optimizer=optimizer), [warm[i] for i in distinct])
        return [runs[distinct.index(i)] for i in owners]

    def warmed(self, runs: list[Run], are_first: bool = True) -> list[Run]:
        """Return runs that are to go on in lockstep, after EM on those that the strategy gives it to."""
        em_iter, n_warm = self.strategy.em_iter, self.strategy.n_warm
        count = 0 if not em_iter else len(runs) if n_warm is None else n_warm * are_first
        return [warm_start(self.objective, run.params, em_iter) for run in runs[:count]] + runs[count:]

    def resume(self, run: Run, optimizer: Optimizer) -> Run:
        """Carry a run on."""
        return maximize(self.objective, run, optimizer)

    def unbounded(self, run: Run) -> str | None:
        """Return the reason why the likelihood is unbounded where `run` ended, if it is."""
        return why_unbounded(self.objective, run.params, self.strategy.starts)

    def bounded(self, runs: list[Run]) -> list[Run]:
        """Return the runs that may compete: not those that ended where the likelihood is unbounded, unless all did."""
        return [run for run in runs if not self.unbounded(run)] or runs[:1]

    def finish(self, run: Run) -> Run:
        """Check the best run against the Hessian."""
        if not self.strategy.hessian_check or self.unbounded(run):
            return run
        return check_maximum(self.objective, run, self.strategy.optimizer)

    def conclude(self, found: SearchResult) -> SearchResult:
        """Return what the search has found, as the model reports it."""
        return found

    def copied(self, n_threads: int) -> Self:
        """Return the search with an objective of its own, for another thread."""
        objective = copy.copy(self.objective)
        objective.n_threads = n_threads
        return replace(self, objective=objective)

    def each(self, step: Callable[..., T], items: Sequence[object]) -> list[T]:
        """Return ``step(search, item)`` for each item, through joblib if there are several and no callback listens."""
        n_jobs = self.strategy.n_jobs
        is_spread = count_workers(n_jobs) > 1 and len(items) > 1 and self.strategy.optimizer.callback is None
        tasks = [(self.copied(1) if is_spread else self, item) for item in items]
        return run_all(step, tasks, n_jobs if is_spread else 1, "Starts")

    def _warm_start(self, start: np.ndarray) -> Run:
        return warm_start(self.objective, start, self.strategy.em_iter)

    def _owners(self, runs: Sequence[Run]) -> list[int]:
        """Return for each run the first that is within a standard error of it, all parameters taken together.

        The scale is that of the complete data, so points along a weakly identified direction count as far apart.
        """
        objective, em, first = self.objective, self.objective.em, runs[0].params
        scale = objective.metric(first).diagonal() if em is None else em.scale(first, em.e_step(first))
        errors, owners = scale / np.sqrt(objective.nobs), list[int]()
        for number, run in enumerate(runs):
            near = (i for i in owners if np.linalg.norm((run.params - runs[i].params) / errors) < 1)
            owners.append(next(near, number))
        return owners
