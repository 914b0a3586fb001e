"""Whether a default search adds random starts, and when it has had enough. It counts work, never time."""

from collections.abc import Sequence

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import Objective, Workload
from statespace_em.optimize.outcomes import Run, group_by_value

# Starts in a round, which share the workers; and the fewest and most in all.
ROUND, _FEWEST, _MOST = 8, 16, 120
# The work after which no round begins, in gradients of a small table: about ten seconds. A long sample, whose
# likelihood seldom has several maxima, gets a fifth of it.
_BUDGET_IF_SHORT, _BUDGET = 60_000, 12_000
# A sample is short with fewer cells than this for each parameter. Most real tables of that kind have several maxima.
_SHORT = 40
# The search may stop once this many starts have reached the best maximum, and no more than this share have found a
# maximum of their own, which estimates the chance that the next one will (Good 1953). Maxima further below the best
# than the last number say nothing about its neighbours, and are not counted.
_ENOUGH_AT_BEST, _MOST_NOVELTY, _RELEVANT = 4, 0.04, 10.0
# A direction is poorly determined if its standard error exceeds this share of one row's noise.
_POORLY_DETERMINED = 1 / 3


def is_short(workload: Workload, size: int) -> bool:
    """Return whether there are few cells for each of the `size` parameters."""
    return workload.n_cells < _SHORT * size


def screening_iterations(size: int) -> int:
    """Return the iterations after which a run from a random start goes on only if it is among the highest."""
    return 30 + 3 * size


def work(objective: Objective, run: Run) -> float:
    """Return roughly what a run cost: EM, a Hessian and the iterations, which take longer at a stiff point."""
    passes = 3 * run.em_iterations + len(run.params) + 2 * run.iterations
    return objective.workload.cost * passes * (3 if objective.stiffness(run.params) > 1 else 1)


def budget(workload: Workload, size: int) -> float:
    """Return the work that random starts may take: none, if the fewest would exceed it."""
    most = _BUDGET_IF_SHORT if is_short(workload, size) else _BUDGET
    return most if _FEWEST * workload.cost * (30 + size + 2 * screening_iterations(size)) <= most else 0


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


def is_complete(runs: Sequence[Run], count: int) -> bool:
    """Return whether `count` random starts are enough: the best is met often, and few maxima near it only once."""
    groups = group_by_value(runs)
    if count < _FEWEST or count >= _MOST or not groups:
        return count >= _MOST
    floor = groups[0][0].value - _RELEVANT
    lone = sum(len(group) == 1 and group[0].converged and group[0].value > floor for group in groups)
    return len(groups[0]) >= _ENOUGH_AT_BEST and lone <= _MOST_NOVELTY * len(runs)
