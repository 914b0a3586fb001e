"""Whether a default search adds random starts, how it runs them, and when it has had enough.

It counts work, never time.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from statespace_em.engine import LANES, Infeasible, RunStatus
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.lockstep import MOST_RUNS, Lockstep, coordinates_of
from statespace_em.optimize.objective import Objective, Workload, batch_of, value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import SAME, Run, group_by_value
from statespace_em.runtime.progress import stage

# A sample is short with fewer cells than this for each parameter. Most real tables of that kind have several maxima.
_SHORT = 40
# A direction is poorly determined if its standard error exceeds this share of one row's noise.
_POORLY_DETERMINED = 1 / 3
# The runs that are under way at once, and the rounds after which poor ones make room for new ones.
_WIDTH, _ROUNDS = 2 * LANES, 8
# A run is dropped if it would still be below the best after this many times its last rise, which is taken over half
# as many rounds as there are parameters. Runs often speed up again after crossing a plateau.
_PATIENCE = 16
# Until it has had its usual number of gradients, a run may end this far below the best. Results warn of such maxima.
_CLOSE = 2.0
# The search may stop once this many runs reach the best. It takes the fewest starts if the given share of them do.
_ENOUGH_AT_BEST, _FEWEST, _UNANIMOUS, _FEWEST_IF_ROUGH = 6, 16, 0.8, 24
# The work, in gradients of a small table, after which no run begins: about half a second, or for a larger model that
# of so many runs, up to a few seconds. A long sample, whose likelihood seldom has several maxima, gets a fifth of that.
_LEAST_BUDGET, _BUDGETED_RUNS, _MOST_BUDGET_IF_SHORT, _MOST_BUDGET = 6000, 48, 40_000, 8000


def is_short(workload: Workload, size: int) -> bool:
    """Return whether there are few cells for each of the `size` parameters."""
    return workload.n_cells < _SHORT * size


def _usual_gradients(size: int) -> int:
    """Return about how many gradients a run from a random start takes."""
    return 30 + 4 * size


def budget(objective: Objective) -> float:
    """Return the work that random starts may take: none, if the fewest would exceed it."""
    size = objective.coordinates.size
    most = _MOST_BUDGET_IF_SHORT if is_short(objective.workload, size) else _MOST_BUDGET
    one = batch_of(objective).cost * _usual_gradients(size)
    return min(max(_LEAST_BUDGET, _BUDGETED_RUNS * one), most) if _FEWEST * one <= most else 0


def runs_differ(best: Run, runs: Sequence[Run]) -> bool:
    """Return whether the runs ended at different values, or the best at no maximum."""
    return not best.converged or len(group_by_value([best, *runs])) > 1


def is_doubtful(objective: Objective, best: Run) -> bool:
    """Return whether the sample is short, or the best point is on a boundary or poorly determined."""
    if is_short(objective.workload, len(best.params)):
        return True
    try:
        near = best.hessian.near if best.hessian else Neighbourhood(objective, best.params)
        information = best.hessian.information if best.hessian else near.hessian_information(central=False)
    except Infeasible:
        return True
    return len(near.boundary) > 0 or objective.nobs * np.linalg.eigvalsh(information)[0] < _POORLY_DETERMINED**-2


class RandomSearch:
    """Runs from many starts in lockstep. Those that fall behind are dropped, and new ones take their places.

    Parameters
    ----------
    objective, optimizer
        What is maximised, and the limit and callback of each run.
    first : sequence of Run
        Starts that have not been optimised yet.
    earlier : sequence of Run
        Bounded runs that have ended. They count towards the rule for stopping. There must be one of either kind.
    is_bounded : callable
        Whether a run's value counts: one that ends where the likelihood is unbounded drops no other.
    """

    def __init__(
        self,
        objective: Objective,
        optimizer: Optimizer,
        first: Sequence[Run],
        earlier: Sequence[Run],
        is_bounded: Callable[[Run], bool],
    ) -> None:
        self._objective, self._is_bounded, self._size = objective, is_bounded, objective.coordinates.size
        root = objective.metric([*earlier, *first][0].params)
        self._lockstep = Lockstep(objective, root, optimizer, MOST_RUNS + len(first))
        self._state, self._cost = self._lockstep.state, batch_of(objective).cost
        self._waiting, self._runs = deque(zip(first, coordinates_of(objective, first), strict=True)), list[Run]()
        # The values of the bounded runs that have ended, of those that converged, and the highest.
        self._ended, self._maxima = [run.value for run in earlier], [run.value for run in earlier if run.converged]
        self._best = max(self._ended, default=-np.inf)
        self._history = deque([self._state.value.copy()], max(round(self._size / (2 * _ROUNDS)), 1))

    def run(self, more: Callable[[int], list[Run]], work: float) -> list[Run]:
        """Return the new runs. `more` gives the feasible ones among so many further starts; `work` is the `budget`."""
        lockstep, n_drawn = self._lockstep, 0
        with stage("BFGS"):
            while True:
                is_done = self._has_enough() or self._cost * self._state.evaluations.sum() > work
                room = 0 if is_done else _WIDTH - len(lockstep.active)
                while len(self._waiting) < room and n_drawn < MOST_RUNS:
                    drawn, n_drawn = more(_WIDTH), n_drawn + _WIDTH
                    self._waiting += zip(drawn, coordinates_of(self._objective, drawn), strict=True)
                if new := [self._waiting.popleft() for _ in range(min(room, len(self._waiting)))]:
                    self._runs += [run for run, _ in new]
                    lockstep.add(np.array([x for _, x in new]))
                if not len(active := lockstep.active):
                    return self._runs
                lockstep.advance(_ROUNDS)
                self._end_needless()
                for number in active[self._state.status[active] != 0].tolist():
                    self._record(number)

    def _has_enough(self) -> bool:
        """Return whether the runs begun should reach the best often enough, to judge by those that have ended."""
        n_best, n_ended = sum(value > self._best - SAME for value in self._ended), len(self._ended)
        fewest = _FEWEST if n_best >= _UNANIMOUS * n_ended else _FEWEST_IF_ROUGH
        return len(self._runs) >= fewest and n_best * len(self._runs) >= _ENOUGH_AT_BEST * n_ended

    def _end_needless(self) -> None:
        """End the runs that have come to a known maximum, and drop those that would not overtake the best."""
        lockstep, state = self._lockstep, self._state
        values = state.value[lockstep.active]
        rises, gaps = values - self._history[0][lockstep.active], np.subtract.outer(self._maxima, values)
        self._history.append(state.value.copy())
        is_known = ((gaps >= 0) & (gaps < SAME / 2)).any(axis=0) & (rises < SAME)
        is_young = state.evaluations[lockstep.active] < _usual_gradients(self._size)
        is_behind = values + _PATIENCE * rises < self._best - np.where(is_young, _CLOSE, SAME)
        lockstep.end(is_known, RunStatus.CONVERGED)
        lockstep.end(is_behind[~is_known], RunStatus.DROPPED)

    def _record(self, number: int) -> None:
        run = self._lockstep.result(number, self._runs[number])
        if self._state.status[number] == RunStatus.STALLED and run.value > self._best - SAME:
            # Rounding has stopped it, and may have raised its value.
            run = replace(run, value=value_or_minus_inf(self._objective, run.params))
        self._runs[number] = run
        if run.value < self._best + SAME or self._is_bounded(run):
            self._ended.append(run.value)
            self._maxima += [run.value] * run.converged
            self._best = max(self._best, run.value)
