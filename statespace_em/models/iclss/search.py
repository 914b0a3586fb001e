"""The local search of a mixture: EM on generalized blocks, BFGS on pure ones, then passes over single sources.

The starts come from second-order blind identification, and from the poles of a reduced VAR, grouped by their direction
among the channels. Above 250 parameters only the first kind is used, 100 iterations of preconditioned L-BFGS rank them,
and there are no passes. The Hessian still confirms the maximum, which takes over half of the time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from statespace_em.models.iclss.blocks import spread
from statespace_em.models.iclss.forms import Forms
from statespace_em.models.iclss.zigzag import Zigzag, screening
from statespace_em.optimize.convergence import check_maximum
from statespace_em.optimize.local import LocalSearch, warm_start
from statespace_em.optimize.multistart import search
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import SAME, TOLERANCE, Run, SearchResult
from statespace_em.optimize.quasi_newton import maximize, settling_iterations
from statespace_em.optimize.starts import Starts
from statespace_em.optimize.strategy import Defaults, Strategy, choose_optimizer, choose_strategy

# A source has vanished if its shock moves no channel by more than this share of all that is new in the channel.
_VANISHED = 1e-6
_UNBOUNDED = (
    "under a diffuse initial state the likelihood grows without bound as the loadings of a source vanish, and no "
    'start led to a regular maximum. Choose initial_state="stationary" or "estimated", or fewer sources or '
    "lower orders"
)


def source_search(forms: Forms, strategy: Strategy, request: Request) -> "SourceSearch":
    """Return the local search of `forms`, whose optimiser is chosen for the pure form."""
    strategy = replace(strategy, optimizer=forms.reporting(choose_optimizer(forms.pure, request)))
    if forms.own.initial != "diffuse" or len(strategy.starts) == 1:
        return SourceSearch(forms.own, strategy, forms)
    stationary = forms.mapped(lambda one: type(one)(one.structure, one.data, "stationary"))
    stable = [start for start in strategy.starts if value_or_minus_inf(stationary.own, start) > -np.inf]
    request = replace(request, callback=None, em_iter=strategy.em_iter)
    return SourceSearch(
        forms.own, strategy, forms, preliminary_maximum(stationary, stable, request) if stable else None
    )


def preliminary_maximum(forms: Forms, points: list[np.ndarray], request: Request) -> np.ndarray:
    """Return the parameters that a search from `points` finds, to start another."""
    starts, request = Starts(forms.own, given=points), replace(request, n_starts=None, n_jobs=1, purpose="start")
    strategy = choose_strategy(forms.own, starts, Defaults(), request)
    return search(source_search(forms, strategy, request), starts).best.params


@dataclass(frozen=True)
class SourceSearch(LocalSearch):
    """The runs of a mixture. They are made in the pure form; starts and results are those of ``forms.own``.

    A lone start gets no passes, nor does a large model, where each would cost as much as a start. Under a diffuse
    start the likelihood is unbounded, so a further run starts at the `stationary_maximum`, which always exists.
    """

    forms: Forms
    stationary_maximum: np.ndarray | None = None

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        """Run from each point: if there are several, only far enough to rank them."""
        is_screened = len(points) > 1 and not self._is_diffuse
        limited = screening(optimizer, self.forms.pure.structure.size) if is_screened else optimizer
        runs = self.each(partial(SourceSearch._run_one, em_iter=self.strategy.em_iter, optimizer=limited), points)
        return (
            runs if self.stationary_maximum is None else [*runs, self._run_one(self.stationary_maximum, 0, optimizer)]
        )

    def bounded(self, runs: list[Run]) -> list[Run]:
        """Prefer the runs whose values can be compared, and then those that are not diverging."""
        finite = [run for run in runs if not self._diverges(run)]
        return [run for run in finite if self._is_comparable(run)] or finite or runs

    def finish(self, run: Run) -> Run:
        """Pass over the sources, and settle on the canonical form."""
        forms, starts, optimizer = self.forms, self.strategy.starts, self.strategy.optimizer
        if not self._diverges(run):
            if len(starts) > 1 and optimizer.affords_hessians and run.iterations < optimizer.maxiter:
                noise = forms.own.structure.system(starts[0]).obs_cov
                found = Zigzag(forms.pure, forms.blocks, optimizer, forms.spreads, noise).improve(run)
                run = found if self._is_comparable(found) else run
            run = self._settle(run)
        if self._diverges(run):
            start = starts[0] if self.stationary_maximum is None else self.stationary_maximum
            safe = warm_start(forms.pure, forms.convert(start, forms.own, forms.pure), 0)
            run = replace(safe, iterations=run.iterations, optimizer=run.optimizer, reason=_UNBOUNDED)
        return self._as_own(run)

    def conclude(self, found: SearchResult) -> SearchResult:
        """Leave out the runs above the best: they are at no maximum, or gave way to an invertible one."""
        best = found.best
        runs = [run if run is best else self._as_own(run) for run in found.runs if run.value <= best.value + SAME]
        return replace(found, runs=runs)

    def copied(self, n_threads: int) -> Self:
        """Return the search with objectives of its own, for another thread."""
        forms = self.forms.mapped(copy.copy)
        forms.pure.n_threads = forms.general.n_threads = n_threads
        return replace(self, objective=forms.own, forms=forms)

    @property
    def _is_diffuse(self) -> bool:
        return self.forms.own.initial == "diffuse"

    def _as_own(self, run: Run) -> Run:
        """Return a run of the pure form as one of `objective`."""
        is_own = len(run.params) == self.objective.coordinates.size
        return run if is_own else replace(run, params=self.forms.as_own(run.params), hessian=None)

    def _run_one(self, start: np.ndarray, em_iter: int, optimizer: Optimizer) -> Run:
        """Run EM and then the optimiser from one start."""
        forms = self.forms
        general = forms.convert(start, forms.own, forms.general, spread) if em_iter else start
        warm = warm_start(forms.general if em_iter else forms.own, general, em_iter)
        # Only under a stationary initial state is the change of form exact, so EM's gain may not survive it.
        points = [forms.convert(start, forms.own, forms.pure)]
        points += [forms.convert(warm.params, forms.general, forms.pure)] if warm.em_iterations else []
        best = max((warm.moved(point, forms.pure.value(point)) for point in points), key=lambda run: run.value)
        return self.resume(best, optimizer)

    def _diverges(self, run: Run) -> bool:
        """Return whether a run is on its way to the infinite diffuse likelihood of a source without loadings."""
        if not self._is_diffuse:
            return False
        structure, blocks = self.forms.pure.structure, self.forms.blocks
        system, firsts = structure.system(run.params), [block.start for block in blocks]
        squares = system.design[:, firsts] ** 2
        new = squares @ [system.state_cov[block, block].trace() for block in blocks] + system.obs_cov.diagonal()
        free = (structure.patterns.design[:, firsts] >= 0).any(axis=0)
        return bool((free & (squares <= _VANISHED**2 * new[:, None]).all(axis=0)).any())

    def _is_comparable(self, run: Run) -> bool:
        """Return whether a run's value can be compared. On an unbounded likelihood only that of a maximum can."""
        return not self._is_diffuse or (run.converged and not self._diverges(run))

    def resume(self, run: Run, optimizer: Optimizer) -> Run:
        """Carry a run on: in stages if it may diverge, so that it is stopped before anything overflows."""
        if not self._is_diffuse:
            return maximize(self.forms.pure, run, optimizer)
        while True:
            stage = optimizer.limited(run.iterations + settling_iterations(len(run.params)))
            run = maximize(self.forms.pure, run, stage)
            if run.converged or not stage.maxiter <= run.iterations < optimizer.maxiter or self._diverges(run):
                return run

    def _settle(self, run: Run) -> Run:
        """Finish the run from the canonical form of its point, and return the result in that form.

        Only under a stationary initial state does mirroring a zero keep the likelihood. Under the others a maximum
        stays as it is if no maximum is found from its mirror image.
        """
        forms, pure, optimizer = self.forms, self.forms.pure, self.strategy.optimizer
        for _ in range(2):
            params = forms.canonical(run.params)
            value = pure.value(params)
            if not run.converged or abs(value - run.value) > TOLERANCE:
                onward = self.resume(run.moved(params, value), optimizer)
                if run.converged and (self._diverges(onward) or not onward.converged):
                    onward = replace(run, params=forms.canonical(run.params, mirror=False))
                # The run may have reordered the sources, and a Hessian in the wrong order would be taken again.
                run, params = onward, forms.canonical(onward.params) if pure.initial == "stationary" else onward.params
            if self._diverges(run):
                break
            run = replace(run, params=params)
            # In a large model rounding often ends the line search first, and only the Hessian can judge the point.
            is_stalled = not (optimizer.affords_hessians or run.converged) and run.iterations < optimizer.maxiter
            run = check_maximum(pure, run, optimizer) if self.strategy.hessian_check or is_stalled else run
            # A zero on the unit circle is common at a maximum, and rounding decides on which side it ends.
            params = forms.canonical(run.params)
            if np.abs(params - run.params).max() == 0:
                break
            if (np.abs(params - run.params) < 1e-4 * pure.em.scale(params, pure.expectation(params))).all():
                return replace(run, params=params)
        return run
