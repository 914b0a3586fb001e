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
# The search may stop after this many starts, or twice as many if they disagree, once so many have reached the best.
_FEWEST, _ENOUGH_AT_BEST = 16, 6
# The work, in gradients of a small table, after which no run begins: about half a second, or for a larger model that
# of so many runs, up to a few seconds. A long sample, whose likelihood seldom has several maxima, gets a fifth of that.
_LEAST_BUDGET, _BUDGETED_RUNS, _MOST_BUDGET_IF_SHORT, _MOST_BUDGET = 6000, 48, 40_000, 8000
# A run takes about this many gradients for each parameter.
_GRADIENTS_PER_PARAMETER = 4


def is_short(workload: Workload, size: int) -> bool:
    """Return whether there are few cells for each of the `size` parameters."""
    return workload.n_cells < _SHORT * size


def budget(objective: Objective) -> float:
    """Return the work that random starts may take: none, if the fewest would exceed it."""
    size = objective.coordinates.size
    most = _MOST_BUDGET_IF_SHORT if is_short(objective.workload, size) else _MOST_BUDGET
    one = batch_of(objective).cost * (30 + _GRADIENTS_PER_PARAMETER * size)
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


def explore(
    objective: Objective,
    optimizer: Optimizer,
    first: Sequence[Run],
    more: Callable[[int], list[Run]],
    work: float,
    is_bounded: Callable[[Run], bool],
    earlier: Sequence[Run] = (),
) -> list[Run]:
    """Run from the `first` starts and then from `more`, in lockstep, and drop the runs that fall behind.

    Parameters
    ----------
    objective, optimizer
        What is maximised, and the limit and callback of each run.
    first : sequence of Run
        Starts that have not been optimised yet. With the `earlier` runs there must be at least one.
    more : callable
        Returns the feasible ones among a given number of further starts.
    work : float
        The `budget`.
    is_bounded : callable
        Whether a run's value counts: one that ends where the likelihood is unbounded drops no other.
    earlier : sequence of Run
        Bounded runs that have ended. They count towards the rule for stopping, but are not returned.
    """
    lockstep = Lockstep(objective, objective.metric([*earlier, *first][0].params), optimizer, MOST_RUNS + len(first))
    state, cost, waiting, n_drawn = lockstep.state, batch_of(objective).cost, deque(first), 0
    points = deque(coordinates_of(objective, first))
    history = deque([state.value.copy()], max(round(objective.coordinates.size / (2 * _ROUNDS)), 1))
    runs, ended = list[Run](), [run.value for run in earlier]
    best = max(ended, default=-np.inf)
    with stage("BFGS"):
        while True:
            n_best = sum(value > best - SAME for value in ended)
            fewest = _FEWEST if n_best == len(ended) else 2 * _FEWEST
            is_done = (len(runs) >= fewest and n_best >= _ENOUGH_AT_BEST) or cost * state.evaluations.sum() > work
            room = 0 if is_done else _WIDTH - len(lockstep.active)
            while len(waiting) < room and n_drawn < MOST_RUNS:
                drawn, n_drawn = more(_WIDTH), n_drawn + _WIDTH
                waiting += drawn
                points += list(coordinates_of(objective, drawn))
            if count := min(room, len(waiting)):
                runs += [waiting.popleft() for _ in range(count)]
                lockstep.add(np.array([points.popleft() for _ in range(count)]))
            if not len(active := lockstep.active):
                return runs
            lockstep.advance(_ROUNDS)
            values = state.value[lockstep.active]
            lockstep.drop(values + _PATIENCE * (values - history[0][lockstep.active]) < best - SAME)
            history.append(state.value.copy())
            for number in active[state.status[active] != 0].tolist():
                run = runs[number] = lockstep.result(number, runs[number])
                if state.status[number] == RunStatus.STALLED and run.value > best - SAME:
                    # Rounding has stopped it, and may have raised its value.
                    run = runs[number] = replace(run, value=value_or_minus_inf(objective, run.params))
                if run.value < best + SAME or is_bounded(run):
                    ended.append(run.value)
                    best = max(best, run.value)
