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
_FEWEST, _FEWEST_IF_ROUGH, _UNANIMOUS, _ENOUGH_AT_BEST = 16, 24, 0.8, 6
_CLOSE = 2.0
HOP, HOPFROM, MIX, TOP, MODE, RNG = 0, 24, (0.3, 0.9), 3, 0, np.random.default_rng(0)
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
    size, cost = objective.coordinates.size, batch_of(objective).cost
    lockstep = Lockstep(objective, objective.metric([*earlier, *first][0].params), optimizer, MOST_RUNS + len(first))
    state, waiting, n_drawn = lockstep.state, deque(zip(first, coordinates_of(objective, first), strict=True)), 0
    history = deque([state.value.copy()], max(round(size / (2 * _ROUNDS)), 1))
    runs, ended, maxima = list[Run](), [run.value for run in earlier], [run.value for run in earlier if run.converged]
    best, leader = max(ended, default=-np.inf), None
    with stage("BFGS"):
        while True:
            n_best = sum(value > best - SAME for value in ended)
            fewest = _FEWEST if n_best >= _UNANIMOUS * len(ended) else _FEWEST_IF_ROUGH
            is_enough = len(runs) >= fewest and n_best * len(runs) >= _ENOUGH_AT_BEST * len(ended)
            room = 0 if is_enough or cost * state.evaluations.sum() > work else _WIDTH - len(lockstep.active)
            while len(waiting) < room and n_drawn < MOST_RUNS:
                drawn, n_drawn = more(_WIDTH), n_drawn + _WIDTH
                waiting += zip(drawn, coordinates_of(objective, drawn), strict=True)
            if new := [waiting.popleft() for _ in range(min(room, len(waiting)))]:
                xs = np.array([x for _, x in new])
                if HOP and leader is not None and len(runs) >= HOPFROM:
                    for i, (run, _) in enumerate(new):
                        if RNG.random() < HOP:
                            top = sorted((r for r in runs if r.in_lockstep), key=lambda r: -r.value)
                            top = [g[0] for g in group_by_value(top)][:TOP]
                            w = RNG.uniform(*MIX)
                            p = top[RNG.integers(len(top))].params
                            if MODE == 1:
                                sc = np.linalg.norm(ROOT, axis=1) if False else 1
                                w = np.where(RNG.random(size) < w, 0.9, 0.3)
                            xs[i] = objective.coordinates.unconstrain(w * p + (1 - w) * run.params)
                runs += [run for run, _ in new]
                lockstep.add(xs)
            if not len(active := lockstep.active):
                return runs
            lockstep.advance(_ROUNDS)
            values = state.value[lockstep.active]
            rises = values - history[0][lockstep.active]
            history.append(state.value.copy())
            gaps = np.subtract.outer(maxima, values)
            is_known = ((gaps >= 0) & (gaps < SAME / 2)).any(axis=0) & (rises < SAME)
            is_young = (values > best - _CLOSE) & (state.evaluations[lockstep.active] < 30 + 4 * size)
            is_behind = (values + _PATIENCE * rises < best - SAME) & ~is_young
            lockstep.end(
                is_known | is_behind, np.where(is_known, RunStatus.CONVERGED, RunStatus.DROPPED)[is_known | is_behind]
            )
            for number in active[state.status[active] != 0].tolist():
                run = runs[number] = lockstep.result(number, runs[number])
                if state.status[number] == RunStatus.STALLED and run.value > best - SAME:
                    # Rounding has stopped it, and may have raised its value.
                    run = runs[number] = replace(run, value=value_or_minus_inf(objective, run.params))
                if run.value < best + SAME or is_bounded(run):
                    ended.append(run.value)
                    maxima += [run.value] * run.converged
                    best, leader = max(best, run.value), run
