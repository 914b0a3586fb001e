"""Whether a default search adds random starts, how it runs them, and when it has had enough.

It counts work, never time.
"""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from statespace_em.engine import LANES, Infeasible, RunStatus
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.lockstep import MOST_RUNS, Lockstep, begin_runs, coordinates_of
from statespace_em.optimize.objective import Objective, Workload, batch_of
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import SAME, Run, group_by_value
from statespace_em.optimize.starts import Variations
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
# The search may stop after so many starts, once so many runs reach the best. With fewer, real tables show that a
# maximum which draws a tenth of the starts is missed too often.
_FEWEST, _ENOUGH_AT_BEST = 24, 6
# The work, in gradients of a small table, after which no run begins: about half a second. A short sample, whose
# likelihood more often has several maxima, gets that of so many runs if this is more, up to a few seconds.
_BUDGET, _RUNS_IF_SHORT, _MOST_IF_SHORT = 5000, 80, 32_000
# Variations climb from one maximum to the next. A search with them goes on for this share of its budget after each
# rise, up to so many times the budget.
_AFTER_A_RISE, _MOST_BUDGETS = 0.75, 3
# A metric for one start pays if a run costs as much as this many gradients taken singly.
_OWN_METRIC_ABOVE = 15


def is_short(workload: Workload, size: int) -> bool:
    """Return whether there are few cells for each of the `size` parameters."""
    return workload.n_cells < _SHORT * size


def _usual_gradients(size: int) -> int:
    """Return about how many gradients a run from a random start takes."""
    return 30 + 4 * size


