"""How long a default search goes on once its data-driven starts are done. It counts work, never time."""

from collections.abc import Sequence

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import SHORT, Problem
from statespace_em.optimize.optimizer import Ascent
from statespace_em.optimize.outcomes import by_height

# Starts in a round, and the fewest and most in a survey.
ROUND, _FEWEST, _MOST = 8, 16, 120
# The work after which no round begins, in passes over a small table. A long sample gets a fifth of it.
BUDGET = 60_000
# A climb that was cut short this far below the best may yet overtake it, and a maximum may stand in for it.
NEAR = 3.0
# Maxima down to this far below the best tell how rough the likelihood is.
_ROUGH = 10.0


def brief_limit(size: int) -> int:
    """Return the iterations after which a climb goes on only if it is among the highest."""
    return 30 + 3 * size


def work(problem: Problem, em_iterations: int, ascent: Ascent) -> float:
    """Return roughly what a start cost: EM, a Hessian and the iterations, which are dearer at a stiff point."""
    passes = 3 * em_iterations + len(ascent.params) + 2 * ascent.iterations
    return problem.pass_cost * passes * (3 if problem.stiffness(ascent.params) > 1 else 1)


def budget(problem: Problem, size: int) -> float:
    """Return the work that a survey may take: none, if two rounds would exceed it."""
    most = BUDGET if problem.n_cells < SHORT * size else BUDGET / 5
    return most if 2 * ROUND * problem.pass_cost * (30 + size + 2 * brief_limit(size)) <= most else 0


def is_doubtful(problem: Problem, best: Ascent, ascents: Sequence[Ascent]) -> bool:
    """Return whether higher maxima are likely: the climbs differ, or the best is on a boundary or hardly determined."""
    if not best.converged or len(by_height([best, *ascents])) > 1 or problem.n_cells < SHORT * len(best.params):
        return True
    try:
        near = best.near or Neighbourhood(problem, best.params)
        information = near.hessian_information(central=False) if best.information is None else best.information
    except Infeasible:
        return True
    # Local coordinates are in units of one row's noise, so this bounds every standard error by a third of it.
    return len(near.boundary) > 0 or problem.nobs * np.linalg.eigvalsh(information)[0] < 9


def is_complete(ascents: Sequence[Ascent], count: int) -> bool:
    """Return whether `count` further starts are enough: the best is met often, and few maxima near it only once."""
    groups = by_height(ascents)
    if count < _FEWEST or not groups:
        return count >= _MOST
    # The share of starts that found a maximum of their own estimates the chance that the next one will (Good 1953).
    lone = sum(len(group) == 1 and group[0].converged and group[0].llf > groups[0][0].llf - _ROUGH for group in groups)
    return count >= _MOST or (len(groups[0]) >= 4 and lone <= 0.04 * len(ascents))
