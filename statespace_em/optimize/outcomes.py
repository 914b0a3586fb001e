"""The distinct maxima that a search has met."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import LARGE, Problem
from statespace_em.optimize.optimizer import Ascent

# Climbs that end this close in height count as one maximum. On a flat ridge they stop further apart than elsewhere.
SAME = 0.01


class Peak(NamedTuple):
    """A maximum: its log-likelihood and penalty, the starts that led to it, and its free parameters."""

    llf: float
    penalty: float
    n_starts: int
    boundary: bool
    params: np.ndarray


def by_height(ascents: Sequence[Ascent]) -> list[list[Ascent]]:
    """Group climbs that ended at one height, highest first."""
    groups: list[list[Ascent]] = []
    for ascent in sorted(ascents, key=lambda one: -one.llf):
        if not groups or groups[-1][0].llf - ascent.llf > SAME:
            groups.append([])
        groups[-1].append(ascent)
    return groups


def peak_at(problem: Problem, ascent: Ascent, n_starts: int = 1) -> Peak:
    """Describe the point where a climb ended."""
    params, coordinates = ascent.params, problem.coordinates
    is_boundary = not coordinates.unconstrain(params)[coordinates.roots].all()
    if not is_boundary and (ascent.near is not None or 0 < len(params) <= LARGE):
        try:
            is_boundary = len((ascent.near or Neighbourhood(problem, params)).boundary) > 0
        except Infeasible:
            is_boundary = True
    penalty = problem.penalty(params)
    return Peak(ascent.llf + penalty, penalty, n_starts, is_boundary, params)


def peaks(problem: Problem, best: Ascent, others: Sequence[Ascent]) -> list[Peak]:
    """Return the point that a search chose, and the lower maxima that its other climbs converged to."""
    lower = [one for one in others if one.llf < best.llf - SAME]
    found = [peak_at(problem, group[0], len(group)) for group in by_height([one for one in lower if one.converged])]
    return [peak_at(problem, best, 1 + sum(abs(one.llf - best.llf) <= SAME for one in others)), *found]