def budget(objective: Objective) -> float:
    """Return the work that random starts may take: none, if the first would exceed it when run singly."""
    size, workload = objective.coordinates.size, objective.workload
    most, gradients = _MOST_IF_SHORT if is_short(workload, size) else _BUDGET, _usual_gradients(size)
    if _WIDTH * gradients * workload.cost > most:
        return 0
    return min(max(_BUDGET, _RUNS_IF_SHORT * gradients * batch_of(objective).cost), most)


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
    variations : Variations, optional
        Starts near the highest maxima. After the fewest random starts, they take turns with those.
    """

    def __init__(
        self,
        objective: Objective,
        optimizer: Optimizer,
        first: Sequence[Run],
        earlier: Sequence[Run],
        is_bounded: Callable[[Run], bool],
        variations: Variations | None = None,
    ) -> None:
        self._objective, self._is_bounded, self._size = objective, is_bounded, objective.coordinates.size
        root = objective.metric([*earlier, *first][0].params)
        self._lockstep = Lockstep(objective, root, optimizer, MOST_RUNS + len(first))
        self._state, self._cost = self._lockstep.state, batch_of(objective).cost
        self._waiting, self._runs = deque(zip(first, coordinates_of(objective, first), strict=True)), list[Run]()
        # The values of the bounded runs that have ended, those that converged by themselves, and the highest value.
        self._ended, self._maxima = [run.value for run in earlier], [run for run in earlier if run.converged]
        self._best = max(self._ended, default=-np.inf)
        self._history = deque([self._state.value.copy()], max(round(self._size / (2 * _ROUNDS)), 1))
        # The value that each variation was made from, by its start, and the numbers of those that came back to it.
        self._origins, self._returned = dict[bytes, float](), set[int]()
        # How often each of the `_maxima` has been varied, whose turn it is, and the gradients up to the last rise.
        self._variations, self._tries, self._is_their_turn, self._last_rise = variations, Counter[int](), False, 0

    def run(self, more: Callable[[int], list[Run]], work: float) -> list[Run]:
        """Return the new runs. `more` gives the feasible ones among so many further starts; `work` is the `budget`."""
        lockstep, n_drawn = self._lockstep, 0
        with stage("BFGS"):
            while True:
                is_done = self._is_spent(work) or (self._has_enough() and not self._lacks_variations())
                room = 0 if is_done else _WIDTH - len(lockstep.active)
                while len(self._waiting) < room and n_drawn < MOST_RUNS:
                    drawn, n_drawn = self._draw(more), n_drawn + LANES
                    self._waiting += zip(drawn, coordinates_of(self._objective, drawn), strict=True)
                if new := [self._waiting.popleft() for _ in range(min(room, len(self._waiting)))]:
                    has_own_metric = [self._has_own_metric(len(self._runs) + i, run) for i, (run, _) in enumerate(new)]
                    self._runs += [run for run, _ in new]
                    lockstep.add(np.array([x for _, x in new]), has_own_metric)
                if not len(active := lockstep.active):
                    return [run for number, run in enumerate(self._runs) if number not in self._returned]
                lockstep.advance(_ROUNDS)
                arrived = self._end_needless()
                for number in active[self._state.status[active] != 0].tolist():
                    self._record(number, arrived.get(number))

    def _draw(self, more: Callable[[int], list[Run]]) -> list[Run]:
        """Return further starts: random ones, or variations of a maximum that is high and has not had many."""
        if not (self._variations and self._maxima and len(self._runs) + len(self._waiting) >= _FEWEST):
            return more(LANES)
        self._is_their_turn = not self._is_their_turn or self._has_enough()
        if not self._is_their_turn:
            return more(LANES)
        # A maximum gives way to one that is lower by 1 once it has had a variation more for each parameter.
        values = [run.value - self._tries[i] / self._size for i, run in enumerate(self._maxima)]
        place = int(np.argmax(values))
        self._tries[place] += LANES
        runs = begin_runs(self._objective, list(self._variations.make(self._maxima[place].params, LANES)))
        self._origins |= {run.params.tobytes(): self._maxima[place].value for run in runs}
        return runs

    def _has_own_metric(self, number: int, start: Run) -> bool:
        """Return whether a run begins in the metric at its start: each variation does, and every other random start.

        Such a run stays nearer to its start. Some maxima are seldom reached that way, and others seldom the other way.
        """
        is_costly = _usual_gradients(self._size) * self._cost > _OWN_METRIC_ABOVE * self._objective.workload.cost
        return bool(self._variations) and is_costly and (number % 2 == 1 or start.params.tobytes() in self._origins)

    def _is_spent(self, work: float) -> bool:
        if self._variations:
            work = min(self._cost * self._last_rise + _AFTER_A_RISE * work, _MOST_BUDGETS * work)
        return self._cost * self._state.evaluations.sum() > work

    @property
    def _n_best(self) -> int:
        return sum(value > self._best - SAME for value in self._ended)

    def _has_enough(self) -> bool:
        """Return whether the runs begun should reach the best often enough, to judge by those that have ended."""
        count = len(self._runs) - len(self._returned)
        return count >= _FEWEST and self._n_best * count >= _ENOUGH_AT_BEST * len(self._ended)

    def _lacks_variations(self) -> bool:
        """Return whether the highest maximum needs more variations. It needs fewer, the more runs reach it."""
        if not (self._variations and self._maxima):
            return False
        tries = self._tries[int(np.argmax([run.value for run in self._maxima]))]
        return tries + LANES / 2 < self._variations.needed * (1 - self._n_best / len(self._ended))

    def _end_needless(self) -> dict[int, Run]:
        """Drop the runs that would not overtake the best. End and return those that have come to a known maximum."""
        lockstep, state, active = self._lockstep, self._state, self._lockstep.active
        values = state.value[active]
        rises, gaps = values - self._history[0][active], np.array([run.value for run in self._maxima])[:, None] - values
        self._history.append(state.value.copy())
        has_arrived = (gaps >= 0) & (gaps < SAME / 2) & (rises < SAME)
        is_known, is_young = has_arrived.any(axis=0), state.evaluations[active] < _usual_gradients(self._size)
        is_behind = values + _PATIENCE * rises < self._best - np.where(is_young, _CLOSE, SAME)
        lockstep.end(is_known, RunStatus.CONVERGED)
        lockstep.end(is_behind[~is_known], RunStatus.DROPPED)
        return {active[place]: self._maxima[has_arrived[:, place].argmax()] for place in np.flatnonzero(is_known)}

    def _record(self, number: int, known: Run | None) -> None:
        """Keep the result of a run that has ended, which takes the point of a `known` maximum that it has come to."""
        origin = self._origins.get(self._runs[number].params.tobytes(), -np.inf)
        run = self._lockstep.result(number, self._runs[number])
        run = self._runs[number] = run if known is None else replace(run, params=known.params, value=known.value)
        if abs(run.value - origin) < SAME:
            # That a variation returns to its own maximum says little about higher ones, so it counts as no start.
            self._returned.add(number)
        elif run.value < self._best + SAME or self._is_bounded(run):
            self._ended.append(run.value)
            if run.converged and all(abs(run.value - other.value) > SAME / 2 for other in self._maxima):
                self._maxima.append(run)
            if run.value > self._best + SAME:
                self._last_rise = self._state.evaluations.sum()
            self._best = max(self._best, run.value)
